"""Tracing one stored value back to its reading and its calibration."""
