import json
import re
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest

import distlp
from distlp.report.chart import Chart
from distlp.storage.solution import read_history
from distlp.storage.stores.location import Location
from tests.problems import random_problem

HOSTILE = '</title><script>alert("&")</script>'
SAMPLE = Path(__file__).parents[2] / "io/samples/v1/solution"


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


def test_the_page_shows_the_history_and_fetches_nothing(invoke, client_with):
    result = distlp.solve(random_problem(95, 20, 30), client=client_with(2), out="out")
    assert read_history(Location.of("out")) == result.history
    assert result.history.checks[-1].gap == result.gap
    assert sum(worker.nnz for worker in result.history.workers) == result.nnz
    assert sum(result.history.phases.values()) <= result.total_seconds
    invoke("report", "out")
    page = Page(html := Path("out/report.html").read_text())
    for words in (
        result.message,
        f"{result.objective:.10g}",
        f"objective error{result.objective_error:.2e}",
        "stepping",
        *(w.name for w in result.history.workers),
    ):
        assert words in page.text
    curves = [attributes["points"].split() for tag, attributes in page.tags if tag == "polyline"]
    assert len(curves) == 4
    assert {len(result.history.checks) - len(points) for points in curves} <= {0, 1}  # a zero at the start is left out
    assert html.count("v-9") == 2 * result.restarts
    assert not re.search(r"<script|<link|src=|href=|url\(|@import", html)
    distlp.solve(distlp.Problem([1.0]), out="out", overwrite=True)
    assert not Path("out/report.html").exists()


def test_each_of_two_workers_sends_the_shared_rows_once_in_a_step(client_with):
    options = {"client": client_with(2), "grid": "1x2", "tol": 1e-12}
    runs = [distlp.solve(random_problem(95, 20, 30, density=1), iteration_limit=steps, **options) for steps in (10, 17)]
    short, long = ([worker.bytes_sent for worker in run.history.workers] for run in runs)
    assert np.subtract(long, short).tolist() == [7 * 20 * 8] * 2


def test_names_stay_text_in_the_page_and_in_a_notebook(invoke):
    problem = distlp.Problem([1.0], [[1.0]], row_upper=-1, name=HOSTILE, row_names=[HOSTILE])
    result = distlp.solve(problem, out="out")
    invoke("report", "out", "-o", "page.html")
    for html in (Path("page.html").read_text(), problem._repr_html_(), result._repr_html_()):
        assert HOSTILE in Page(html).text
        assert "<script" not in html


def test_a_solution_with_no_history_gets_its_verdict(invoke):
    invoke("report", SAMPLE, "--out", "page.html")
    assert "without a history" in Page(Path("page.html").read_text()).text


def test_only_a_report_is_replaced_without_asking(invoke):
    Path("notes.html").write_text("mine")
    assert "is not a report" in invoke("report", SAMPLE, "-o", "notes.html", expect=2).stderr
    invoke("report", SAMPLE, "-o", "notes.html", "--overwrite")
    invoke("report", SAMPLE, "-o", "notes.html")


def test_replacing_a_solution_keeps_the_users_files_whatever_their_names(invoke):
    problem, mine = distlp.Problem([1.0], [[1.0]], row_lower=1), ["report.html", "basis/m.bas", "history/notes.txt"]
    distlp.solve(problem, out="out", crossover=True)
    for name in mine:
        Path("out", name).write_text("mine")
    distlp.solve(problem, out="out", overwrite=True, gap_tol=0.5)
    assert [Path("out", name).read_text() for name in mine] == ["mine"] * 3
    assert not Path("out/basis/cols.parquet").exists()
    invoke("report", "out", "--overwrite")
    assert "0.5 for the gap" in Path("out/report.html").read_text()


@pytest.mark.parametrize(
    ("file", "change"),
    [
        ("result.json", {"iterations": "many"}),
        ("result.json", {"status": None}),
        ("history/history.json", {"checks": [1]}),
    ],
)
def test_a_spoilt_file_is_named(invoke, file, change):
    distlp.solve(distlp.Problem([1.0]), out="out")
    Path("out", file).write_text(json.dumps({**json.loads(Path("out", file).read_text()), **change}))
    assert file in invoke("report", "out", expect=2).stderr


def test_a_chart_is_logarithmic_and_bears_zeros_and_infinities():
    chart = Chart.of([0, 10, 20, 30, 40], {"gap": [np.inf, 1, 1e-2, 1e-4, 0]}, [], [1e-4], 250)
    heights = [y for _, y in chart.curves["gap"]]
    assert (heights, chart.levels) == ([10, 110, 210, 210], [210])
    assert (chart.y_ticks[2], chart.x_ticks[-1][1]) == ((110, "1e-2"), "40")


def test_a_chart_takes_the_width_that_there_is_and_ends_within_it(invoke):
    distlp.solve(random_problem(95, 20, 30), out="out")
    page = Page(html := invoke("report", "out", "--out", "-").stdout)
    assert {attributes["width"] for tag, attributes in page.tags if attributes.get("role") == "img"} == {"100%"}
    assert {attributes["cx"] for tag, attributes in page.tags if tag == "circle"} == {"100.0%"}
    assert not re.search(r"(svg|chart) \{[^}]*min-width", html)


def test_a_long_history_is_thinned_evenly(monkeypatch):
    monkeypatch.setattr("distlp.solving.record.MOST_CHECKS", 8)
    result = distlp.solve(random_problem(96, 20, 30, spread=6), tol=1e-300, iteration_limit=1500)
    steps = [check.iterations for check in result.history.checks]
    assert (steps[0], steps[-1], len(steps) <= 8, len(set(np.diff(steps[:-1])))) == (0, 1500, True, 1)


def test_a_result_and_a_problem_print_briefly():
    problem = distlp.Problem([2.0], [[1.0]], row_lower=3, name="tiny")
    result = distlp.solve(problem, tol=1e-12)
    assert repr(problem) == "<Problem 'tiny': min, 1 row, 1 column, 1 nonzero>"
    assert re.fullmatch(r"<Result: optimal, objective 6, \d+ steps in [\d.]+ s>", repr(result))
    assert re.search(r"^objective +6$", str(result), re.MULTILINE)
