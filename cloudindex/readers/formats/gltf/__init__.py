"""glTF, which starts at `scene.py`."""
