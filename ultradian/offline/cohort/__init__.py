"""Many recordings at once: the table that lists them, and jobs on local processes or on Dask. It uses no analysis."""
