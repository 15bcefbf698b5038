"""The algorithms. A `coordinator.py` decides from scalars, and functions of a `Tile` run on the ranks."""
