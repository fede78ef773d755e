"""All that `duplicates` needs. It starts at `pairs`."""
