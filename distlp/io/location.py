"""A path or fsspec URL, resolved once so that every worker means the same place by it."""

from __future__ import annotations

import os
import posixpath
import shutil
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import IO, Any

from distlp.errors import DistlpError, InputError, StorageError
from distlp.io.credentials import redacted, remember, secrets_in, without_credentials

_READ_AHEAD = 8 << 20


@dataclass(frozen=True)
class Location:
    fs: Any = field(repr=False)
    path: str = field(repr=False)
    label: str
    """The place as the user spelled it, less any credentials: for messages."""
    secrets: frozenset[str] = field(default=frozenset(), repr=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        remember(self.secrets)  # on a worker too

    @classmethod
    def of(cls, url: str | os.PathLike[str], storage_options: Mapping[str, Any] | None = None) -> Location:
        import fsspec

        text = os.fspath(url)
        if not text:
            raise InputError("the path is empty; name a file or directory")
        if "://" not in text:
            return cls(fsspec.filesystem("file"), os.path.abspath(os.path.expanduser(text)), text)
        label = without_credentials(text)
        remember(secrets := secrets_in(text, storage_options or {}))
        try:
            fs, path = fsspec.core.url_to_fs(text, **(storage_options or {}))
        except (ImportError, TypeError, ValueError) as error:
            raise InputError(f"{label}: cannot be opened ({_reason(error)}); check the URL and its options") from None
        except Exception as error:  # some file systems connect at once
            raise _unreachable(label, error) from None
        return cls(fs, path.rstrip("/"), label, secrets)

    def __truediv__(self, name: str) -> Location:
        return replace(self, path=posixpath.join(self.path, name), label=posixpath.join(self.label, name))

    def __str__(self) -> str:
        return self.label

    @property
    def name(self) -> str:
        return posixpath.basename(without_credentials(self.path))  # an HTTP path keeps its query

    @property
    def is_local(self) -> bool:
        return bool(getattr(self.fs, "local_file", False))

    def exists(self) -> bool:
        return bool(self._ask(self.fs.exists))

    def is_dir(self) -> bool:
        return bool(self._ask(self.fs.isdir))

    def files(self) -> list[str]:
        """The paths of all files below this directory."""
        return sorted(self._ask(self.fs.find))

    def _ask(self, question: Callable[[str], Any]) -> Any:
        """Every use of a place begins with a question, so this is where a store's own errors first show."""
        self.fs.invalidate_cache()  # other processes write here too
        try:
            return question(self.path)
        except Exception as error:
            raise _unreachable(self.label, error) from None

    def names(self) -> set[str]:
        """Of what this directory holds now."""
        listed = (path.rstrip("/") for path in self._ask(partial(self.fs.ls, detail=False)))
        return {posixpath.basename(path) for path in listed if path != self.path}

    def remove_tree(self) -> None:
        if self.is_local:
            shutil.rmtree(self.path, ignore_errors=True)
            return
        with storage_errors(self):
            for path in self.files():  # by name, since `rm` would read brackets as a pattern
                self.fs.rm_file(path)
        with suppress(OSError):
            self.fs.rmdir(self.path)

    def size(self) -> int:
        return int(self.fs.size(self.path))

    def open_to_read(self) -> IO[bytes]:
        self.fs.invalidate_cache()
        try:
            return self.fs.open(self.path, "rb", block_size=None if self.is_local else _READ_AHEAD)
        except FileNotFoundError:
            raise InputError(f"{self}: no such file; check the path") from None
        except OSError as error:
            raise InputError(f"{self}: cannot be read ({_reason(error)}); check its permissions") from None
        except Exception as error:
            raise _unreachable(self.label, error) from None

    @contextmanager
    def open_to_write(self, *, durable: bool = False) -> Iterator[IO[bytes]]:
        """The file appears under its name only once it is whole. If `durable`, that holds after a power cut too."""
        with storage_errors(self):
            if not self.is_local:  # object stores publish an upload when it completes
                file = self.fs.open(self.path, "wb")
                try:
                    yield file
                except BaseException:
                    with suppress(Exception):
                        file.discard()
                    with suppress(AttributeError):
                        file.closed = True  # closing it, as the collector would, completes the upload
                    raise
                file.close()
                return
            folder, name = os.path.split(self.path)
            os.makedirs(folder, exist_ok=True)
            draft = os.path.join(folder, f".{name}.{os.urandom(4).hex()}.partial")
            try:
                with open(draft, "xb") as file:
                    yield file
                    if durable:
                        file.flush()
                        os.fsync(file.fileno())
                os.replace(draft, self.path)
            finally:
                if os.path.exists(draft):
                    os.remove(draft)


@contextmanager
def storage_errors(place: Location | str) -> Iterator[None]:
    """Turn a failure of the disk or the store while writing to `place` into a `StorageError`."""
    try:
        yield
    except DistlpError:
        raise
    except Exception as error:
        is_remote = isinstance(place, Location) and not place.is_local
        if not (isinstance(error, OSError) or (is_remote and type(error).__module__ != "builtins")):
            raise
        failure = StorageError(f"{place}: cannot be written ({_reason(error)}); check free space and permissions")
        raise failure from (None if is_remote else error)  # a store's error may quote credentials


def _unreachable(label: str, error: Exception) -> StorageError:
    return StorageError(f"{label}: cannot be reached ({_reason(error)}); check the address and the credentials")


def _reason(error: Exception) -> str:
    return redacted(getattr(error, "strerror", None) or f"{type(error).__name__}: {error}")
