"""Which stored model a cluttered crop of a scan shows, and where it lies."""
