"""A problem as a directory of Parquet tables."""
