"""The grid: which grid is chosen, and who holds which line."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from distlp.generators.flow import Flow
from distlp.generators.transport import Transport
from distlp.model.axis import Axis
from distlp.model.pieces import Header
from distlp.partition.grid import choose_grid
from distlp.partition.grid_layout import GridLayout
from distlp.partition.histogram import Histogram


def partition_of(row, col, shape, workers, grid=None):
    histogram = Histogram.take([(np.asarray(row, np.int64), np.asarray(col, np.int64))], Header(*shape), workers)
    return choose_grid(histogram, workers, grid)


def pattern_of(instance):
    pieces = [entries for section in instance.sections for entries in instance.entries(section.rows)]
    row, col = (np.concatenate([getattr(entries, key) for entries in pieces]) for key in ("row", "col"))
    return row, col, (instance.header.rows, instance.header.cols)


def test_a_wide_problem_is_cut_by_columns_and_its_transpose_by_rows():
    row, col, shape = pattern_of(Transport(64, 64))
    wide, tall = partition_of(row, col, shape, 4), partition_of(col, row, shape[::-1], 4)
    assert (wide.shape, wide.major, tall.shape, tall.major) == ((1, 4), Axis.COLS, (4, 1), Axis.ROWS)
    assert wide.shared_lines[Axis.ROWS].tolist() == [64] * 4  # the target rows; each source has one holder
    assert wide.entries.tolist() == [2048] * 4


def test_flow_exchanges_its_capacity_rows_alone():
    partition = partition_of(*pattern_of(Flow(16, 64, 8)), 2)
    assert (partition.shape, partition.bytes_per_step.tolist()) == ((1, 2), [64 * 8] * 2)


def test_a_dense_square_is_cut_both_ways():
    row, col = np.nonzero(np.ones((64, 64)))
    assert partition_of(row, col, (64, 64), 16).shape == (4, 4)


@given(
    st.sampled_from([5, 3000, 2**31 + 5, 2**33 + 1]),
    st.sampled_from([1, 40, 2**32 + 7]),
    st.sampled_from([(1, 1), (3, 1), (1, 3), (2, 2), (2, 3)]),
    st.integers(0, 200),
)
def test_each_line_has_one_answerable_rank_and_each_entry_a_place(rows, cols, grid, count):
    rng, workers = np.random.default_rng(count), grid[0] * grid[1]
    positions = rng.integers(0, rows, count), rng.integers(0, cols, count)
    partition = partition_of(*positions, (rows, cols), workers, grid)
    owner = partition.grid.ranks_of(*positions)
    if not partition.grid.has_estimated_entries:
        assert np.bincount(owner, minlength=workers).tolist() == partition.entries.tolist()
    for axis, length in zip(Axis, (rows, cols), strict=True):
        layouts = [GridLayout(partition.grid, axis, rank) for rank in range(workers)]
        assert sum(layout.length - layout.first_owned for layout in layouts) == length
        assert [layout.length for layout in layouts] == partition.lines[axis].tolist()
        for rank, layout in enumerate(layouts):
            mine = positions[axis][owner == rank]
            assert np.all((layout.local(mine) >= 0) & (layout.local(mine) < layout.length))
            np.testing.assert_array_equal(layout.global_indices(layout.local(mine)), mine)
            segment, local = layout.places(mine, layout.segments)
            assert np.all((layout.segments[segment] <= local) & (local < layout.segments[segment + 1]))


def test_bands_stay_even_on_a_thousand_workers():
    instance = Transport(1500, 1500)
    work = partition_of(*pattern_of(instance), 1000, (1, 1000)).work
    assert work.max() < 1.05 * work.mean()


def test_a_grid_must_match_the_workers():
    with pytest.raises(ValueError, match="needs 4 workers and there are 3"):
        partition_of([0], [0], (1, 1), 3, (2, 2))
