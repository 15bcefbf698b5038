"""Datasets and solutions through Dask's dataframes."""
