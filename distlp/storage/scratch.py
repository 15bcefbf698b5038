"""Scratch space, private to the user, that is not left behind."""

import fcntl
import os
import shutil
import socket
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from distlp.messages.errors import InputError
from distlp.storage.stores.failures import storage_errors
from distlp.system.memory import format_bytes

_DIRECTORY_PREFIX = f"distlp-scratch-{socket.gethostname()}-"  # locks may not reach other hosts


class ScratchFile:
    """Raw arrays at byte offsets. The file has no name, so it ends with the process, however that ends."""

    def __init__(self, folder: str | None = None) -> None:
        self.folder = folder or tempfile.gettempdir()
        with storage_errors(self.folder):
            self._file = tempfile.TemporaryFile(prefix="distlp-", dir=self.folder, buffering=0)  # noqa: SIM115
        self.size = 0

    def reserve(self, byte_count: int) -> int:
        offset, self.size = self.size, self.size + byte_count
        return offset

    def append(self, array: NDArray[Any]) -> int:
        offset = self.reserve(array.nbytes)
        self.write(offset, array)
        return offset

    def write(self, offset: int, array: NDArray[Any]) -> None:
        remaining = _bytes_of(np.ascontiguousarray(array))
        with storage_errors(f"scratch in {self.folder}"):
            while remaining.size:
                written = os.pwrite(self._file.fileno(), remaining.data, offset)
                remaining, offset = remaining[written:], offset + written

    def read_into(self, offset: int, array: NDArray[Any]) -> None:
        remaining = _bytes_of(array)
        while remaining.size:
            count = os.preadv(self._file.fileno(), [remaining.data], offset)
            if count == 0:
                raise EOFError("read past the end of a scratch file")
            remaining, offset = remaining[count:], offset + count

    def read(self, offset: int, length: int, dtype: DTypeLike) -> NDArray[Any]:
        array = np.empty(length, dtype)
        self.read_into(offset, array)
        return array

    def close(self) -> None:
        self._file.close()


def _bytes_of(array: NDArray[Any]) -> NDArray[np.uint8]:
    return array.reshape(-1).view(np.uint8)


@contextmanager
def scratch_directory(parent: str | None = None) -> Iterator[str]:
    """A directory for files that need names. It is locked while in use, and those that nobody holds are removed."""
    parent = parent or tempfile.gettempdir()
    with storage_errors(parent):
        remove_abandoned(parent)
        # Locked before it gets the name by which others look for it.
        unlisted = tempfile.mkdtemp(prefix=f".{_DIRECTORY_PREFIX}", dir=parent)
        lock = os.open(unlisted, os.O_RDONLY)
        with suppress(OSError):  # where locks do not work, nobody can take this one either
            fcntl.flock(lock, fcntl.LOCK_EX)
        os.rename(unlisted, folder := os.path.join(parent, os.path.basename(unlisted)[1:]))
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)
        os.close(lock)


def remove_abandoned(parent: str | None = None) -> None:
    """Remove the scratch directories of this user's killed runs on this host."""
    for folder in Path(parent or tempfile.gettempdir()).glob(f"{_DIRECTORY_PREFIX}*"):
        with suppress(OSError):
            lock = os.open(folder, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                if os.fstat(lock).st_uid == os.getuid():
                    shutil.rmtree(folder)
            finally:
                os.close(lock)


def require_scratch(folder: str | None, byte_count: int) -> None:
    folder = folder or tempfile.gettempdir()
    if not os.path.isdir(folder) or not os.access(folder, os.W_OK | os.X_OK):
        raise InputError(
            f"{folder}: scratch must be a directory that can be written to; create it, or change --scratch"
        )
    if byte_count > (free := shutil.disk_usage(folder).free):
        raise InputError(
            f"{folder}: {format_bytes(byte_count)} of scratch space is needed and {format_bytes(free)} is free; "
            "choose a larger disk with --scratch, or raise --memory-limit"
        )
