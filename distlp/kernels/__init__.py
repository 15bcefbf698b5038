"""The arithmetic on one tile, for CPUs and for GPUs."""
