"""Open files whose every request is repeated through a store's passing trouble."""

import io
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from distlp.messages.errors import StorageError
from distlp.storage.stores.failures import patiently

_SINGLE_REQUEST_BYTES = 16 << 20

Request = Callable[[Callable[[], Any]], Any]
"""Runs a call on the store, and raises `StorageError` if it fails."""


class Download(io.BufferedIOBase):
    """A file read from a store. It remembers a failure, which Arrow and the decompressors report as bad data."""

    def __init__(self, file: Any, request: Request) -> None:
        self._file, self._request = file, request
        self.failure: StorageError | None = None

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return int(self._file.tell())

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._remembering_failure(partial(self._file.seek, offset, whence))
        return self.tell()

    def read(self, size: int | None = -1) -> bytes:
        def read_from(position: int) -> bytes:
            if self.tell() != position:
                self._file.seek(position)
            return bytes(self._file.read(-1 if size is None else size))

        return bytes(self._remembering_failure(partial(read_from, self.tell())))

    def close(self) -> None:
        with suppress(Exception):  # all that was wanted has been read
            self._file.close()
        super().close()

    def _remembering_failure(self, call: Callable[[], Any]) -> Any:
        try:
            return self._request(call)
        except StorageError as failure:
            self.failure = failure
            raise


class Upload(io.RawIOBase):
    """Nothing is published before `publish`. A small file goes in one request, and a large one in parts."""

    def __init__(self, fs: Any, path: str, once: Request) -> None:
        """`once` must not repeat a call, since an open file cannot take a write again."""
        self._fs, self._path, self._once = fs, path, once
        self._held = bytearray()
        self._file: Any = None

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        if self._file is None and len(self._held) + len(data) > _SINGLE_REQUEST_BYTES:
            self._file = self._once(partial(patiently, self._open))
            self._once(partial(self._file.write, self._held))
            self._held = bytearray()
        if self._file is None:
            self._held += memoryview(data)
        else:
            self._once(partial(self._file.write, data))
        return memoryview(data).nbytes

    def publish(self) -> None:
        if self._file is None:
            self._once(partial(patiently, partial(self._fs.pipe_file, self._path, bytes(self._held))))
        else:
            self._once(self._file.close)

    def discard(self) -> None:
        if self._file is not None:
            with suppress(Exception):
                self._file.discard()
            with suppress(AttributeError):
                self._file.closed = True  # closing it, as the collector would, completes the upload

    def _open(self) -> Any:
        file = self._fs.open(self._path, "wb")
        if call := getattr(file, "_call_s3", None):  # the one place where s3fs lets a single part be sent again
            file._call_s3 = lambda *arguments, **options: patiently(partial(call, *arguments, **options))
        return file
