"""STEP, which starts at `solid.py`."""
