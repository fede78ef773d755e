"""The Zarr store: immutable segments under one atomic manifest. docs/store.md is the specification."""
