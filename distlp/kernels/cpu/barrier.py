"""A barrier and a counter on plain memory, for threads of one process or for processes that map the same file."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from distlp.kernels.jit import helper, kernel
from distlp.model.pieces import Indices

BARRIER_WORDS = 16
"""Length of a barrier's state: two counters on separate cache lines, all zero at first."""
_ARRIVED, _GENERATION = 0, 8

# Spin for microseconds, then give way to other runnable threads, then sleep: spinning alone collapses
# when cores are oversubscribed.
_SPINS = 2_000
_YIELDS = 20_000
_SLEEP_MICROSECONDS = 50


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.gep(array.data, [arguments[1]])


@intrinsic
def _atomic_load(typing_context: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load_atomic(_address(context, builder, signature, arguments), "acquire", 8)

    return types.int64(array, types.int64), generate


@intrinsic
def _atomic_add(typing_context: Any, array: Any, index: Any, amount: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        return builder.atomic_rmw("add", address, arguments[2], "seq_cst")

    return types.int64(array, types.int64, types.int64), generate


@intrinsic
def _give_way(typing_context: Any, sleep: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def call(name: str, *values: Any) -> None:
            kind = ir.FunctionType(ir.IntType(32), [value.type for value in values])
            builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)

        with builder.if_else(arguments[0]) as (asleep, awake):
            with asleep:
                call("usleep", ir.IntType(32)(_SLEEP_MICROSECONDS))
            with awake:
                call("sched_yield")

    return types.void(types.boolean), generate


@helper
def _wait_past(counters: NDArray[np.int64], index: int, value: int, aborted: NDArray[np.int64]) -> bool:
    waits = 0
    while _atomic_load(counters, index) <= value:
        waits += 1
        if waits > _SPINS:
            if _atomic_load(aborted, 0):
                return False
            _give_way(waits > _YIELDS)
    return True


@helper
def meet(state: NDArray[np.int64], parties: int, aborted: NDArray[np.int64]) -> bool:
    """Wait until all parties have come. False if `aborted[0]` was set first."""
    if parties == 1:
        return True
    generation = _atomic_load(state, _GENERATION)
    if _atomic_add(state, _ARRIVED, 1) == parties - 1:
        _atomic_add(state, _ARRIVED, -parties)
        _atomic_add(state, _GENERATION, 1)
        return True
    return _wait_past(state, _GENERATION, generation, aborted)


@kernel
def wait_at_barrier(state: NDArray[np.int64], parties: int, aborted: NDArray[np.int64]) -> bool:
    return meet(state, parties, aborted)


@kernel
def advance_and_wait(counters: NDArray[np.int64], own: Indices, others: Indices, aborted: NDArray[np.int64]) -> bool:
    """Add one to each of the `own` counters, then wait for its counterpart among the `others` to catch up."""
    for index in own:
        _atomic_add(counters, index, 1)
    for at in range(own.size):  # noqa: SIM110 - Numba compiles no generator expression
        if not _wait_past(counters, others[at], counters[own[at]] - 1, aborted):
            return False
    return True
