"""The rounds of a working set, whether its columns are stored or computed: price all, choose some, and take steps."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

from distlp.messages.progress import Phase
from distlp.methods.driver import Context, solve_tiles
from distlp.methods.loop import Outcome
from distlp.methods.state import MetricPlan, WorkingSetState
from distlp.methods.termination.criteria import StoppingTest
from distlp.methods.termination.kkt import IterationStats
from distlp.methods.working_set.saving import Tables
from distlp.methods.working_set.sizing import ProblemSize
from distlp.options import Device
from distlp.result import Status
from distlp.runtime.executor import Answer, Executor
from distlp.runtime.shard import Shard

FIRST_ROUND, ROUND_GROWTH = 200.0, 1.35
"""The steps of the first round, and the factor from each round to the next."""
_WORK_PER_RANK, _WORK_PER_ROW = 150_000, 6
"""The restricted LP's entries and lines that make a rank worth an all-reduce in every step; and more for each row."""
_WORK_PER_GPU, _GPU_WORK_PER_ROW = 15_000_000, 20
"""The same for GPUs, by estimate: a step on so much takes a few times as long as NCCL's shortest all-reduce."""


def on_working_sets(
    executor: Executor, combine: Callable[[Any, Any], Any], function: Callable[..., Answer], *args: Any, **kwargs: Any
) -> Answer:
    """Like `Executor.reduce`, for a function of each rank's working set."""
    return executor.call(on_ranks_working_set, (partial(function, **kwargs), *args), combine=combine)[0]


class Rounds(ABC):
    """Its half on a rank is the shard's `working_set`, which has `restriction`, `absorb`, `save` and `load`."""

    tables: ClassVar[Tables]

    def __init__(self, context: Context, size: ProblemSize, device: Device, fits: Callable[[float, int], bool]) -> None:
        """`fits` says whether a rank has the memory for so many columns, and to list so many for each row."""
        self._context, self._executor = context, context.executor
        self._test, self._budget = context.test, context.budget
        self._size, self._device, self._fits = size, device, fits
        self.passes, self._columns_per_rank = 0, 0.0

    @property
    def _state(self) -> WorkingSetState:
        assert self._context.state.working_set is not None
        return self._context.state.working_set

    @abstractmethod
    def reopen(self) -> None:
        """Make the ranks ready to load the set of a checkpoint."""

    @abstractmethod
    def _price_or_prove(self, before: IterationStats) -> Outcome:
        """The check on the whole problem. Only a ray gives a status."""

    @abstractmethod
    def _verdict(self, state: WorkingSetState, stats: IterationStats, stop: Status | None) -> Outcome:
        """With a `stop`, there is a status."""

    @abstractmethod
    def _renew(self, stats: IterationStats) -> bool:
        """Give the ranks the next restricted LP, unless it would not pay."""

    @abstractmethod
    def _solve_restricted(self) -> None: ...

    def _run_rounds(self, stats: IterationStats) -> Outcome:
        state = self._state
        if self._context.state.current is not None:
            self._solve_restricted()
        while True:
            iterations, unpriced = state.last.iterations, replace(state)
            self._context.checkpoint(iterations, is_last=self._budget.stop_reason(iterations) is not None)
            status, stats = self._price_or_prove(stats)
            if status:
                return status, stats
            if stop := self._budget.stop_reason(iterations):
                self._context.state.working_set = unpriced
                self._context.checkpoint(iterations, is_last=True)
            status, whole = self._verdict(
                state, stats, stop or (None if stats.kkt.is_finite else Status.NUMERICAL_ERROR)
            )
            if status:
                return status, whole
            if not self._renew(stats):
                return None, stats
            self._solve_restricted()

    def _take_steps(self, test: StoppingTest, plan: MetricPlan) -> None:
        """Those of a round, on the restricted LP."""
        state = self._state
        context = replace(self._context, test=test, observe=lambda _: None, original_norms=None, offset=0.0)
        context = replace(context, shrinks=False, metric_plan=plan)
        state.inner_status, state.last = solve_tiles(context, state.last, state.primal_weight, int(state.round_steps))
        self._executor.on_shards(_absorb)
        state.rounds += 1

    def restrict(self, columns: int) -> None:
        """Make the tiles hold the LP on the set, which has so many columns."""
        rank_count = self._rank_count(columns)
        self._columns_per_rank = columns / rank_count
        with self._budget.stopwatch(Phase.SELECTING):
            self._executor.on_shards(_restrict, rank_count)

    def _rank_count(self, columns: int) -> int:
        size = self._size
        work = columns * (3 + size.nnz / max(size.cols, 1))
        is_on_gpus = self._device == Device.CUDA
        least, per_row = (_WORK_PER_GPU, _GPU_WORK_PER_ROW) if is_on_gpus else (_WORK_PER_RANK, _WORK_PER_ROW)
        paying = int(max(work // (least + per_row * size.rows), 1))
        # There are few distinct counts, because each needs a communicator of its own.
        rank_count = min(1 << paying.bit_length() - 1, self._executor.size)
        return rank_count if self._fits(columns / rank_count, self._state.per_row) else self._executor.size


def on_ranks_working_set(shard: Shard, function: Callable[..., Answer], *arguments: Any) -> Answer:
    return function(shard.tiles.working_set, *arguments)


def _restrict(shard: Shard, rank_count: int) -> None:
    shard.push(shard.tiles.working_set.restriction(rank_count, shard.tiles.threads))


def _absorb(shard: Shard) -> None:
    shard.pop()
    shard.tiles.working_set.absorb()
