"""Running builds and searches on Dask. Nothing here imports Dask until it is given a client."""
