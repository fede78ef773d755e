"""The `optimiser` that improves a pose, and the correspondences that it can work from."""
