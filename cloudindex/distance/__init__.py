"""Distances between one pair of clouds."""
