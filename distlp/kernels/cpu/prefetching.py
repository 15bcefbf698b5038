"""Asking for a block's vectors while its dot products are taken, so that memory and arithmetic work at once."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from distlp.kernels.interface import Operands
from distlp.kernels.jit import inlined
from distlp.model.pieces import Floats

_ABSENT, _PER_CACHE_LINE, _BYTES = np.uint64(0), np.uint64(8), np.uint64(8)
_FEWEST_LINES = 1 << 19
"""Shorter vectors stay in cache."""
NOTHING_AHEAD = (_ABSENT,) * 6


@intrinsic
def _prefetch(typing_context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        word = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for_reading, into_level_two, as_data = word(0), word(2), word(1)
        builder.call(
            function, [builder.inttoptr(arguments[0], cgutils.voidptr_t), for_reading, into_level_two, as_data]
        )

    return types.void(types.uint64), generate


@inlined
def _address(vector: Floats) -> Any:
    return np.uint64(vector.ctypes.data) if vector.size >= _FEWEST_LINES else _ABSENT


@inlined
def addresses_of(vectors: Operands) -> Any:
    """Where the vectors that a step reads lie."""
    data = _address(vectors.cost), _address(vectors.lower), _address(vectors.upper), _address(vectors.preconditioner)
    return (_address(vectors.iterate), _address(vectors.anchor), *data)


@inlined
def prefetch_lines(addresses: Any, first: Any, last: Any) -> None:
    if addresses[0] != _ABSENT:
        for line in range(first + -first % _PER_CACHE_LINE, last, _PER_CACHE_LINE):
            for address in addresses:
                if address != _ABSENT:
                    _prefetch(address + _BYTES * line)
