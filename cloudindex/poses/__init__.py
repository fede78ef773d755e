"""The search for poses, in up to three dimensions. It starts at `plans.py`."""
