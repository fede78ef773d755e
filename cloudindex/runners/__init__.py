"""Where builds and searches run: one interface, and the runner on threads. `cluster` has the other."""
