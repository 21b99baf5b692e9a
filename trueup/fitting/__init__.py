"""From a table or a certificate to calibrations, by way of a method."""
