"""The classes of clouds, which start at `sources.py`."""
