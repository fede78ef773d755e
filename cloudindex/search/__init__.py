"""Searching many clouds, given as arrays. Start at `pipeline`.

A `Comparer` supplies its stages: `spatial` in few dimensions, `vectors` in many, and `posed` under the best pose.
"""
