"""Named copies of a tile's vectors, kept on the host or in scratch while the iteration goes elsewhere."""

from collections.abc import Hashable

from distlp.linalg.vectors import Part
from distlp.model.axis import Axis
from distlp.model.pieces import Floats
from distlp.storage.spool import Held, Spool


class Snapshots:
    def __init__(self, spool: Spool) -> None:
        self._spool = spool
        self._held: dict[tuple[Hashable, Axis, int], Held] = {}

    def put(self, name: Hashable, axis: Axis, part: Part, values: Floats) -> None:
        key = name, axis, part.lines.start
        self._held[key] = self._spool.put_copy(values, self._held.get(key))

    def get(self, name: Hashable, axis: Axis, part: Part, lines: slice = slice(None)) -> Floats:
        return self._spool.get(self._held[name, axis, part.lines.start], lines)

    def empty_like(self) -> "Snapshots":
        """Those of another tile, in the same spool."""
        return Snapshots(self._spool)
