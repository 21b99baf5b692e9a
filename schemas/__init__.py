"""The campaign, feed and corrected tables: their columns, types and rules."""
