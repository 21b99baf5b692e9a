"""Verifying a store: its chain, its files and its values."""
