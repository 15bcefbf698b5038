"""A directory that is written beside its old content and replaces it only when whole."""

from __future__ import annotations

import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from types import TracebackType

from distlp.errors import InputError, StorageError
from distlp.io.documents import read_document
from distlp.io.location import Location, storage_errors

_STAGING = ".distlp-staging-"


@dataclass(frozen=True)
class DirectoryKind:
    noun: str
    marker: str
    """The file that is written last."""
    parts: tuple[str, ...]
    """The other folders and files that may be written, by their paths."""
    outdated: Callable[[Location], list[str]] = lambda _: []
    """Finds the files that were derived from a directory's content, and so go with it."""


class OutputDirectory:
    """Write the parts under `staging`, then `commit`. Other files in the directory are left alone."""

    def __init__(self, target: Location, kind: DirectoryKind, *, overwrite: bool) -> None:
        self.target, self._kind = target, kind
        self.staging = target / f"{_STAGING}{os.urandom(6).hex()}"
        self.beacon = self.staging / "started"
        """A file by which a worker can tell that it sees the same directory."""
        self._overwrite, self._is_new, self._is_committing = overwrite, not target.exists(), False
        if not self._is_new:
            self._check_replaceable()

    def _check_replaceable(self) -> None:
        target, kind = self.target, self._kind
        if not target.is_dir():
            raise InputError(f"{target}: exists and is not a directory; choose another path")
        with storage_errors(target):
            names = self.target.names()
        leftovers = {name for name in names if name.startswith(_STAGING)}
        if names == leftovers:
            return
        ours = leftovers | {part.split("/")[0] for part in kind.parts}
        cut_short = bool(leftovers) and kind.marker not in names and names <= ours
        if not cut_short and not self._written_by_us():
            raise InputError(f"{target}: exists and is not a {kind.noun} that distlp wrote; choose another path")
        if not self._overwrite:
            raise InputError(f"{target}: already holds a {kind.noun}; pass --overwrite or choose another path")

    def _written_by_us(self) -> bool:
        try:
            return str(read_document(self.target / self._kind.marker).get("writer")).startswith("distlp ")
        except InputError:
            return False

    def __enter__(self) -> OutputDirectory:
        with self.beacon.open_to_write():
            pass
        return self

    def require_sight(self) -> None:
        """For a task that is about to write a part."""
        if not self.beacon.exists():
            raise InputError(f"{self.target}: a worker cannot see it; write the {self._kind.noun} to shared storage")

    def commit(self, write_marker: Callable[[Location], None]) -> None:
        marker = self._kind.marker
        if not self.beacon.exists():
            raise StorageError(f"{self.target}: another run has written here meanwhile; give each run its own path")
        write_marker(self.staging)  # first, so that a full disk stops us before anything is replaced
        with storage_errors(self.target):
            written = [name for name in (*self._kind.parts, marker) if (self.staging / name).exists()]
            replaced, self._is_committing = [marker, *self._kind.outdated(self.target), *self._kind.parts], True
            for name in replaced:
                if not self.target.is_local:
                    (self.target / name).remove_tree()
                elif os.path.lexists((self.target / name).path):  # renaming takes no time, unlike removing
                    _move(self.target / name, self.staging / f"old-{name}")
            for name in written:
                _move(self.staging / name, self.target / name)
            self._is_committing = False
            for name in self.target.names():
                if name.startswith(_STAGING):
                    (self.target / name).remove_tree()

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        if error is not None and self._is_committing:
            error.add_note(f"the files that were not yet moved into place are kept in {self.staging}")
        elif error is not None:
            with suppress(OSError):
                self.staging.remove_tree()
                if self._is_new and self.target.is_local:
                    os.rmdir(self.target.path)


def _move(source: Location, target: Location) -> None:
    if source.is_local:
        os.renames(source.path, target.path)  # which makes and removes the folders of a nested part
        return
    for path in source.files():
        source.fs.cp_file(path, target.path + path.removeprefix(source.path))
        source.fs.rm_file(path)
