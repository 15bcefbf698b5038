"""What `distlp info` finds out, in one pass over the data."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distlp.kernels.devices import usable_cores
from distlp.messages.errors import InputError
from distlp.messages.progress import Meter, no_meter
from distlp.methods.working_set.sizing import ProblemSize, wants_working_set
from distlp.model.axis import Axis
from distlp.model.pieces import Cols, Floats, Indices, Rows, Source
from distlp.partition.footprint import StorageTraits, cpu_bytes, traits_of
from distlp.partition.gpu_footprint import RESERVE_BYTES, gpu_bytes, gpus_needed
from distlp.partition.grid import Partition, check_grid, choose_partition
from distlp.partition.histogram import Bins, Histogram
from distlp.partition.memory_plan import plan_memory
from distlp.storage.convert import as_dataset
from distlp.storage.datasets.sorting import SORTING_BYTES
from distlp.system.memory import machine_limit, require_memory


@dataclass
class Range:
    """The range of a stream of numbers, and that of the magnitudes of its finite nonzeros."""

    least: float = math.inf
    greatest: float = -math.inf
    smallest: float = math.inf
    largest: float = 0.0

    def add(self, values: Floats) -> None:
        self.least = float(values.min(initial=self.least))
        self.greatest = float(values.max(initial=self.greatest))
        magnitudes = np.abs(values[np.isfinite(values) & (values != 0)])
        self.smallest = float(magnitudes.min(initial=self.smallest))
        self.largest = float(magnitudes.max(initial=self.largest))

    @property
    def varies(self) -> bool:
        return self.least < self.greatest


class LineStatistics:
    def __init__(self) -> None:
        self.cost, self.lower, self.upper = Range(), Range(), Range()
        self.kinds: Counter[str] = Counter()

    def add(self, lines: Rows | Cols) -> None:
        if isinstance(lines, Cols):
            self.cost.add(lines.cost)
        self.lower.add(lines.lower)
        self.upper.add(lines.upper)
        below, above = np.isfinite(lines.lower), np.isfinite(lines.upper)
        kinds = {
            "equal": lines.lower == lines.upper,
            "lower_only": below & ~above,
            "upper_only": above & ~below,
            "two_sided": below & above & (lines.lower < lines.upper),
            "free": ~below & ~above,
            "crossed": lines.lower > lines.upper,
        }
        self.kinds.update({kind: int(np.count_nonzero(is_kind)) for kind, is_kind in kinds.items()})

    @property
    def data_vectors(self) -> int:
        """The step is counted too, since only scaling shows whether it varies."""
        own_upper = self.upper.varies and self.kinds["equal"] < self.kinds.total()
        return 1 + self.cost.varies + self.lower.varies + own_upper


def inspect(
    source: Source,
    *,
    workers: int = 1,
    grid: tuple[int, int] | None = None,
    threads: int | None = None,
    gpu_memory: int | None = None,
    memory_limit: int | None = None,
    scratch: str | None = None,
    meter: Meter = no_meter,
) -> dict[str, Any]:
    """Sizes, magnitudes, and the layout of a solve on `workers`, ready for `json.dumps`.

    Given `gpu_memory`, also whether that layout fits GPUs of so many bytes, one to a worker.
    """
    check_grid(grid, workers)
    require_memory(memory_limit, SORTING_BYTES, "inspecting")
    values, rows, cols, narrow = Range(), LineStatistics(), LineStatistics(), True
    with as_dataset(source, scratch, meter) as dataset, np.errstate(over="ignore"):

        def pattern() -> Iterator[tuple[Indices, Indices]]:
            nonlocal narrow
            done = 0
            for entries in dataset.entries():
                values.add(entries.value)
                narrow = narrow and np.array_equal(entries.value.astype(np.float32), entries.value)
                yield entries.row, entries.col
                done += entries.value.size
                meter("inspecting", done, dataset.nnz)

        header = dataset.header
        histogram = Histogram.take(pattern(), Bins.of(header.rows, workers), Bins.of(header.cols, workers))
        for statistics, pieces in ((rows, dataset.rows(named=False)), (cols, dataset.cols(named=False))):
            for lines in pieces:
                statistics.add(lines)

    traits = StorageTraits((4 if narrow else 8) * values.varies, (rows.data_vectors, cols.data_vectors))
    priced = wants_working_set("auto", grid, ProblemSize(header.rows, header.cols, histogram.nnz))
    partition = replace(choose_partition(histogram, workers, (1, workers) if priced else grid), by_columns=priced)
    threads = threads or max(usable_cores() // workers, 1)
    stepping, peak = cpu_bytes(partition, traits, threads)
    within_limit = _within_limit(partition, traits_of(dataset), threads, memory_limit or machine_limit(workers))
    return {
        "name": header.name,
        "sense": header.sense,
        "offset": header.offset,
        "rows": header.rows,
        "cols": header.cols,
        "nnz": histogram.nnz,
        "row_bounds": dict(+rows.kinds),
        "col_bounds": dict(+cols.kinds),
        "magnitudes": {
            "matrix": _magnitudes(values),
            "costs": _magnitudes(cols.cost),
            "row_bounds": _magnitudes(rows.lower, rows.upper),
            "col_bounds": _magnitudes(cols.lower, cols.upper),
        },
        "layout": {
            **_layout(partition),
            "stepping_bytes": int(stepping.max()),
            "peak_bytes": int(peak.max()),
            "working_set": priced,
            **within_limit,
        },
        "gpu": None if gpu_memory is None else _gpu_capacity(histogram, partition, traits, gpu_memory),
    }


def _within_limit(partition: Partition, traits: StorageTraits, threads: int, limit: int) -> dict[str, Any]:
    ranks = partition.entries.size
    try:
        memory_plans = plan_memory(partition, traits, [threads] * ranks, [limit] * ranks, [0.0] * ranks, None)
    except InputError as refusal:
        return {"memory_limit": limit, "streams": None, "scratch_bytes": None, "refusal": str(refusal)}
    return {
        "memory_limit": limit,
        "streams": memory_plans[0].streams,
        "scratch_bytes": max(each.scratch_bytes for each in memory_plans),
        "refusal": None,
    }


def _gpu_capacity(histogram: Histogram, partition: Partition, traits: StorageTraits, gpu_memory: int) -> dict[str, Any]:
    fullest = int(gpu_bytes(partition, traits).max()) + RESERVE_BYTES
    return {
        "memory_bytes": gpu_memory,
        "bytes_per_gpu": fullest,
        "reserve_bytes": RESERVE_BYTES,
        "fits": fullest <= gpu_memory,
        "gpus_needed": gpus_needed(histogram, gpu_memory, traits),
    }


def _magnitudes(*ranges: Range) -> list[float] | None:
    largest = max(each.largest for each in ranges)
    return [min(each.smallest for each in ranges), largest] if largest else None


def _layout(partition: Partition) -> dict[str, Any]:
    """Every figure is that of the worker for which it is largest."""
    return {
        "workers": partition.grid[0] * partition.grid[1],
        "grid": list(partition.grid),
        "tile_nnz": int(partition.entries.max()),
        "shared_rows": int(partition.shared_lines(Axis.ROWS).max()),
        "shared_cols": int(partition.shared_lines(Axis.COLS).max()),
        "exchanged_bytes_per_step": int(partition.bytes_per_step.max()),
    }
