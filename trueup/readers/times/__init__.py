"""A file's times, however they are written, as UTC."""
