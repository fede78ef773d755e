"""The Zarr store: immutable segments under one atomic manifest. docs/format.md is the specification."""
