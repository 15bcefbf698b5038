"""Distributed linear algebra: one rank's tile, with its named vectors, its operator and its domains."""
