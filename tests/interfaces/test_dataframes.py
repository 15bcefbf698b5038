import json
from decimal import Decimal
from itertools import pairwise

import dask
import dask.dataframe as dd
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import distlp
from distlp.interfaces.dataframes import read_solution, write_dataset
from tests.problems import assert_same_problem, random_problem

PROBLEM = random_problem(90, 20, 30, sense="max")


def frames():
    """Shuffled, with missing values for absent bounds."""
    A, lp = PROBLEM.A.tocoo(), PROBLEM
    tables = {
        "entries": {"row": A.row, "col": A.col, "value": A.data},
        "rows": {"row": range(20), "lower": lp.row_lower, "upper": lp.row_upper},
        "cols": {
            "col": range(30),
            "cost": lp.c,
            "lower": lp.col_lower,
            "upper": lp.col_upper,
            "name": [f"x{j}" for j in range(30)],
        },
    }
    given = {k: pd.DataFrame(v).replace(np.inf, np.nan).sample(frac=1, random_state=0) for k, v in tables.items()}
    return {**given, "rows": given["rows"].replace(-np.inf, np.nan)}


@pytest.mark.parametrize("way", ["pandas", "dask", "sorted", "cluster"])
def test_frames_become_sorted_row_blocks(tmp_path, monkeypatch, client_with, way):
    monkeypatch.setattr("distlp.storage.frames.writing.RUN_LENGTH", 40)
    monkeypatch.setattr("distlp.storage.frames.writing._FAN_IN", 2)
    given = frames()
    if way == "sorted":  # so that rows straddle the partitions
        given["entries"] = given["entries"].sort_values("row", ignore_index=True)
    if way != "pandas":
        given = {name: dd.from_pandas(frame, npartitions=4, sort=False) for name, frame in given.items()}
    given["rows"], given["cols"] = given["rows"].set_index("row"), given["cols"].set_index("name")
    with dask.config.set(scheduler=client_with(2) if way == "cluster" else "threads"):
        problem = write_dataset(tmp_path, **given, sense="max", offset=1.5)
    assert_same_problem(problem, PROBLEM)
    assert problem.col_names == [f"x{j}" for j in range(30)]
    blocks = json.loads((tmp_path / "manifest.json").read_text())["blocks"]
    assert len(blocks) > 3
    assert all(before["end_row"] <= after["first_row"] for before, after in pairwise(blocks))
    entries = pq.read_table(tmp_path / "matrix").to_pandas()
    assert (np.diff(30 * entries["row"] + entries["col"]) > 0).all()


def test_bounds_have_defaults_and_tables_may_be_empty(tmp_path):
    entries, rows = pd.DataFrame({"row": [], "col": [], "value": []}), pd.DataFrame({"row": [0], "upper": [None]})
    problem = write_dataset(tmp_path, entries, rows, pd.DataFrame({"col": [0], "cost": [2], "note": [object()]}))
    assert_same_problem(problem, distlp.Problem([2], [[0]]))


@pytest.mark.parametrize(
    ("table", "spoil", "complaint"),
    [
        ("entries", lambda f: pd.concat([f, f[:1]]), r"the entry \(row \d+, col \d+\) is given twice"),
        ("entries", lambda f: f.assign(row=f.row + 1), r"entries, partition 0: record \d+: row is 20"),
        ("entries", lambda f: f.assign(col=f.col / 2), "not a whole number"),
        ("entries", lambda f: f.assign(value=np.nan), "value of row .* is null"),
        ("entries", lambda f: f.drop(columns="value"), "needs one column named value"),
        ("entries", lambda f: f.to_numpy(), "give a Dask or pandas DataFrame"),
        ("rows", lambda f: f.assign(row=f.row // 2), "is given twice"),
        ("rows", lambda f: f.rename(columns={"upper": "Upper"}), "spell it 'upper'"),
        ("cols", lambda f: f.assign(lower=f.lower.where(f.col != 3)), "lower is missing; fill in 0, or -inf"),
        ("rows", lambda f: f.rename(columns={"upper": "rhs"}), "has a column 'rhs' and none named upper"),
        ("cols", lambda f: f.assign(cost="1"), "store numbers in it"),
    ],
)
def test_a_bad_frame_is_named_and_the_earlier_dataset_stays(tmp_path, table, spoil, complaint):
    PROBLEM.write(tmp_path)
    with pytest.raises(distlp.InputError, match=complaint):
        write_dataset(tmp_path, **{**frames(), table: spoil(frames()[table])}, overwrite=True)
    assert_same_problem(distlp.read(tmp_path), PROBLEM)


def test_a_solution_reads_back_lazily_with_names(tmp_path, client_with):
    problem = write_dataset(tmp_path / "lp", **frames(), sense="max")
    result = distlp.solve(problem, client=client_with(2), grid="1x2", out=tmp_path / "out", iteration_limit=50)
    solution = read_solution(tmp_path / "out")
    assert (solution.result["objective"], solution.primal.npartitions, solution.x.shape) == (result.objective, 2, (30,))
    for name in ("x", "y", "reduced_costs", "activities"):
        np.testing.assert_array_equal(getattr(solution, name).compute(), getattr(result, name))
    assert solution.primal.loc[29].compute()["name"].tolist() == ["x29"]
    distlp.solve(problem, out=tmp_path / "out", overwrite=True)
    with pytest.raises(distlp.InputError, match="now holds another solution"):
        solution.x.compute()
    next((tmp_path / "out/primal").iterdir()).unlink()
    with pytest.raises(distlp.InputError, match="has 0 of 30 records"):
        _ = read_solution(tmp_path / "out").primal


def test_a_solution_without_rows_has_an_empty_frame(tmp_path):
    distlp.solve(distlp.Problem([1.0]), out=tmp_path)
    assert (read_solution(tmp_path).y.compute().size, read_solution(tmp_path).x.compute().tolist()) == (0, [0])


@pytest.mark.parametrize("convert", [pa.table, pa.record_batch, pl.DataFrame, duckdb.from_df])
def test_arrow_and_polars_tables_are_written_too(tmp_path, convert):
    tables = frames()
    tables["rows"]["upper"] = tables["rows"]["upper"].replace(np.inf, np.nan)  # which each of them makes null
    tables["cols"]["name"] = pd.Categorical([f"x{col}" for col in tables["cols"]["col"]])
    tables["rows"]["name"] = "row"
    problem = write_dataset(
        tmp_path, **{name: convert(frame) for name, frame in tables.items()}, sense=PROBLEM.sense, offset=1.5
    )
    assert_same_problem(problem, PROBLEM)
    assert problem.col_names[:2] == ["x0", "x1"]


def test_in_polars_a_nan_is_no_missing_bound_and_a_lazy_frame_is_not_collected_unasked(tmp_path):
    entries, cols = (
        pl.DataFrame({"row": [0], "col": [0], "value": [Decimal("0.3")]}),
        pl.DataFrame({"col": [0], "cost": [1]}),
    )
    assert write_dataset(tmp_path / "lp", entries, pl.DataFrame({"row": [0], "upper": [None]}), cols).A[0, 0] == 0.3
    with pytest.raises(distlp.InputError, match="upper of row 0 is NaN"):
        write_dataset(tmp_path / "other", entries, pl.DataFrame({"row": [0], "upper": [np.nan]}), cols)
    with pytest.raises(distlp.InputError, match="LazyFrame; collect it"):
        write_dataset(tmp_path / "other", entries.lazy(), cols, cols)
