"""A path or fsspec URL, resolved once so that every worker means the same place by it."""

from __future__ import annotations

import os
import posixpath
import re
import shutil
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import IO, Any

from distlp.errors import DistlpError, InputError, StorageError


@dataclass(frozen=True)
class Location:
    fs: Any = field(repr=False)
    path: str = field(repr=False)
    label: str
    """The place as the user spelled it, less any credentials: for messages."""

    @classmethod
    def of(cls, url: str | os.PathLike[str], storage_options: Mapping[str, Any] | None = None) -> Location:
        import fsspec

        text = os.fspath(url)
        if not text:
            raise InputError("the path is empty; name a file or directory")
        if "://" not in text:
            return cls(fsspec.filesystem("file"), os.path.abspath(os.path.expanduser(text)), text)
        label = without_credentials(text)
        try:
            fs, path = fsspec.core.url_to_fs(text, **(storage_options or {}))
        except (ImportError, ValueError) as error:
            raise InputError(f"{label}: cannot open this kind of URL: {error}") from None
        return cls(fs, path.rstrip("/"), label)

    def __truediv__(self, name: str) -> Location:
        return replace(self, path=posixpath.join(self.path, name), label=posixpath.join(self.label, name))

    def __str__(self) -> str:
        return self.label

    @property
    def name(self) -> str:
        return posixpath.basename(self.path)

    @property
    def is_local(self) -> bool:
        return bool(getattr(self.fs, "local_file", False))

    def exists(self) -> bool:
        return self._ask(self.fs.exists)

    def is_dir(self) -> bool:
        return self._ask(self.fs.isdir)

    def _ask(self, question: Callable[[str], bool]) -> bool:
        """Every use of a place begins with a question, so this is where a store's own errors first show."""
        try:
            return bool(question(self.path))
        except Exception as error:
            reason = without_credentials(str(error))
            raise StorageError(
                f"{self}: cannot be reached ({type(error).__name__}: {reason}); check the credentials"
            ) from None

    def names(self) -> set[str]:
        """Of what this directory holds now."""
        self.fs.invalidate_cache()
        listed = (path.rstrip("/") for path in self.fs.ls(self.path, detail=False))
        return {posixpath.basename(path) for path in listed if path != self.path}

    def remove_tree(self) -> None:
        if self.is_local:
            shutil.rmtree(self.path, ignore_errors=True)
            return
        for path in self.fs.find(self.path):  # by name, since `rm` would read brackets as a pattern
            self.fs.rm_file(path)
        with suppress(OSError):
            self.fs.rmdir(self.path)

    def size(self) -> int:
        return int(self.fs.size(self.path))

    def open_to_read(self) -> IO[bytes]:
        try:
            return self.fs.open(self.path, "rb")
        except FileNotFoundError:
            raise InputError(f"{self}: no such file; check the path") from None
        except OSError as error:
            raise InputError(f"{self}: cannot be read ({_reason(error)}); check its permissions") from None

    @contextmanager
    def open_to_write(self, *, durable: bool = False) -> Iterator[IO[bytes]]:
        """The file appears under its name only once it is whole. If `durable`, that holds after a power cut too."""
        with storage_errors(self):
            if not self.is_local:  # object stores publish an upload when it completes
                with self.fs.open(self.path, "wb") as file:
                    yield file
                return
            folder, name = os.path.split(self.path)
            os.makedirs(folder, exist_ok=True)
            partial = os.path.join(folder, f".{name}.{os.urandom(4).hex()}.partial")
            try:
                with open(partial, "xb") as file:
                    yield file
                    if durable:
                        file.flush()
                        os.fsync(file.fileno())
                os.replace(partial, self.path)
            finally:
                if os.path.exists(partial):
                    os.remove(partial)


def without_credentials(url: str) -> str:
    return re.sub(r"(?<=://)[^/]*@", "", url).split("?")[0]


@contextmanager
def storage_errors(place: Location | str) -> Iterator[None]:
    """Turn a failure of the disk while writing to `place` into a `StorageError`."""
    try:
        yield
    except DistlpError:
        raise
    except OSError as error:
        raise StorageError(
            f"{place}: cannot be written ({_reason(error)}); check free space and permissions"
        ) from error


def _reason(error: OSError) -> str:
    return error.strerror or type(error).__name__
