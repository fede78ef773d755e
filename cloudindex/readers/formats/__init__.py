"""One reader for each format. Each yields tables, which `door.admit` turns into clouds."""
