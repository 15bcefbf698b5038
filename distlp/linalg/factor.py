"""Solving with the factor of a matrix that is spread over the ranks.

Each rank has eliminated its own nodes, in sparse stages and then in a dense tail. What is left is the *border*,
whose Schur complement all ranks hold.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from distlp.kernels.cpu.backend import CpuBackend
from distlp.kernels.cpu.elimination import Nodes, Places, Stage
from distlp.kernels.cpu.substitution import substitute, substitute_dense
from distlp.linalg.communicator import Communicator
from distlp.model.pieces import Floats, Indices


@dataclass(frozen=True)
class Border:
    """The few shared lines that all ranks solve for together. Its rows come first."""

    communicator: Communicator
    size: int
    rows: int
    nodes: Indices
    """The nodes of this rank that are copies of its lines, in the order of their `places` in it."""
    places: Indices
    is_owned: np.ndarray

    @cached_property
    def copies(self) -> Indices:
        """The nodes whose lines another rank owns."""
        return self.nodes[~self.is_owned]

    def summed(self, terms: Floats) -> Floats:
        """The vector on the whole border, from each rank's terms on its nodes."""
        whole = np.zeros(self.size)
        whole[self.places] = terms
        if self.size:
            self.communicator.all_reduce(whole)
        return whole


@dataclass(frozen=True)
class Sweep:
    cuts: Places
    stages: Stage
    scales: Floats


@dataclass(frozen=True)
class Factor:
    backend: CpuBackend
    forward: Sweep
    backward: Sweep
    tail: Floats
    tail_nodes: Nodes
    """They end with the border's."""
    border: Border
    border_factor: Floats

    def solve(self, b: Floats) -> None:
        """Replace `b` by the solution. On the border, the right-hand side is the sum of the ranks'."""
        border, own = self.border, self.tail_nodes.size - self.border.nodes.size
        self._sweep(self.forward, b)
        tail = b[self.tail_nodes]
        substitute_dense(self.tail, own, tail, True)
        if border.size:
            whole = border.summed(tail[own:])
            for is_forward in True, False:
                substitute_dense(self.border_factor, border.size, whole, is_forward)
            tail[own:] = whole[border.places]
        substitute_dense(self.tail, own, tail, False)
        b[self.tail_nodes] = tail
        self._sweep(self.backward, b)

    def _sweep(self, sweep: Sweep, b: Floats) -> None:
        arguments = sweep.cuts, sweep.stages, sweep.scales, b, *self.backend.barrier
        self.backend.on_threads(substitute, *arguments, threads=sweep.cuts.shape[1] - 1)
