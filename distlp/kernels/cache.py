"""Where compiled kernels are kept, also in a container whose installation and home are read-only."""

import logging
import os
import stat
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from typing import Any

from numba.core import caching

logger = logging.getLogger(__name__)


class KernelCache:
    """Takes the place of a Numba dispatcher's own cache, which reads only where it can write."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._writable, self._installed = _cache_by(_WritableCache, function), _cache_by(_InstalledCache, function)
        self.cache_path = self._writable and self._writable.cache_path

    def load_overload(self, signature: Any, context: Any) -> Any:
        for each in filter(None, (self._writable, self._installed)):
            with suppress(OSError):
                if (compiled := each.load_overload(signature, context)) is not None:
                    return compiled
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            if self._writable:
                self._writable.save_overload(signature, compiled)
        except OSError as error:  # a full disk must not end the solve
            logger.warning("a compiled kernel was not kept (%s); set NUMBA_CACHE_DIR to another directory", error)


def _cache_by(kind: type, function: Callable[..., Any]) -> Any:
    try:
        return kind(function)
    except RuntimeError:  # none of its places will do
        return None


@cache
def _private_folder() -> str:
    """Numba runs what it finds in a cache, so no other user may be able to write there."""
    for parent in _temporary_folders():
        folder = os.path.join(parent, f"distlp-kernels-{os.getuid()}")
        with suppress(OSError):
            os.makedirs(folder, 0o700, exist_ok=True)
            found, around = os.lstat(folder), os.stat(parent).st_mode
            can_be_swapped = around & 0o022 and not around & stat.S_ISVTX
            if found.st_uid == os.getuid() and found.st_mode & ~0o7700 == stat.S_IFDIR and not can_be_swapped:
                return folder
    raise PermissionError("there is no private folder")


def _temporary_folders() -> Iterator[str]:
    with suppress(OSError):
        yield tempfile.gettempdir()
    yield "/dev/shm"  # which even a read-only container has


class _InPrivateFolder(caching.InTreeCacheLocator):
    def get_cache_path(self) -> str:
        return os.path.join(_private_folder(), self.get_suitable_cache_subpath(self._py_file))


class _InReadOnlyInstallation(caching.InTreeCacheLocator):
    @classmethod
    def from_function(cls, function: Callable[..., Any], file: str) -> Any:
        is_writable = caching.InTreeCacheLocator.from_function(function, file) is not None
        return None if is_writable or not os.path.exists(file) else cls(function, file)


class _WritableCache(caching.FunctionCache):
    class _impl_class(caching.CompileResultCacheImpl):
        _locator_classes = (*caching.CompileResultCacheImpl._locator_classes, _InPrivateFolder)


class _InstalledCache(caching.FunctionCache):
    class _impl_class(caching.CompileResultCacheImpl):
        _locator_classes = (_InReadOnlyInstallation,)
