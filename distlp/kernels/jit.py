"""The one way distlp compiles Python with Numba: cached on disk, without the GIL, and announced."""

import logging
import re
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from distlp.kernels.cache import KernelCache

logger = logging.getLogger(__name__)

_IMPORT = re.compile(rb"^from distlp\.([\w.]+) import ([\w, ]*)", re.MULTILINE)

Function = TypeVar("Function", bound=Callable[..., Any])

# Most fast-math flags would lose infinities, NaN or exact zeros.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It cannot allocate: the caller passes every buffer.

    Without Numba's runtime, passing or slicing an array costs no atomic reference count.
    """
    # Numba watches only the kernel's own file, but compiles in the helpers and constants of others. So the
    # name under which it is cached carries a digest of them all.
    function.__qualname__ += _digest(Path(function.__code__.co_filename))
    dispatcher = numba.njit(_nrt=False, **_OPTIONS)(function)
    dispatcher._cache = KernelCache(function)
    return cast(Function, dispatcher)


def helper(function: Function) -> Function:
    """Compile a function that only kernels call. Skipping its Python wrapper shortens the first run."""
    return cast(Function, numba.njit(_nrt=False, no_cpython_wrapper=True, **_OPTIONS)(function))


def summing(function: Function) -> Function:
    """A helper whose sums may be reordered for vector instructions. The order is fixed for a given CPU."""
    options = {**_OPTIONS, "fastmath": {"contract", "reassoc"}}
    return cast(Function, numba.njit(_nrt=False, no_cpython_wrapper=True, **options)(function))


def inlined(function: Function) -> Function:
    """A helper that is copied into each caller, where constant arguments unroll its loops."""
    options = {"_nrt": False, "no_cpython_wrapper": True, "forceinline": True, **_OPTIONS}
    return cast(Function, numba.njit(**options)(function))


@cache
def _digest(file: Path) -> str:
    """A hash of the file, and of every module of the package that it imports, directly or through others."""
    package, sources, waiting = Path(__file__).parents[1], dict[Path, bytes](), [file]
    while waiting:
        if (file := waiting.pop()) not in sources and file.is_file():
            sources[file] = file.read_bytes()
            for module, names in _IMPORT.findall(sources[file]):
                path = package.joinpath(*module.decode().split("."))
                waiting += [path.with_suffix(".py"), *(path / f"{name}.py" for name in names.decode().split(", "))]
    return f"_{zlib.crc32(b''.join(sources.values())):08x}"


class _CompilationNotice(event.Listener):
    """Explains the pause of a first run. Numba sends this event only on a cache miss."""

    given = False

    def on_start(self, compilation: Any) -> None:
        kept_in = getattr(compilation.data["dispatcher"], "_cache", None)
        if self.given or not isinstance(kept_in, KernelCache):
            return
        self.given = True
        if kept_in.cache_path:
            logger.info("compiling kernels for this CPU; later runs load them from disk")
        else:
            logger.warning(
                "compiling kernels for this CPU, as every run will while there is nowhere to keep them; "
                "set NUMBA_CACHE_DIR to a directory that you can write to"
            )

    def on_end(self, compilation: Any) -> None:
        pass


event.register("numba:compile", _CompilationNotice())
