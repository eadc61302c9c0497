"""Running tasks on Dask or on threads, within the memory that there is."""
