"""The pretended device of this process: its memory, its counters, and faults that a test may plant."""

import ctypes
import weakref
from collections import Counter
from pathlib import Path

import numpy as np


class Device:
    def __init__(self):
        self.live_bytes, self._blocks = 0, {}
        self.reset(".")

    def reset(self, folder):
        self.folder = Path(folder)
        self.counts = Counter()
        self.peak_bytes = self.reserved_bytes = self.live_bytes
        self.memory, self.count, self.bus = 80 * 10**9, 1, None
        self.threads_backwards = False
        self.collective_fault = None
        self.products_read_output = False

    def own(self, block):
        """Take note of a NumPy array that owns its memory, unless it is known."""
        address = block.ctypes.data
        if block.nbytes and address not in self._blocks:
            if self.live_bytes + block.nbytes > self.memory:
                raise MemoryError(f"Out of memory allocating {block.nbytes} bytes")
            self._blocks[address] = block.nbytes
            self.counts["allocations"] += 1
            self.live_bytes += block.nbytes
            self.peak_bytes = max(self.peak_bytes, self.live_bytes)
            self.reserved_bytes = max(self.reserved_bytes, self.live_bytes)
            weakref.finalize(block, self._free, address)

    def _free(self, address):
        self.live_bytes -= self._blocks.pop(address)

    def empty_pool(self):
        self.reserved_bytes = self.live_bytes

    def at(self, address, count, dtype):
        """The array behind a raw pointer, which must lie within one live allocation."""
        size = count * np.dtype(dtype).itemsize
        inside = (start <= address and address + size <= start + n for start, n in self._blocks.copy().items())
        assert self._blocks.get(address, -1) >= size or any(inside), "the pointer is not to device memory"
        return np.frombuffer((ctypes.c_char * size).from_address(address), dtype)

    def wait(self):
        self.counts["synchronisations"] += 1


device = Device()
