import json
import logging

import numpy as np
import pytest

import distlp
from distlp.generators.flow import Flow
from distlp.methods import iterates
from distlp.methods.polishing import polish
from distlp.methods.termination.kkt import KktResiduals
from distlp.problem import source_of
from distlp.storage.stores.location import Location
from distlp.verification.verdict import verify
from tests.generators.test_generators import generated
from tests.partitions import force_graph_partition
from tests.problems import highs_optimum, random_problem
from tests.streaming import force_streaming
from tests.tiers import slow_but

LOOSE_GAP = {"tol": 1e-8, "gap_tol": 1e-2}


@pytest.fixture(scope="module")
def flow(tmp_path_factory):
    return generated(tmp_path_factory.mktemp("flow"), Flow(100, 800, 20))


@pytest.mark.parametrize("way", slow_but(["here", "streamed", "workers", "graph"], "here"))
def test_polishing_meets_the_rows_tightly_in_fewer_steps(flow, tmp_path, monkeypatch, client_with, way):
    plain = distlp.solve(flow, **LOOSE_GAP)
    if way == "streamed":
        force_streaming(monkeypatch, resident_bytes=50_000, panel_bytes=500_000)
    if way == "graph":
        force_graph_partition(monkeypatch)
    client = client_with(2) if way in ("workers", "graph") else None
    result = distlp.solve(flow, polish=True, out=tmp_path, client=client, **LOOSE_GAP)
    assert (result.partition == "graph") == (way == "graph")
    assert (result.status, plain.status) == ("optimal", "optimal")
    assert result.iterations < plain.iterations
    assert result.objective == pytest.approx(highs_optimum(flow), rel=2e-2)
    assert verify(source_of(flow), Location.of(tmp_path)).holds
    assert not verify(source_of(flow), Location.of(tmp_path), tol=1e-8).holds  # the gap is what it was allowed to be


def test_a_polish_that_fails_leaves_the_run_where_it_was(caplog, monkeypatch):
    caplog.set_level(logging.DEBUG, "distlp")
    problem, pairs = random_problem(110, 30, 50, spread=4), []

    def watched(subproblems, test, stats):
        if (outcome := polish(subproblems, test, stats)) and outcome[0] is None:
            sums = subproblems.executor.reduce(np.add, iterates.measure)
            pairs.append((stats.kkt, KktResiduals.from_sums(sums, subproblems.state.norms)))
        return outcome

    monkeypatch.setattr("distlp.methods.driver.polish", watched)
    monkeypatch.setattr("distlp.methods.polishing._FEWEST_STEPS", 1)
    monkeypatch.setattr("distlp.methods.polishing._FRACTION_OF_STEPS", 0.01)
    result = distlp.solve(problem, tol=1e-11, gap_tol=1e-2, polish=True)
    assert result.status == "optimal"
    assert "did not reach" in caplog.text
    assert [before.objective for before, _ in pairs] == [after.objective for _, after in pairs]


def test_the_command_line_takes_both_tolerances(invoke, tmp_path):
    invoke("generate", "mcf", "lp", "--nnz", 3000)
    result = json.loads(
        invoke("solve", "lp", "--polish", "--tol", 1e-8, "--gap-tol", 0.01, "--out", "sol", "--json").stdout
    )
    assert max(result["primal_residual"], result["dual_residual"]) <= 1e-8
    assert (result["gap_tol"], result["gap"] <= 0.01) == (0.01, True)
    invoke("verify", "lp", "sol")
    invoke("verify", "lp", "sol", "--gap-tol", result["gap"] / 2, expect=1)
