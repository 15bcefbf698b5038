"""The algorithms. In each folder, `coordinator.py` decides from scalars, and `worker.py` computes on a tile."""
