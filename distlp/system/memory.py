"""Amounts of memory: reading them, printing them, and what a process has to spend."""

import ctypes
import math
import numbers
import os
import re
import sys
from typing import Any

from distlp.messages.errors import InputError
from distlp.system import cgroups

MB = 10**6
RUNTIME_BYTES = 350 * MB
"""Set aside in every limit for Python, the libraries and the compiled kernels."""
MACHINE_FRACTION = 0.75
"""Below the 80% at which a Dask worker pauses."""
_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12, "ki": 2**10, "mi": 2**20, "gi": 2**30, "ti": 2**40}


def parse_bytes(amount: Any, name: str = "memory_limit") -> int | None:
    """Read a number of bytes, or text such as "2GB" or "1.5 GiB"."""
    if amount is None:
        return None
    number = amount
    if isinstance(amount, str) and (
        match := re.fullmatch(r"\s*(\d+\.?\d*(?:e\d\d?)?)\s*([kmgt]i?|)b?\s*", amount.lower())
    ):
        number = float(match[1]) * _UNITS[match[2]]
    if isinstance(number, bool) or not isinstance(number, numbers.Real) or not 1 <= float(number) < math.inf:
        raise InputError(f"{name} is {amount!r}; give an amount such as 8GB")
    return int(float(number))


def format_bytes(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} TB"


def machine_limit(processes: int = 1) -> int:
    """The default limit for each of the processes that share this machine, or this cgroup."""
    installed = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return int(MACHINE_FRACTION * min([installed, *cgroups.memory_limits()]) / processes)


def release_freed_memory() -> None:
    """Allocators keep what was freed for later use, where it still counts as resident."""
    if pyarrow := sys.modules.get("pyarrow"):
        pyarrow.default_memory_pool().release_unused()
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)


def require_memory(limit: int | None, needed: float, work: str) -> None:
    """`needed` is on top of `RUNTIME_BYTES`."""
    if limit is not None and limit < RUNTIME_BYTES + needed:
        enough = format_bytes((RUNTIME_BYTES + needed) * 1.01)  # still enough when rounded down
        raise InputError(
            f"{work} needs {enough} of memory and the limit is {format_bytes(limit)}; raise --memory-limit"
        )
