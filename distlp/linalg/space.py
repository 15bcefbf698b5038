"""The panels of a tile. Those of their arrays that do not fit in memory are streamed from scratch."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distlp.kernels.interface import Array, Backend, Vectors
from distlp.linalg.vectors import Field, Part
from distlp.storage.scratch import ScratchFile

_ALIGNMENT = 256
_VECTORS = [Field[name.upper()] for name in Vectors._fields]

STEPPING = (Field.POINT, Field.ANCHOR, Field.STEP, Field.COST, Field.LOWER, Field.UPPER, Field.MATRIX, *_VECTORS[-4:])
"""Who gets memory first: what every step writes, what it reads, the matrix, and what checks and restarts use."""
PRICING = (Field.COST, Field.LOWER, Field.UPPER, Field.MATRIX)


@dataclass
class _Slot:
    """One array of a panel: on the device, in scratch, or nowhere while it is all zero."""

    field: Field
    size: int
    dtype: np.dtype[Any]
    array: Array | None = None
    offset: int | None = None

    @property
    def nbytes(self) -> int:
        return self.size * self.dtype.itemsize

    @property
    def padded_bytes(self) -> int:
        return -(-self.nbytes // _ALIGNMENT) * _ALIGNMENT


@dataclass
class _Panel:
    frame: Part
    slots: list[_Slot]
    """The vectors in their order, then the matrix's arrays."""
    resident: Part | None = None


