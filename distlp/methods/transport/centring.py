"""Coarse levels mix groups of points that prohibitive costs keep apart, and leave their potentials huge offsets."""

import numpy as np

from distlp.linalg.collectives import all_gather
from distlp.linalg.communicator import Links
from distlp.model.pieces import Floats, Indices

_CANCELLING = 1e-3
"""A pair joins a group if its cost is below this fraction of its potentials."""


def centred(y: Floats, masses: tuple[Floats, ...], ends: Indices, costs: Floats, links: Links) -> Floats | None:
    """The potentials less their groups' offsets, if they are little else. `ends` are those of some own pairs."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    weights, signs = np.concatenate(masses), np.repeat([1.0, -1.0], [each.size for each in masses])
    ends = ends + np.array([[0], [masses[0].size]])
    ends = np.hstack(all_gather(links, ends[:, np.abs(costs) < _CANCELLING * np.abs(y[ends]).min(axis=0)]))
    groups = connected_components(coo_array((np.ones(ends.shape[1], bool), ends), (y.size, y.size)), directed=False)[1]
    offsets = np.bincount(groups, signs * weights * y) / np.bincount(groups, weights) * (np.bincount(groups) > 1)
    rest: Floats = y - signs * offsets[groups]
    return rest if weights @ np.abs(rest) < _CANCELLING * (weights @ np.abs(y)) else None
