"""Datasets as Spark, DuckDB, Polars and warehouses lay them out."""

import json
import os
import shutil
from decimal import Decimal

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import distlp
from tests.problems import assert_same_problem, highs_optimum
from tests.storage.test_dataset import PROBLEM, tables_of, write_foreign


def renaming(table, **names):
    return lambda tables: tables.update({table: {names.get(key, key): value for key, value in tables[table].items()}})


def without(table, *columns):
    return lambda tables: [tables[table].pop(column) for column in columns]


def test_names_in_capitals_are_read(tmp_path):
    def capitalise(tables):
        tables["cols"]["name"] = [f"x{col}" for col in range(20)]
        tables.update({name: {key.upper(): value for key, value in table.items()} for name, table in tables.items()})

    problem = distlp.read(write_foreign(tmp_path, change=capitalise))
    assert_same_problem(problem, PROBLEM)
    assert problem.col_names[19] == "x19"


def test_our_spelling_wins_and_two_others_are_refused(tmp_path):
    root = write_foreign(tmp_path / "a", change=lambda tables: tables["cols"].update(COST=[0] * 20))
    assert_same_problem(distlp.read(root), PROBLEM)
    with pytest.raises(distlp.InputError, match="needs one column named cost"):
        distlp.read(write_foreign(tmp_path / "b", change=renaming("cols", cost="Cost", upper="COST")))


@pytest.mark.parametrize("writer", ["pyarrow", "duckdb"])
def test_a_partitions_key_may_be_only_in_its_folders_name(tmp_path, client_with, writer):
    write_foreign(tmp_path)
    for (name, columns), keys in zip(tables_of(PROBLEM).items(), (["row"], ["row"], ["upper", "col"]), strict=True):
        shutil.rmtree(tmp_path / name)
        table = pa.table({key: pa.array(value, mask=np.isposinf(value)) for key, value in columns.items()})
        if writer == "pyarrow":
            pq.write_to_dataset(table, tmp_path / name, partition_cols=keys)
        else:
            duckdb.from_arrow(table).write_parquet(str(tmp_path / name), partition_by=keys)
        assert keys[0] not in pq.read_schema(next((tmp_path / name).rglob("*.parquet"))).names
    assert_same_problem(distlp.read(tmp_path), PROBLEM)
    assert distlp.solve(tmp_path, tol=1e-7, client=client_with(2)).objective == pytest.approx(
        highs_optimum(PROBLEM), rel=1e-5
    )
    (tmp_path / "rows/row=3").rename(tmp_path / "rows/row=three")
    with pytest.raises(distlp.InputError, match="row=three does not give a number"):
        distlp.read(tmp_path)


@pytest.mark.parametrize(
    ("table", "column", "usual"),
    [("rows", "lower", -np.inf), ("rows", "upper", np.inf), ("cols", "lower", 0), ("cols", "upper", np.inf)],
)
def test_a_column_of_bounds_may_be_left_out(tmp_path, caplog, table, column, usual):
    problem = distlp.read(write_foreign(tmp_path, change=without(table, column)))
    for name in ("row_lower", "row_upper", "col_lower", "col_upper"):
        np.testing.assert_array_equal(
            getattr(problem, name), usual if name == f"{table[:3]}_{column}" else getattr(PROBLEM, name)
        )
    assert not caplog.text
    assert distlp.solve(tmp_path, iteration_limit=5).rows == 12


@pytest.mark.parametrize("name", ["ub", "upper_bound", "RHS", "uper", "rowUpper", "row_max"])
def test_a_bound_under_another_name_is_not_lost(tmp_path, name):
    with pytest.raises(distlp.InputError, match=f"has a column '{name}' and none named upper"):
        distlp.read(write_foreign(tmp_path, change=renaming("rows", upper=name)))


def test_a_column_that_might_be_the_missing_bound_is_pointed_out(tmp_path, caplog):
    distlp.read(write_foreign(tmp_path, change=renaming("rows", upper="supper")))
    assert "rows: has no column upper, and these are ignored: supper" in caplog.text


