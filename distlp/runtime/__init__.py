"""Running functions on the ranks, in this process or on Dask workers, and the transports between ranks."""
