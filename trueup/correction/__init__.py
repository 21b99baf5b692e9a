"""A calibration applied to readings: values, variances, intervals and flags."""
