"""What it takes to turn one distributed problem into another, with neither in one process."""

from typing import Protocol

from distlp.linalg.tile import Tile


class Transform(Protocol):
    """Each rank has its own instance, and all call it together. `Shard.push` applies it, and `Shard.pop` undoes it."""

    def apply(self, tile: Tile) -> Tile:
        """This rank's tile of the new problem, with the point to start from as its iterate."""

    def undo(self, transformed: Tile) -> None:
        """Keep the new problem's candidate in the old problem's terms, and free what `apply` made."""
