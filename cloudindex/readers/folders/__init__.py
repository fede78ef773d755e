"""Which files a source has, and their ids and dimension. It starts at `survey.py`."""
