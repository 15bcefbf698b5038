"""The names of a rank's rows or columns, kept only to be written beside the solution."""

from typing import Any

import numpy as np

from distlp.model.pieces import Indices
from distlp.storage.spool import Held, Spool


class Names:
    def __init__(self, spool: Spool) -> None:
        self._spool = spool
        self._pieces: list[tuple[int, int, Held, Held]] = []

    def add(self, local: Indices, names: Any) -> None:
        if local.size:
            self._pieces.append(
                (int(local.min()), int(local.max()), self._spool.put(local), self._spool.put_names(names))
            )

    def of(self, lines: slice) -> Any:
        """An Arrow array, null where the input had no name."""
        import pyarrow as pa

        found, position, filled = [pa.nulls(1, pa.string())], np.zeros(lines.stop - lines.start, np.int64), 1
        for least, greatest, indices, names in self._pieces:
            if least < lines.stop and greatest >= lines.start:
                local = self._spool.get(indices)
                inside = np.flatnonzero((local >= lines.start) & (local < lines.stop))
                position[local[inside] - lines.start] = filled + np.arange(inside.size)
                found.append(self._spool.get_names(names).take(inside))
                filled += inside.size
        return pa.concat_arrays(found).take(position)
