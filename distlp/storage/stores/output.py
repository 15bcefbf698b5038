"""A directory whose content is replaced in one step, even on a store that cannot rename.

The new content is written whole, marker and all, to a hidden staging folder. Removing the old marker is the step:
while a directory has none, its content is that of the staging folder. The files are then copied into place.
"""

from __future__ import annotations

import logging
import os
import posixpath
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from types import TracebackType

from distlp.messages.errors import InputError, StorageError
from distlp.storage.documents import read_document
from distlp.storage.stores.location import Location

logger = logging.getLogger(__name__)

_STAGING = ".distlp-staging-"


@dataclass(frozen=True)
class DirectoryKind:
    noun: str
    marker: str
    """The file that is written last."""
    parts: tuple[str, ...]
    """The folders, and the files within other folders, that may be written."""
    outdated: Callable[[Location], list[str]] = lambda _: []
    """Finds the files that were derived from a directory's content, and so go with it."""


def content_of(root: Location, marker: str) -> Location:
    """The folder from which to read what `root` holds."""
    if (content := _find_content(root, marker) or root) is not root:
        logger.warning("%s: its files are not all in place, so their whole copy is read, in %s", root, content.name)
    return content


def _find_content(root: Location, marker: str) -> Location | None:
    if (root / marker).exists():
        return root
    return next((folder for folder in _staging_folders(root) if (folder / marker).exists()), None)


def _staging_folders(root: Location) -> list[Location]:
    return [root / name for name in sorted(root.names() if root.is_dir() else ()) if name.startswith(_STAGING)]


class OutputDirectory:
    """Write the parts under `staging`, then `commit`. Other files in the directory are left alone."""

    def __init__(self, target: Location, kind: DirectoryKind, *, overwrite: bool) -> None:
        target.require_directory(f"a {kind.noun}")
        self.target, self._kind = target, kind
        self.staging = target / f"{_STAGING}{os.urandom(6).hex()}"
        self.sentinel = self.staging / "started"
        """A file by which a worker can tell that it sees the same directory."""
        self._overwrite, self._is_new = overwrite, not target.exists()
        self._is_whole = self._is_committed = False
        self._abandoned: list[Location] = []
        if not self._is_new:
            self._check_replaceable()

    def _check_replaceable(self) -> None:
        target, kind = self.target, self._kind
        if content := _find_content(target, kind.marker):
            is_ours = _written_by_us(content / kind.marker)
        elif others := (names := target.names()) - {name for name in names if name.startswith(_STAGING)}:
            # Release 0.2.0 could leave the parts without their marker.
            is_ours = others < names and others <= {part.split("/")[0] for part in kind.parts}
        else:
            return
        if not is_ours:
            raise InputError(f"{target}: exists and is not a {kind.noun} that distlp wrote; choose another path")
        if not self._overwrite:
            raise InputError(f"{target}: already holds a {kind.noun}; pass --overwrite or choose another path")

    def __enter__(self) -> OutputDirectory:
        with self.sentinel.open_to_write():
            pass
        self._abandoned = self._other_whole_copies()
        return self

    def _other_whole_copies(self) -> list[Location]:
        return [folder for folder in self._others() if (folder / self._kind.marker).exists()]

    def _others(self) -> list[Location]:
        return [folder for folder in _staging_folders(self.target) if folder != self.staging]

    def require_visible(self) -> None:
        """Raise unless this process, which is about to write a part, sees the staging directory."""
        if not self.sentinel.exists():
            raise InputError(f"{self.target}: a worker cannot see it; write the {self._kind.noun} to shared storage")

    def commit(self, write_marker: Callable[[Location], None]) -> None:
        target, staging, kind = self.target, self.staging, self._kind
        self._give_way(unless=self.sentinel.exists())
        write_marker(staging)
        self._is_whole = True
        # Each of two runs looks for the other after writing its own marker, so they cannot both go on.
        self._give_way(
            unless=all(each in self._abandoned for each in self._other_whole_copies()) and self.sentinel.exists()
        )
        if kind.marker not in (staged := staging.files()):
            self._is_whole = False
            raise StorageError(f"{target}: the store does not list what was written; check the path for a doubled /")
        for folder in self._others():  # first, so that a run that only seemed abandoned has nothing more to copy
            self._discard(folder)
        (target / kind.marker).remove()
        self._put_in_place([path for path in staged if "/" in path and not posixpath.basename(path).startswith(".")])
        self._is_committed = True
        try:
            self._discard(staging)
        except StorageError as error:
            logger.warning("the %s is written, but a hidden copy of it is left: %s", kind.noun, error)

    def _put_in_place(self, paths: list[str]) -> None:
        target, kind = self.target, self._kind
        for name in (*kind.outdated(target), *kind.parts):
            self._give_way(unless=(self.staging / kind.marker).exists())  # a later run may have taken over
            (target / name).remove_tree()
        for name in {posixpath.dirname(part) for part in kind.parts} - {""}:
            (target / name).remove_if_empty()
        for group in (paths, [kind.marker]):
            target.in_parallel(lambda path: (self.staging / path).copy_to(target / path), group)

    def _give_way(self, *, unless: bool) -> None:
        if not unless:
            self._is_whole = False
            raise StorageError(f"{self.target}: another run has written here meanwhile; give each run its own path")

    def _discard(self, staging: Location) -> None:
        (staging / self._kind.marker).remove()  # first, so that what is left cannot pass for whole
        staging.remove_tree()

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        if error is None or self._is_committed:
            return
        if self._is_whole:
            error.add_note(
                f"the new {self._kind.noun} is whole in {self.staging}. "
                f"distlp reads it from there for as long as {self.target} has no {self._kind.marker}"
            )
            return
        with suppress(StorageError):
            self._discard(self.staging)
            if self._is_new:
                self.target.remove_if_empty()


def _written_by_us(marker: Location) -> bool:
    try:
        return str(read_document(marker).get("writer")).startswith("distlp ")
    except StorageError:
        raise
    except InputError:
        return False
