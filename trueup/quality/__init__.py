"""Quality tests of one channel's values, and thresholds suggested from its own record."""