def test_rows_are_not_left_free_for_want_of_known_names(tmp_path):
    with pytest.raises(distlp.InputError, match="has a column 'floor' and none named lower"):
        distlp.read(write_foreign(tmp_path / "a", change=renaming("rows", lower="floor", upper="ceiling")))
    rows = write_foreign(tmp_path / "b", change=without("rows", "upper")) / "rows"
    (rows / "rhs=1").mkdir()
    (rows / "000001_0").rename(rows / "rhs=1/000001_0")
    with pytest.raises(distlp.InputError, match="has a column 'rhs' and none named upper"):
        distlp.read(tmp_path / "b")


def test_the_lower_bound_of_variables_is_in_every_file_or_in_none(tmp_path):
    file = write_foreign(tmp_path) / "cols/000001_0"
    pq.write_table(pq.read_table(file).drop_columns("lower"), file)
    with pytest.raises(distlp.InputError, match="000001_0: has no column lower"):
        distlp.read(tmp_path)


def test_a_linked_partition_is_read_and_a_broken_link_is_not_passed_over(tmp_path):
    root, elsewhere = write_foreign(tmp_path / "lp"), tmp_path / "elsewhere"
    elsewhere.mkdir()
    (root / "matrix/000001_0").rename(elsewhere / "000001_0")
    (root / "matrix/day=2").symlink_to(elsewhere)
    assert_same_problem(distlp.read(root), PROBLEM)
    (elsewhere / "up").symlink_to(root / "matrix")
    with pytest.raises(distlp.InputError, match="link to a folder that holds it"):
        distlp.read(root)
    shutil.rmtree(elsewhere)
    with pytest.raises(distlp.InputError, match="day=2: no such file"):
        distlp.read(root)


@pytest.mark.parametrize("as_integers", [False, True])
@pytest.mark.parametrize("precision", [5, 15, 38, 50])
def test_decimals_are_read_however_they_are_stored(tmp_path, precision, as_integers):
    kind = pa.decimal128(precision, 2) if precision <= 38 else pa.decimal256(precision, 2)
    tables = {
        "matrix": {"row": "0", "col": "0", "value": "0.29"},
        "rows": {"row": "0", "upper": "-1.1"},
        "cols": {"col": "0", "cost": "7"},
    }
    for name, columns in tables.items():
        (tmp_path / name).mkdir()
        table = pa.table({key: pa.array([Decimal(text)], kind) for key, text in columns.items()})
        pq.write_table(table, tmp_path / name / "a.parquet", store_decimal_as_integer=as_integers)
    (tmp_path / "manifest.json").write_text('{"format": "distlp", "version": 1, "rows": 1, "cols": 1}')
    assert_same_problem(distlp.read(tmp_path), distlp.Problem([7], [[0.29]], row_upper=-1.1))


def test_a_matrix_that_spark_did_not_finish_is_not_taken_for_zero(tmp_path, caplog):
    matrix = write_foreign(tmp_path) / "matrix"
    (matrix / "_SUCCESS").unlink()
    (deep := matrix / "b=1/.spark-staging-7").mkdir(parents=True)
    distlp.read(tmp_path)
    assert "has `.spark-staging-7` and no `_SUCCESS`" in caplog.text
    os.removedirs(deep)
    for file in [*matrix.glob("[!_]*")]:
        file.rename(matrix / "_temporary" / file.name)
    with pytest.raises(distlp.InputError, match="holds only the `_temporary` of a job that did not finish"):
        distlp.solve(tmp_path)
    shutil.rmtree(matrix / "_temporary")  # as Spark does when it gives up
    with pytest.raises(distlp.InputError, match=r'matrix: has no files; .*"nnz": 0'):
        distlp.solve(tmp_path)
    (matrix / "_SUCCESS").touch()
    assert distlp.read(tmp_path).nnz == 0
    shutil.rmtree(matrix)
    (tmp_path / "manifest.json").write_text(
        json.dumps(json.loads((tmp_path / "manifest.json").read_text()) | {"nnz": 0})
    )
    assert distlp.read(tmp_path).nnz == 0
