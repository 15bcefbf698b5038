"""gzip, bzip2, xz and zstd: told by content when reading, and by file name when writing."""

import bz2
import gzip
import lzma
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any


class Unreadable(Exception):
    """The bytes stop making sense here. The reader, which knows the file and the line, reports it."""


_MAGIC = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9]",
    "xz": rb"\xfd7zXZ\x00",
    "zstd": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",  # a frame, or the skippable one that pzstd writes
    "zip": rb"PK\x03\x04",
}


def decompressed(file: IO[bytes], block_bytes: int) -> Iterator[bytes]:
    """The content of a file, in blocks of `block_bytes`."""
    import pyarrow as pa

    codec = None
    try:
        head = file.read(6)
        codec = next((codec for codec, magic in _MAGIC.items() if re.match(magic, head)), None)
        stream: Any = _LeftOpen(file, head)
        if codec == "zip":
            raise Unreadable("this is a zip archive; unpack it, or compress with gzip, bzip2, xz or zstd")
        if codec == "bzip2":
            stream = bz2.BZ2File(stream)
        elif codec == "xz":
            stream = lzma.LZMAFile(stream)  # noqa: SIM115
        elif codec:  # Arrow also inflates gzip, because it takes the GIL less often than the gzip module
            stream = pa.CompressedInputStream(stream, codec)
        while block := stream.read(block_bytes):
            yield block
    except (OSError, EOFError, lzma.LZMAError, pa.ArrowException) as error:
        what = f"the {codec} data is truncated or corrupt" if codec else "the file cannot be read"
        raise Unreadable(f"{what} ({error}); copy or download the file again") from None


@contextmanager
def compressing(file: IO[bytes], name: str) -> Iterator[Any]:
    """A stream into `file` that compresses as the ending of `name` asks."""
    ending = name.rpartition(".")[2].lower()
    stream: Any
    if ending == "gz":  # without a name or time, equal content gives equal files
        stream = gzip.GzipFile(filename="", mode="wb", fileobj=file, compresslevel=4, mtime=0)
    elif ending == "bz2":
        stream = bz2.BZ2File(file, "wb")
    elif ending == "xz":
        stream = lzma.LZMAFile(file, "wb", preset=1)  # noqa: SIM115
    elif ending in ("zst", "zstd"):
        import pyarrow as pa

        stream = pa.CompressedOutputStream(_LeftOpen(file), "zstd")
    else:
        yield file
        return
    with stream:
        yield stream


class _LeftOpen:
    """Arrow closes the files it is given, but closing is their owner's job: it publishes an upload."""

    closed = False

    def __init__(self, file: IO[bytes], head: bytes = b"") -> None:
        """`head` is what has been read already. A download may be unable to go back for it."""
        self._file, self._head, self.write, self.flush = file, head, file.write, file.flush

    def read(self, size: int) -> bytes:
        head, self._head = self._head[:size], self._head[size:]
        return head + self._file.read(size - len(head)) if head else self._file.read(size)

    def close(self) -> None:
        self.closed = True
