"""A checksum for a Parquet footer. The format has them only for pages, and a damaged footer can crash its reader.

The seal lies in the unused space before the footer. Other readers skip it, and no tool copies it to another file.
"""

import io
import zlib
from typing import IO

_MARK = b"distlp-footer-crc32:"
_CHECKSUM_BYTES = len(_MARK) + 4
_CONTENT_BYTES = (
    4  # before the seal: a checksum of all that was written, which tells files apart whose footers are alike
)
_TRAILER_BYTES = 8  # the footer's length, and PAR1


class ChecksummingStream(io.RawIOBase):
    """Passes writes on, except between `hold` and `finish`. The footer must be written between those."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream = self._target = stream
        self._crc = 0

    def writable(self) -> bool:
        return True

    def write(self, data: bytes) -> int:  # type: ignore[override]
        self._crc = zlib.crc32(data, self._crc)
        return self._target.write(data)

    def hold(self) -> None:
        self._target = self._held = io.BytesIO()

    def finish(self) -> None:
        tail = self._held.getvalue()
        start = len(tail) - _footer_bytes(tail)
        self._stream.write(
            tail[:start] + self._crc.to_bytes(_CONTENT_BYTES, "little") + _checksum_of(tail[start:]) + tail[start:]
        )


def identity_of(stream: IO[bytes]) -> int | None:
    """A checksum of the file's end, or None if the seal shows damage there. Files of other writers have no seal."""
    size = stream.seek(0, io.SEEK_END)
    stream.seek(max(size - _TRAILER_BYTES, 0))
    if (start := size - _footer_bytes(stream.read(_TRAILER_BYTES)) - _CHECKSUM_BYTES - _CONTENT_BYTES) < 0:
        return 0
    stream.seek(start)
    content, stored, footer = stream.read(_CONTENT_BYTES), stream.read(_CHECKSUM_BYTES), stream.read()
    return None if stored.startswith(_MARK) and stored != _checksum_of(footer) else zlib.crc32(content + footer)


def _footer_bytes(tail: bytes) -> int:
    return int.from_bytes(tail[-_TRAILER_BYTES:-4], "little") + _TRAILER_BYTES


def _checksum_of(footer: bytes) -> bytes:
    return _MARK + zlib.crc32(footer).to_bytes(4, "little")
