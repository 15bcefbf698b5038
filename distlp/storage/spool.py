"""Arrays that are needed later: in memory while an allowance lasts, and then in scratch."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distlp.storage.scratch import ScratchFile

_TOO_SMALL_TO_SPILL = 64


@dataclass(frozen=True)
class Spilled:
    offset: int
    size: int
    dtype: np.dtype[Any]


Held = NDArray[Any] | Spilled


class Spool:
    def __init__(self, allowance: float, folder: str | None) -> None:
        self._allowance, self._folder = allowance, folder
        self._file: ScratchFile | None = None

    def put(self, array: NDArray[Any]) -> Held:
        if array.nbytes <= max(self._allowance, _TOO_SMALL_TO_SPILL):
            self._allowance -= array.nbytes
            return array
        self._file = self._file or ScratchFile(self._folder)
        return Spilled(self._file.append(array), array.size, array.dtype)

    def put_copy(self, array: NDArray[Any], earlier: Held | None) -> Held:
        """Into the place of `earlier`, if that is given."""
        if earlier is None:
            held = self.put(array)
            return array.copy() if held is array else held
        if isinstance(earlier, Spilled):
            assert self._file is not None
            self._file.write(earlier.offset, array)
        else:
            earlier[...] = array
        return earlier

    def get(self, held: Held, part: slice = slice(None)) -> NDArray[Any]:
        if not isinstance(held, Spilled):
            return held[part]
        assert self._file is not None
        start, stop, _ = part.indices(held.size)
        return self._file.read(held.offset + start * held.dtype.itemsize, stop - start, held.dtype)

    def put_names(self, names: Any) -> Held:
        import pyarrow as pa

        names = names if names.type == pa.string() else names.cast(pa.string())  # a cast imports pyarrow.compute
        return self.put(np.frombuffer(pa.record_batch([names], ["name"]).serialize(), np.uint8))

    def get_names(self, held: Held) -> Any:
        import pyarrow as pa

        return pa.ipc.read_record_batch(pa.py_buffer(self.get(held)), pa.schema([("name", pa.string())])).column(0)

    def close(self) -> None:
        if self._file is not None:
            self._file.close()
