"""3MF, which starts at `scene.py`."""
