"""Fleet studies: many replays or simulations, on a Dask cluster."""
