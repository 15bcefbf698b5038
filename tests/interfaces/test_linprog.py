"""`distlp.linprog`, with SciPy's own as the oracle."""

import inspect

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp

import distlp

TIGHT = {"tol": 1e-9}


def arguments(seed):
    rng = np.random.default_rng(seed)
    A_ub, A_eq, x = rng.normal(size=(6, 8)), rng.normal(size=(2, 8)), rng.random(8)
    bounds = [(0, None), (None, 2), (None, None), *[(-1, 1.5)] * 5]
    c = -A_ub.T @ rng.random(6) + np.append([0.5, -0.5, 0], rng.normal(size=5))
    return {
        "c": c,
        "A_ub": A_ub,
        "b_ub": A_ub @ x + 0.1,
        "A_eq": sp.csr_array(A_eq),
        "b_eq": A_eq @ x,
        "bounds": bounds,
    }


def test_the_signature_is_scipys():
    ours, theirs = (inspect.signature(module.linprog).parameters.values() for module in (distlp, scipy.optimize))
    assert [(p.name, p.default, p.kind) for p in ours] == [(p.name, p.default, p.kind) for p in theirs]


@pytest.mark.parametrize("seed", range(4))
def test_every_field_is_scipys(seed):
    found, expected = distlp.linprog(**arguments(seed), options=TIGHT), scipy.optimize.linprog(**arguments(seed))
    assert isinstance(found, scipy.optimize.OptimizeResult)
    assert {key for key in expected if not key.startswith("mip")} <= found.keys()
    for name in ("x", "fun", "slack", "con", "status", "success"):
        assert found[name] == pytest.approx(expected[name], abs=1e-6)
    for name in ("ineqlin", "eqlin", "lower", "upper"):
        for part in ("residual", "marginals"):
            assert found[name][part] == pytest.approx(expected[name][part], abs=1e-6)


@pytest.mark.parametrize(
    "given",
    [
        {"c": [1, -1], "bounds": (-2, 3)},
        {"c": [[1], [2]], "A_eq": [[1, 1]], "b_eq": 1, "bounds": None},
        {"c": -1, "A_ub": [[2]], "b_ub": [3], "bounds": [(None, None)]},
        {"c": [1, -1], "bounds": np.array([[1, np.inf], [np.nan, 4]])},
        {"c": [1, 1], "A_ub": np.empty((0, 2)), "b_ub": [], "bounds": []},
        {"c": [1, 1], "A_ub": [[1, 1]], "b_ub": [-1]},
        {"c": [1], "bounds": (2, 1)},
        {"c": [-1, 0], "A_ub": [[1, -1]], "b_ub": [1]},
    ],
)
def test_the_forms_and_verdicts_are_scipys(given):
    found, expected = distlp.linprog(**given, options=TIGHT), scipy.optimize.linprog(**given)
    assert (found.status, found.success) == (expected.status, expected.success)
    assert (found.x, found.fun) == (pytest.approx(expected.x, abs=1e-6), pytest.approx(expected.fun, abs=1e-6))


def test_scipys_options_are_understood(capsys):
    seen, options = [], {"maxiter": 45, "presolve": False, "disp": True, "primal_feasibility_tolerance": 1e-9}
    stopped = distlp.linprog(**arguments(0), method="highs-ipm", options=options, callback=seen.append)
    assert (stopped.status, stopped.nit, stopped.distlp.tol, stopped.x.shape) == (1, 45, 1e-9, (8,))
    assert ([state.nit for state in seen], len(options)) == ([0, 40, 45], 4)
    assert "steps/s" in capsys.readouterr().err
    started = distlp.linprog(**arguments(0), method="pdlp", x0=stopped.x, options={"maxiter": 0})
    assert (started.distlp.method, started.fun) == ("pdlp", pytest.approx(stopped.fun))


@pytest.mark.parametrize(("extra", "warning"), [({"options": {"bland": True}}, "bland"), ({"integrality": 1}, "relax")])
def test_what_is_ignored_is_warned_of(extra, warning):
    with pytest.warns(scipy.optimize.OptimizeWarning, match=warning) as warned:
        assert distlp.linprog([-1], [[2]], [3], **extra).fun == pytest.approx(-1.5, rel=1e-3)
    assert warned[0].filename == __file__


@pytest.mark.parametrize(
    ("given", "complaint"),
    [
        ({"A_ub": [[1, 2, 3]], "b_ub": [1]}, "A_ub has 3 columns"),
        ({"A_ub": [[1, 2]]}, "b_ub has shape"),
        ({"b_eq": [1]}, "b_eq has shape"),
        ({"A_eq": [[1, 2]], "b_eq": [np.nan]}, r"b_eq\[0\] is NaN"),
        ({"bounds": [(0, 1)] * 3}, "bounds has shape"),
        ({"method": "magic"}, "method is 'magic'"),
        ({"integrality": [0, 2]}, "semi-continuous"),
    ],
)
def test_bad_input_is_named(given, complaint):
    with pytest.raises(distlp.InputError, match=complaint):
        distlp.linprog([1, 1], **given)


@pytest.mark.parametrize(
    "given",
    [
        {"A_ub": [[0, 1], [0, -1]], "b_ub": [1, -1.001]},
        {"bounds": [(0, 1), (np.inf, None)]},
        {"bounds": (0, 1), "options": {"presolve": 0, "maxiter": None}},
    ],
)
@pytest.mark.filterwarnings("ignore:Option")
def test_odd_input_gets_scipys_status(given):
    assert distlp.linprog([-1, 0], **given).status == scipy.optimize.linprog([-1, 0], **given).status
