"""Many recordings at once, on local processes or on Dask."""
