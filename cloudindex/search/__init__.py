"""Searching many clouds, given as arrays."""
