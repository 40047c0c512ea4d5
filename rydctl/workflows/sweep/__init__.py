"""Parameter sweeps of simulated runs, on local processes or a Dask cluster."""
