"""A path or fsspec URL, resolved once so that every worker means the same place by it.

Every request to a store is made here. An answer of "not there" is the store's own; any failure is a `StorageError`.
"""

from __future__ import annotations

import os
import posixpath
import shutil
import stat
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import IO, Any, TypeVar, cast

from distlp.messages.errors import DistlpError, InputError
from distlp.storage.stores.credentials import redacted, remember, secrets_in, without_credentials
from distlp.storage.stores.failures import Action, is_absence, patiently, storage_error, storage_errors
from distlp.storage.stores.transfers import Download, Upload
from distlp.storage.stores.urls import BUCKET_PROTOCOLS, evict, file_system_of, store_behind

_READ_AHEAD = 8 << 20
_REQUESTS_AT_ONCE = 16
_STDIN, _STDOUT = ("/dev/stdin", "/dev/fd/0"), ("/dev/stdout", "/dev/fd/1")
_EXTRAS = {"s3": "s3", "http": "http", "https": "http"}
_LOCAL_TYPES = {stat.S_IFDIR: "directory", stat.S_IFREG: "file"}

Item = TypeVar("Item")
Answer = TypeVar("Answer")


@dataclass(frozen=True)
class Location:
    fs: Any = field(repr=False)
    """The fsspec file system, or None for the local disk."""
    path: str = field(repr=False)
    label: str
    """The place as the user spelled it, less any credentials: for messages."""
    secrets: frozenset[str] = field(default=frozenset(), repr=False)
    cache: Any = field(default=None, repr=False)
    """One of fsspec's, in front of `fs`. It serves only for reading."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        remember(self.secrets)  # on a worker too

    @classmethod
    def of(cls, url: str | os.PathLike[str], storage_options: Mapping[str, Any] | None = None) -> Location:
        text = os.fspath(url)
        if not text:
            raise InputError("the path is empty; name a file or directory")
        if "://" not in text:
            label = "./-" if text == "-" and not isinstance(url, str) else text  # a `Path` drops that dot
            return cls(None, os.path.abspath(os.path.expanduser(text)), label)
        from fsspec.implementations.local import LocalFileSystem

        label = without_credentials(text)
        remember(secrets := secrets_in(text, storage_options or {}))
        try:
            outermost, path = patiently(partial(file_system_of, text, storage_options or {}))
        except ImportError as error:
            extra = _EXTRAS.get(text.partition("://")[0])
            remedy = f"install distlp with its `{extra}` extra" if extra else "install what fsspec needs for it"
            raise InputError(f"{label}: cannot be opened ({redacted(str(error))}); {remedy}") from None
        except (TypeError, ValueError) as error:
            raise InputError(
                f"{label}: cannot be opened ({redacted(str(error))}); check the URL and its options"
            ) from None
        except Exception as error:  # some file systems connect at once
            failure = storage_error(label, "read", error, is_local=False)
            raise failure from failure.__cause__
        if isinstance(fs := store_behind(outermost), LocalFileSystem):
            return cls(None, path, label)
        return cls(fs, path.rstrip("/"), label, secrets, None if fs is outermost else outermost)

    def __truediv__(self, name: str) -> Location:
        return replace(self, path=posixpath.join(self.path, name), label=posixpath.join(self.label, name))

    def __str__(self) -> str:
        return self.label

    @property
    def name(self) -> str:
        return posixpath.basename(without_credentials(self.path))  # an HTTP path keeps its query

    @property
    def is_local(self) -> bool:
        return self.fs is None

    @property
    def is_pipe(self) -> bool:
        """Whether it passes once and cannot be replaced, as a pipe, a standard stream or a device does."""
        return self.is_stdin or self.is_stdout or (self.is_local and (self._info() or {}).get("type") == "pipe")

    @property
    def is_stdin(self) -> bool:
        return self.is_local and (self.label == "-" or self.path in _STDIN)

    @property
    def is_stdout(self) -> bool:
        return self.is_local and (self.label == "-" or self.path in _STDOUT)

    def require_directory(self, noun: str) -> None:
        """Raise unless this is a directory or nothing yet. In a bucket, an empty object marks an empty folder."""
        if self.is_pipe:
            raise InputError(f"{self}: is a stream, but {noun} needs a directory; name one")
        if (info := self._info()) and not (self._is_in_bucket and info["size"] == 0) and not self.is_dir():
            raise InputError(f"{self}: exists and is not a directory, which {noun} needs; choose another path")

    def exists(self) -> bool:
        return self._info() is not None

    def is_dir(self) -> bool:
        """A file is known as one without a listing, for which there may be no permission."""
        if (info := self._info()) is None or info["type"] == "directory" or self.is_local:
            return info is not None and info["type"] == "directory"
        # Some tools mark a folder by an empty object, and a web server's folder is a page.
        may_be_folder = not info.get("size") or info.get("mimetype") == "text/html"
        return may_be_folder and bool(self._ask(partial(self.fs.isdir, self.path)))

    def size(self) -> int | None:
        return (self._info() or {}).get("size")

    def names(self) -> set[str]:
        """The names that this directory holds now."""
        return set(self._listing())

    def files(self, hides: Callable[[str], bool] = lambda _: False) -> dict[str, int | None]:
        """The size of every file below this directory, by its path from here, in order. Links are followed.

        Folders whose name it `hides` are left out. fsspec's own walk would also leave out those that it cannot read.
        """
        if not self._is_in_bucket:
            return dict(sorted(self._walk(hides, frozenset())))
        found = self._ask(partial(self.fs.find, self.path, detail=True)) or {}  # one listing for every depth
        sizes = {path[len(self.path) + 1 :]: info["size"] for path, info in sorted(found.items())}
        return {path: size for path, size in sizes.items() if path and not any(map(hides, path.split("/")[:-1]))}

    def in_parallel(self, function: Callable[[Item], Answer], items: Iterable[Item]) -> list[Answer]:
        """Work on many files at once, since most of that is waiting for the store."""
        with ThreadPoolExecutor(1 if self.is_local else _REQUESTS_AT_ONCE, "distlp-store") as pool:
            return list(pool.map(function, items))

    def remove(self) -> None:
        """The file, if there is one. The name is no pattern, as it would be for fsspec's `rm`."""
        self._ask(partial(os.remove if self.is_local else self.fs.rm_file, self.path), "removed")
        self._evict()

    def remove_tree(self) -> None:
        """Whatever is here. A link is removed, and not followed."""
        if self.is_local:
            is_tree = os.path.isdir(self.path) and not os.path.islink(self.path)
            self._ask(partial(shutil.rmtree if is_tree else os.remove, self.path), "removed")
        elif self.is_dir():
            self.in_parallel(lambda path: (self / path).remove(), self.files())
            self.remove_if_empty()
        elif self.exists():
            self.remove()

    def remove_if_empty(self) -> None:
        """The directory. A bucket has none."""
        if not self._is_in_bucket:
            with suppress(Exception):
                (os.rmdir if self.is_local else self.fs.rmdir)(self.path)

    def copy_to(self, target: Location) -> None:
        """The file, within its store. It appears there whole."""
        if not self.is_local:
            target._request("written", partial(self.fs.cp_file, self.path, target.path))
            target._evict()
            return
        try:
            os.makedirs(os.path.dirname(target.path), exist_ok=True)
            os.link(self.path, target.path)
        except OSError:  # not every file system has hard links
            with self.open_to_read() as source, target.open_to_write() as copy:
                shutil.copyfileobj(source, copy)

    @contextmanager
    def open_to_read(self, *, if_absent: DistlpError | None = None) -> Iterator[IO[bytes]]:
        file = self._ask(partial(open, self.path, "rb") if self.is_local else self._open_remote)
        if file is None:
            raise if_absent or InputError(f"{self}: no such file; check the path")
        with Download(file, partial(self._request, "read")) as download:
            try:
                yield cast(IO[bytes], download)
            except Exception:
                if download.failure is None:
                    raise
                raise download.failure from download.failure.__cause__

    @contextmanager
    def open_to_write(self, *, durable: bool = False) -> Iterator[IO[bytes]]:
        """The file appears under its name only once it is whole. If `durable`, that holds after a power cut too."""
        if self.is_pipe:
            with _pipe_to(self) as file:
                yield file
            return
        if self.is_local:
            with storage_errors(self), _draft_of(self.path, durable) as file:
                yield file
            return
        upload = Upload(self.fs, self.path, partial(self._once, "written"))
        try:
            yield cast(IO[bytes], upload)
            upload.publish()
        except BaseException:
            upload.discard()
            raise
        finally:
            self._evict()

    @property
    def _is_in_bucket(self) -> bool:
        return not self.is_local and not BUCKET_PROTOCOLS.isdisjoint(self.fs.protocol)

    def _open_remote(self) -> Any:
        try:
            return (self.cache or self.fs).open(self.path, "rb", block_size=_READ_AHEAD)
        except BaseException:
            self._evict()  # a cache would take half a download for the whole
            raise

    def _info(self) -> dict[str, Any] | None:
        if not self.is_local:
            return cast(dict[str, Any] | None, self._ask(partial(self.fs.info, self.path)))
        status = self._ask(partial(os.stat, self.path))
        return status and {"type": _LOCAL_TYPES.get(stat.S_IFMT(status.st_mode), "pipe"), "size": status.st_size}

    def _listing(self) -> dict[str, dict[str, Any]]:
        if self.is_local:
            return {name: {"type": "link"} for name in self._ask(partial(os.listdir, self.path)) or ()}
        found = {
            info["name"].rstrip("/"): info for info in self._ask(partial(self.fs.ls, self.path, detail=True)) or ()
        }
        return {posixpath.basename(path): info for path, info in found.items() if path != self.path}

    def _walk(self, hides: Callable[[str], bool], above: frozenset[str]) -> Iterator[tuple[str, int | None]]:
        if (here := os.path.realpath(self.path) if self.is_local else self.path) in above:
            raise InputError(f"{self}: is a link to a folder that holds it; remove the link")
        for name, info in self._listing().items():
            if info["type"] == "link":  # as any local name may be
                info = (self / name)._info() or {}
            if info.get("type") != "directory":
                yield name, info.get("size")
            elif not hides(name):
                yield from ((f"{name}/{path}", size) for path, size in (self / name)._walk(hides, above | {here}))

    def _ask(self, question: Callable[[], Any], action: Action = "read") -> Any:
        """The answer, or None if there is no such file."""

        def afresh() -> Any:
            if not self.is_local:
                self.fs.invalidate_cache()  # other processes write here too
            try:
                return question()
            except OSError as error:
                if not is_absence(error):
                    raise
                return None

        return self._request(action, afresh)

    def _request(self, action: Action, call: Callable[[], Any]) -> Any:
        return self._once(action, call if self.is_local else partial(patiently, call))

    def _once(self, action: Action, call: Callable[[], Any]) -> Any:
        try:
            return call()
        except (DistlpError, MemoryError):
            raise
        except Exception as error:
            failure = storage_error(self, action, error, is_local=self.is_local)
            raise failure from failure.__cause__

    def _evict(self) -> None:
        if self.cache is not None:
            evict(self.cache, self.path)


@contextmanager
def _pipe_to(pipe: Location) -> Iterator[IO[bytes]]:
    if pipe.is_stdout:
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
    else:
        with storage_errors(pipe), open(pipe.path, "wb") as file:
            yield file


@contextmanager
def _draft_of(path: str, durable: bool) -> Iterator[IO[bytes]]:
    folder, name = os.path.split(path)
    os.makedirs(folder, exist_ok=True)
    draft = os.path.join(folder, f".{name}.{os.urandom(4).hex()}.partial")
    try:
        with open(draft, "xb") as file:
            yield file
            if durable:
                file.flush()
                os.fsync(file.fileno())
        os.replace(draft, path)
    finally:
        if os.path.exists(draft):
            os.remove(draft)
