"""What the writer writes, both our reader and HiGHS read back as the same problem."""

import highspy
import numpy as np
import pyarrow as pa
import pytest
from scipy.sparse import csc_array

from distlp.messages.errors import InputError
from distlp.model.pieces import Cols, Entries, Header, Rows, spans
from distlp.storage.mps.reader import MpsFile
from distlp.storage.mps.writer import write_mps
from distlp.storage.stores.location import Location

INF = np.inf
AWKWARD_NAMES = [None, "", "a b", "a_b", "a_b", "R1", "C1", "OBJ", "RHS", "RNG", "BND", "RANGES", "ENDATA", "name"]
AWKWARD_NAMES += ["OBJSENSE", "QSECTION", "MAX", "'MARKER'", "*a", "$a", "1", "é\n", "x" * 2000, "a_b_4", "SOS"]


def random_bounds(random, count, may_cross):
    """Two-sided bounds are multiples of 1/8, which a range states exactly."""
    patterns = []
    for any_double, (low, high) in zip(
        random.normal(size=count), np.sort(random.integers(-40, 40, (count, 2))) / 8, strict=True
    ):
        choices = [(-INF, INF), (-INF, any_double), (any_double, INF), (any_double, any_double), (low, high)]
        choices += [(0.0, INF), (0.0, abs(any_double)), (-INF, 0.0), (-0.0, INF)]
        choices += [(0.0, -1.0), (any_double, any_double / 3)] * may_cross
        patterns.append(choices[random.integers(len(choices))])
    return np.array(patterns).reshape(count, 2).T


def write(location, header, dense, row_bounds, cost, col_bounds, row_names=None, col_names=None):
    def names(given, span):
        return None if given is None else pa.array(given[span], pa.string())

    col, row = np.nonzero(dense.T)
    write_mps(
        location,
        header,
        (Rows(np.arange(s.start, s.stop), *row_bounds[:, s], names(row_names, s)) for s in spans(header.rows, 4)),
        (
            Cols(np.arange(s.start, s.stop), cost[s], *col_bounds[:, s], names(col_names, s))
            for s in spans(header.cols, 4)
        ),
        (Entries(row[s], col[s], dense[row[s], col[s]]) for s in spans(len(row), 5)),
    )


def write_rows(location, bounds, names=None):
    count = bounds.shape[1]
    write(location, Header(count, 1), np.ones((count, 1)), bounds, np.ones(1), np.array([[0.0], [INF]]), names)


def field(pieces, kind, name):
    return np.concatenate([np.zeros(0), *(getattr(p, name) for p in pieces if isinstance(p, kind))])


@pytest.mark.parametrize("seed", range(40))
def test_random_problems_round_trip_bit_for_bit(tmp_path, seed):
    random = np.random.default_rng(seed)
    m, n = (int(size) for size in random.integers(0, 25, 2) * [seed != 0, seed > 1])
    dense = random.normal(size=(m, n)) * 10.0 ** random.integers(-5, 9, (m, n)) * (random.random((m, n)) < 0.15)
    cost = random.normal(size=n) * (random.random(n) < 0.6)
    row_bounds, col_bounds = random_bounds(random, m, False), random_bounds(random, n, True)
    header = Header(m, n, ("min", "max")[seed % 2], random.normal() if seed % 3 else 0.0, "a model")
    names = [list(random.choice(AWKWARD_NAMES, count)) if seed % 4 else None for count in (m, n)]
    path = tmp_path / "model.mps"
    write(Location.of(path), header, dense, row_bounds, cost, col_bounds, *names)

    *pieces, header_read = MpsFile(Location.of(path)).pieces()
    assert header_read == header
    written = [*row_bounds, cost, *col_bounds]
    fields = [(Rows, "lower"), (Rows, "upper"), (Cols, "cost"), (Cols, "lower"), (Cols, "upper")]
    for expected, (kind, name) in zip(written, fields, strict=True):
        assert field(pieces, kind, name).tobytes() == expected.tobytes()
    col, row = np.nonzero(dense.T)
    for expected, name in ((row, "row"), (col, "col"), (dense[row, col], "value")):
        assert np.array_equal(field(pieces, Entries, name), expected)

    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    assert highs.readModel(str(path)) != highspy.HighsStatus.kError
    lp = highs.getLp()
    seen = lp.row_lower_, lp.row_upper_, lp.col_cost_, lp.col_lower_, lp.col_upper_
    assert [list(values) for values in seen] == [list(values) for values in written]
    assert (lp.sense_ == highspy.ObjSense.kMaximize, lp.offset_) == (header.sense == "max", header.offset)
    matrix = csc_array((lp.a_matrix_.value_, lp.a_matrix_.index_, lp.a_matrix_.start_), shape=(m, n))
    assert np.array_equal(matrix.toarray(), dense)


def test_a_range_keeps_the_smaller_bound_and_misses_the_other_by_one_rounding_at_most(tmp_path):
    random = np.random.default_rng(0)
    bounds = np.sort(random.normal(size=(2, 500)) * 10.0 ** random.integers(-3, 4, (2, 500)), axis=0)
    write_rows(location := Location.of(tmp_path / "model.mps"), bounds)
    pieces = list(MpsFile(location).pieces())
    error = np.abs([field(pieces, Rows, "lower"), field(pieces, Rows, "upper")] - bounds)
    is_larger = np.abs(bounds) == np.abs(bounds).max(axis=0)
    assert (error <= np.spacing(np.abs(bounds)) * is_larger).all()


def test_good_names_are_kept_and_others_mended_with_a_warning(tmp_path, caplog):
    location = Location.of(tmp_path / "model.mps")
    write_rows(location, np.zeros((2, 5)), ["flow[1,é]", "a b", None, "OBJ", "OBJ"])
    (rows,) = (piece for piece in MpsFile(location).pieces() if isinstance(piece, Rows))
    assert rows.name.to_pylist() == ["flow[1,é]", "a_b", "R2", "OBJ", "OBJ_4"]
    assert "2 row names were changed" in caplog.text


@pytest.mark.parametrize(
    ("ending", "magic"), [("gz", b"\x1f\x8b"), ("bz2", b"BZh"), ("xz", b"\xfd7zXZ"), ("zst", b"\x28\xb5\x2f\xfd")]
)
def test_the_name_chooses_the_compression_on_any_file_system(tmp_path, ending, magic):
    for url in (f"{tmp_path}/model.mps.{ending}", f"memory://{tmp_path.name}/model.mps.{ending}"):
        write_rows(location := Location.of(url), np.array([[1.0, 2.0], [3.0, INF]]))
        with location.open_to_read() as file:
            assert file.read().startswith(magic)
        assert list(field(list(MpsFile(location).pieces()), Rows, "upper")) == [3, INF]


def test_crossed_row_bounds_are_refused_and_leave_no_file(tmp_path):
    with pytest.raises(InputError, match=r"cannot state the bounds \[2.0, 1.0\] of row 'R0'"):
        write_rows(Location.of(tmp_path / "model.mps"), np.array([[2.0], [1.0]]))
    assert not list(tmp_path.iterdir())
