"""The earth mover's distance: a solver that proves its error, and the nearest clouds of a set under it."""
