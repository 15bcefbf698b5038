"""`distlp transport` on tables of points, and `verify` and `report` on its answer."""

import gzip
import json

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

import distlp
from distlp.storage.points import read_clouds
from distlp.storage.stores.location import Location
from tests.transport.clouds import clouds, costs_of
from tests.verification.test_verify import rewrite

X, Y, A, B = clouds(1, 30, 20, zeros=0.2)
TEXT = "name,x,y,mass\nmill,0.5,-1e-2,2\nfarm,+3,4.,1\n"


@pytest.fixture
def tables(tmp_path):
    pd.DataFrame({"x": X[:, 0], "y": X[:, 1], "mass": A}).to_csv(tmp_path / "from.csv")
    pd.DataFrame({"Mass": B, "y": Y[:, 1], "x": Y[:, 0], "name": "shop"}).to_parquet(tmp_path / "to.parquet")
    return "from.csv to.parquet"


@pytest.fixture
def run(invoke):
    return lambda words, expect=0: invoke(*words.split(), expect=expect)


def read(tmp_path, content, other=None):
    (file := tmp_path / "points").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_clouds((Location.of(file), Location.of(other or file)), "l1", lambda *_: None)


@pytest.mark.parametrize("cost", ["sqeuclidean", "cosine", "costs.npy"])
def test_a_plan_is_written_verified_and_reported(tmp_path, run, tables, cost):
    np.save(tmp_path / "costs.npy", matrix := costs_of(X, Y, "l1"))
    found = json.loads(run(f"transport {tables} --cost {cost} --tol 1e-7 --out moved --json").stdout)
    expected = distlp.transport(X, Y, A, B, matrix if "." in cost else cost, 1e-7)
    assert (found["objective"], found["lower_bound"]) == pytest.approx((expected.objective,) * 2)
    assert found == json.loads((tmp_path / "moved/result.json").read_text())
    plan = pq.read_table(tmp_path / "moved/plan")
    assert np.bincount(plan["source"], plan["mass"], 30) == pytest.approx(A)
    flag = f"--cost {cost}" * ("." in cost)
    assert "verified" in run(f"verify {tables} moved {flag}").stdout
    assert "the objective is" in run(f"verify {tables} moved --cost euclidean", 1).stdout
    assert "verify it with its SOURCES" in run("verify from.csv moved", 2).stderr
    run("report moved")
    assert "lower bound" in (tmp_path / "moved/report.html").read_text()


@pytest.mark.parametrize(
    ("folder", "column", "change", "fault"),
    [
        ("plan", "mass", lambda mass: mass * (1 + 1e-7), "misses the mass of source"),
        ("dual", "value", lambda y: y + 1e-3 * (np.arange(50) == 45), "the lower bound is"),
        ("dual", "value", lambda y: y - 1e-2, "the gap is"),
    ],
)
def test_a_changed_answer_fails(tmp_path, run, tables, folder, column, change, fault):
    run(f"transport {tables} --out moved")
    rewrite(tmp_path / "moved" / folder, column, change)
    assert fault in run(f"verify {tables} moved", 1).stdout


@pytest.mark.slow
def test_workers_move_and_verify(run, tables):
    assert "2 workers" in run(f"transport {tables} --workers 2 --out moved").stdout
    assert "verified" in run(f"verify {tables} moved --workers 2").stdout


@pytest.mark.parametrize(
    "content",
    [
        TEXT + ",,,\n",
        TEXT.replace("\n", "\r\n").encode("utf-16"),
        gzip.compress(TEXT.replace(",", "\t").encode()),
        "sep=;\n" + TEXT.replace(",", ";").replace(".", ","),
        "\n  " + TEXT.replace(",", "   ").replace("\n", " \n \n"),
        TEXT.replace("mill", '"mill, caf\xe9"').replace(",0", ", 0").encode("cp1252").rstrip(),
        "# " + TEXT,
        "# x y mass\n0.5 -1e-2 2\n3 4 1\n",
    ],
    ids=range(8),
)
def test_text_as_people_save_it(tmp_path, content):
    found = read(tmp_path, content)
    assert (found.points[0].tolist(), found.masses[0].tolist()) == ([[0.5, -0.01], [3, 4]], [2, 1])


def test_a_remark_sign_that_pandas_kept_in_a_name_is_ignored(tmp_path):
    table = pd.DataFrame({"# mass": [2, 1], "x": [0.5, 3], "y": [1, 4]}).to_parquet()
    found = read(tmp_path, table)
    assert (found.points[0].tolist(), found.masses[0].tolist()) == ([[0.5, 1], [3, 4]], [2, 1])


def test_arrays_lists_folders_and_text_without_names(tmp_path):
    np.save(tmp_path / "y.npy", Y)
    found = read(tmp_path, "1 2\n3 4\n", tmp_path / "y.npy")
    assert (found.points[0].tolist(), found.points[1].tolist()) == ([[1, 2], [3, 4]], Y.tolist())
    (tmp_path / "parts").mkdir()
    for number, part in enumerate(np.split(Y, 2)):
        pd.DataFrame({"embedding": list(part)}).to_parquet(tmp_path / f"parts/{number}.parquet")
    assert read(tmp_path, "1 2", tmp_path / "parts").points[1].tolist() == Y.tolist()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("x,y\n", "has no points"),
        ("x,y\n1,2\n\n3\n", "points:4: a line does not have the 2 fields"),
        ("x,y\n1,2\n\n3,\n", "points:4: y is ''"),
        ("city,x\nOslo,1\n", "points:2: city is 'Oslo'.*call it name"),
        ("x,weight\n1,2\n", "name it mass"),
        ("x,X\n1,2\n", "two columns named x"),
        ("mass\n1\n", "has no coordinates"),
        ("x,mass\n1,-1\n", "points: point 0 has the mass -1"),
        (b"PAR1 and no more", "not Parquet"),
        (b"\x93NUMPY and no more", "numpy.save"),
        (gzip.compress(b"x\n1\n", mtime=0)[:-9], "points: "),
    ],
)
def test_a_bad_table_is_refused_at_its_place(tmp_path, content, message):
    with pytest.raises(distlp.InputError, match=message):
        read(tmp_path, content)


def test_no_pickle_is_loaded_and_coordinates_go_by_name(tmp_path, run, tables):
    np.save(tmp_path / "costs.npy", np.array([[None]]), allow_pickle=True)
    assert "is not an array of numbers" in run(f"transport {tables} --cost costs.npy", 2).stderr
    assert "choose one of sqeuclidean" in run(f"transport {tables} --cost l2", 2).stderr
    with pytest.raises(distlp.InputError, match="name them alike"):
        read(tmp_path, "x,z\n1,2\n", tmp_path / "from.csv")


def test_what_pandas_adds_is_no_coordinate_or_is_warned_of(tmp_path, run, caplog):
    pd.DataFrame(X, pd.Index(np.arange(30) ** 2, name="store"), ["x", "y"]).to_parquet(tmp_path / "stores")
    assert read(tmp_path, "1 2", tmp_path / "stores").points[1].tolist() == X.tolist()
    read(tmp_path, pd.DataFrame(X).to_csv(index=False))
    assert "first line is taken for a point" in caplog.text
    assert "stores: coordinates x, y; equal masses" in run("transport stores stores").stderr
    np.save(tmp_path / "a.npy", A)
    np.save(tmp_path / "costs.npy", costs_of(X, X, "l1"))
    assert "its one column is not used" in run("transport a.npy a.npy --cost costs.npy").stderr
