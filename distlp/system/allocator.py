"""Undoing, while a solve runs, what Dask's nanny does to glibc's allocator.

The nanny sets a trim threshold in the environment, which also makes glibc map every array afresh. The page faults
then take longer than the arithmetic. Left alone, glibc reuses blocks of up to 32 MB.
"""

import ctypes
import os

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
_LARGEST_REUSED, _USUAL_MMAP_THRESHOLD = 32 << 20, 128 << 10


def reuse_freed_blocks(*, reuses: bool) -> None:
    """Or else go back to what the environment says."""
    given, mallopt = os.environ.get("MALLOC_TRIM_THRESHOLD_", ""), getattr(ctypes.CDLL(None), "mallopt", None)
    if mallopt and given.isdecimal() and "MALLOC_MMAP_THRESHOLD_" not in os.environ:
        mallopt(_MMAP_THRESHOLD, _LARGEST_REUSED if reuses else _USUAL_MMAP_THRESHOLD)
        mallopt(_TRIM_THRESHOLD, 2 * _LARGEST_REUSED if reuses else min(int(given), 2**31 - 1))
