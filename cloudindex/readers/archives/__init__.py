"""Files inside zip, tar and gzip, which start at `entries.py`."""
