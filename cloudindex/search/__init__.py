"""Searching many clouds, given as arrays. Start at `pipeline`.

`spatial` and `vectors` each supply its stages, as a `Comparer`, for clouds of few and of many dimensions.
"""
