"""From files to clouds. A new format is a new reader and a line in `files.READERS`."""