class Panels:
    def __init__(self, backend: Backend, allowance: float, scratch: str | None) -> None:
        """`allowance` is the bytes that may stay on the device; with no bound, scratch is never touched."""
        self._backend, self._allowance, self._folder = backend, allowance, scratch
        self._priority: Sequence[Field] = STEPPING
        self._panels: list[_Panel] = []
        self._file: ScratchFile | None = None
        self._buffers: list[NDArray[np.uint8]] = []
        self._staging: Array | None = None
        self._change: Callable[[Vectors], Vectors] | None = None

    def hold(self, field: Field, array: NDArray[Any]) -> _Slot:
        """Take a host array for a panel that is yet to be added."""
        slot = _Slot(field, array.size, array.dtype)
        if self._allowance == np.inf or slot.nbytes <= _ALIGNMENT:
            slot.array = self._backend.to_device(array)
        else:
            self._write(slot, array)
        return slot

    def add(self, frame: Part, data: Sequence[NDArray[Any]], matrix: list[_Slot]) -> None:
        """`data` are the lines' cost, lower and upper bound. Call `arrange` after the last panel."""
        slots = [self.hold(field, array) for field, array in zip(_VECTORS, [*data, np.ones(1)], strict=False)]
        state = [_Slot(field, frame.length, np.dtype(np.float64)) for field in _VECTORS[len(slots) :]]
        self._panels.append(_Panel(frame, [*slots, *state, *matrix]))

    def arrange(self, priority: Sequence[Field] | None = None, allowance: float | None = None) -> None:
        """Keep in memory as much as the allowance permits, in order of `priority`, and the rest in scratch."""
        self._priority = priority or self._priority
        left = self._allowance = self._allowance if allowance is None else allowance
        slots = [slot for panel in self._panels for slot in panel.slots]
        kept = {id(slot) for slot in slots if left == np.inf or slot.nbytes <= _ALIGNMENT}
        for slot in (slot for field in self._priority for slot in slots if slot.field is field):
            if id(slot) not in kept and slot.nbytes <= left:
                kept.add(id(slot))
                left -= slot.nbytes
        for panel in self._panels:
            panel.resident = None
        for slot in slots:
            if id(slot) not in kept and slot.array is not None:
                self._write(slot, self._backend.to_host(slot.array))
                slot.array = None
        for slot in slots:
            if id(slot) in kept and slot.array is None:
                slot.array = self._fetched(slot)
        for panel in self._panels:
            if all(slot.array is not None for slot in panel.slots):
                panel.resident = self._part(panel, [slot.array for slot in panel.slots], with_matrix=True)
        self._allocate_buffers()

    def alter(self, change: Callable[[Vectors], Vectors] | None) -> None:
        self._change = change
        self.arrange()

    def widen_steps(self) -> None:
        """Give every line a `step` of its own, which is yet to be set."""
        for panel in self._panels:
            if panel.slots[at := _VECTORS.index(Field.STEP)].size != panel.frame.length:
                panel.slots[at] = _Slot(Field.STEP, panel.frame.length, np.dtype(np.float64))
        self.arrange()

    @property
    def only(self) -> Part | None:
        """The panel, if there is exactly one and all of it is in memory."""
        return self._panels[0].resident if len(self._panels) == 1 else None

    @property
    def length(self) -> int:
        return sum(panel.frame.length for panel in self._panels)

    def visit(self, reads: Field, writes: Field) -> Iterator[Part]:
        """Each panel in turn. Fields that are not read hold anything; those not written may lose changes."""
        if self._buffers:
            return self._streamed(reads, writes)
        return (panel.resident for panel in self._panels if panel.resident)

    def close(self) -> None:
        if self._file is not None:
            self._file.close()

    def _streamed(self, reads: Field, writes: Field) -> Iterator[Part]:
        """One thread writes back the previous panel and reads the next, while the caller works on this one."""
        with ThreadPoolExecutor(1, "distlp-stream") as disk:
            jobs: list[Future[Any]] = []
            coming = disk.submit(self._read_panel, 0, reads)
            for number, panel in enumerate(self._panels):
                places = coming.result()
                if number + 1 < len(self._panels):
                    coming = disk.submit(self._read_panel, number + 1, reads)
                arrays = [self._on_device(slot, place, reads) for slot, place in zip(panel.slots, places, strict=True)]
                yield panel.resident or self._part(panel, arrays, with_matrix=Field.MATRIX in reads)
                for slot, place, array in zip(panel.slots, places, arrays, strict=True):
                    if place is not None and slot.field in writes:
                        jobs.append(disk.submit(self._write, slot, self._backend.to_host(array, place[1])))
            for job in jobs:
                job.result()

    def _read_panel(self, number: int, reads: Field) -> list[tuple[slice, NDArray[Any]] | None]:
        """For each streamed slot, its bytes within a buffer and the array that lies there."""
        buffer, start = self._buffers[number % 2], 0
        places: list[tuple[slice, NDArray[Any]] | None] = []
        for slot in self._panels[number].slots:
            if slot.array is not None:
                places.append(None)
                continue
            span, start = slice(start, start + slot.nbytes), start + slot.padded_bytes
            places.append((span, array := buffer[span].view(slot.dtype)))
            if slot.field in reads and slot.offset is None:
                array.fill(0)
            elif slot.field in reads:
                self._scratch.read_into(slot.offset or 0, array)
        return places

    def _on_device(self, slot: _Slot, place: tuple[slice, NDArray[Any]] | None, reads: Field) -> Array:
        if place is None:
            return slot.array
        if self._staging is None:
            return place[1]
        room = self._staging[place[0]]
        return self._backend.to_device(place[1], room) if slot.field in reads else room.view(slot.dtype)

    def _part(self, panel: _Panel, arrays: list[Array], *, with_matrix: bool) -> Part:
        matrix = self._backend.mount(arrays[len(_VECTORS) :]) if with_matrix else None
        vectors = Vectors(*arrays[: len(_VECTORS)])
        return replace(panel.frame, vectors=self._change(vectors) if self._change else vectors, matrix=matrix)

    def _allocate_buffers(self) -> None:
        needs = [sum(slot.padded_bytes for slot in panel.slots if slot.array is None) for panel in self._panels]
        self._buffers, self._staging = [], None
        if size := max(needs, default=0):
            self._buffers, self._staging = [np.empty(size, np.uint8) for _ in range(2)], self._backend.staging(size)

    @property
    def _scratch(self) -> ScratchFile:
        self._file = self._file or ScratchFile(self._folder)
        return self._file

    def _write(self, slot: _Slot, array: NDArray[Any]) -> None:
        slot.offset = self._scratch.reserve(slot.nbytes) if slot.offset is None else slot.offset
        self._scratch.write(slot.offset, array)

    def _fetched(self, slot: _Slot) -> Array:
        if slot.offset is None:
            return self._backend.xp.zeros(slot.size)
        return self._backend.to_device(self._scratch.read(slot.offset, slot.size, slot.dtype))
