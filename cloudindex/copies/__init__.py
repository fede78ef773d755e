"""Pairs of duplicates: finding and judging them, choosing what to keep, and the report."""
