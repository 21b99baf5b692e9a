"""Calibrations and comparisons as documents."""
