"""`distlp.linprog`, which stands in for `scipy.optimize.linprog`."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from distlp.interfaces.calling import KEYWORDS, has_point, solve_with
from distlp.messages.errors import InputError
from distlp.model import checking
from distlp.model.pieces import INFINITE_BOUND, Floats
from distlp.options import METHODS, check_choice
from distlp.problem import Problem
from distlp.result import Progress, Result, Status

_SCIPY_METHODS = ("highs", "highs-ds", "highs-ipm", "simplex", "revised simplex", "interior-point")
_SCIPY_TOLERANCES = ("primal_feasibility_tolerance", "dual_feasibility_tolerance", "ipm_optimality_tolerance")
_CODES = {
    Status.OPTIMAL: 0,
    Status.ITERATION_LIMIT: 1,
    Status.TIME_LIMIT: 1,
    Status.INTERRUPTED: 1,
    Status.PRIMAL_INFEASIBLE: 2,
    Status.DUAL_INFEASIBLE: 3,
    Status.NUMERICAL_ERROR: 4,
}


def linprog(
    c: Any,
    A_ub: Any = None,
    b_ub: Any = None,
    A_eq: Any = None,
    b_eq: Any = None,
    bounds: Any = (0, None),
    method: str = "highs",
    callback: Callable[[Any], object] | None = None,
    options: Mapping[str, Any] | None = None,
    x0: Any = None,
    integrality: Any = None,
) -> Any:
    """Minimise `c @ x` with `A_ub @ x <= b_ub`, `A_eq @ x == b_eq` and `bounds`, as SciPy's `linprog` does.

    Any of SciPy's methods means distlp's default. `options` takes the keywords of `distlp.solve`, such as `tol`,
    and SciPy's `maxiter`, `disp`, `presolve` and tolerances. `callback` gets `nit` and `fun`, but no vectors.
    Returns SciPy's `OptimizeResult`, with distlp's own `Result` as `distlp`.
    """
    from scipy.optimize import OptimizeResult
    from scipy.sparse import vstack

    cost = np.atleast_1d(checking.numbers("c", c).squeeze())
    (A_ub, b_ub), (A_eq, b_eq) = _rows("ub", A_ub, b_ub, cost.size), _rows("eq", A_eq, b_eq, cost.size)
    row_bounds = np.append(np.full(b_ub.size, -np.inf), b_eq), np.append(b_ub, b_eq)
    problem = Problem(cost, vstack([A_ub, A_eq], "csr"), *row_bounds, *_column_bounds(bounds, cost.size))
    if np.any(integrality):
        if np.any(np.asarray(integrality) > 1):
            raise InputError("integrality has semi-continuous variables, which no LP can express; use a MIP solver")
        _warn("distlp solves the LP relaxation, and ignores `integrality`.")

    def tell(progress: Progress) -> object:
        state = {"nit": progress.iterations, "fun": progress.objective, "phase": 1, "status": 0, "message": ""}
        return callback and callback(OptimizeResult(state, success=False, complete=False))

    keywords = {"warm_start": x0, "callback": tell, **_keywords(method, options or {})}
    verbose = bool(keywords.pop("disp", False))
    return _as_scipy(solve_with(problem, keywords, verbose=verbose), problem, b_ub.size)


def _rows(kind: str, A: Any, b: Any, cols: int) -> tuple[Any, Floats]:
    matrix = checking.matrix(f"A_{kind}", [] if A is None else A, cols)
    if matrix.shape[1] != cols:
        raise InputError(f"A_{kind} has {matrix.shape[1]} columns and c has {cols} costs; give one column each")
    vector, measure = np.atleast_1d(checking.numbers(f"b_{kind}", [] if b is None else b)), (f"A_{kind}", "rows")
    check = checking.bound if kind == "ub" else checking.finite
    return matrix, check(f"b_{kind}", vector, matrix.shape[0], measure)


def _column_bounds(bounds: Any, cols: int) -> tuple[Any, Any]:
    if hasattr(bounds, "lb"):  # scipy.optimize.Bounds
        bounds = np.column_stack([bounds.lb, bounds.ub])
    pairs = checking.numbers("bounds", [] if bounds is None else bounds)  # None becomes NaN
    if pairs.size == 0:
        return 0.0, np.inf
    if pairs.size != 2 and pairs.shape != (cols, 2):
        raise InputError(
            f"bounds has shape {pairs.shape}; give one (lower, upper) pair, or one for each of {cols} costs"
        )
    pairs = pairs.reshape(-1, 2)
    lower, upper = np.where(np.isnan(pairs), [-np.inf, np.inf], pairs).T
    unmet = (lower >= INFINITE_BOUND) | (upper <= -INFINITE_BOUND)  # infeasible to SciPy, so make them cross
    return np.where(unmet, 1.0, lower).squeeze(), np.where(unmet, 0.0, upper).squeeze()


def _keywords(method: str, given: Mapping[str, Any]) -> dict[str, Any]:
    options = {name: value for name, value in given.items() if value is not None}
    check_choice("method", method := str(method).lower(), (*METHODS, *_SCIPY_METHODS))
    if method in METHODS:
        options.setdefault("method", method)
    if "maxiter" in options:
        options.setdefault("iteration_limit", options.pop("maxiter"))
    if isinstance(options.get("presolve"), int | np.bool_):
        options["presolve"] = "auto" if options["presolve"] else "off"
    if tolerances := [options.pop(name) for name in _SCIPY_TOLERANCES if name in options]:
        options.setdefault("tol", min(tolerances))
    if unknown := sorted(options.keys() - KEYWORDS - {"disp"}):
        _warn(f"Unknown solver options: {', '.join(unknown)}", depth=1)
    return {name: value for name, value in options.items() if name not in unknown}


def _warn(message: str, depth: int = 0) -> None:
    from scipy.optimize import OptimizeWarning

    warnings.warn(message, OptimizeWarning, stacklevel=3 + depth)


def _as_scipy(result: Result, problem: Problem, inequalities: int) -> Any:
    from scipy.optimize import OptimizeResult

    x, sides = None, dict.fromkeys(("ineqlin", "eqlin", "lower", "upper"), (None, None))
    if has_point(result):
        x, lower, upper = result.x, problem.col_lower, problem.col_upper
        residuals, marginals = (np.split(v, [inequalities]) for v in (problem.row_upper - result.activities, result.y))
        found: list[Any] = [
            *zip(residuals, marginals, strict=True),
            (x - lower, np.where(np.isfinite(lower), np.maximum(result.reduced_costs, 0.0), 0.0)),
            (upper - x, np.where(np.isfinite(upper), np.minimum(result.reduced_costs, 0.0), 0.0)),
        ]
        sides = dict(zip(sides, found, strict=True))
    return OptimizeResult(
        x=x,
        fun=None if x is None else result.objective,
        slack=sides["ineqlin"][0],
        con=sides["eqlin"][0],
        success=result.status is Status.OPTIMAL,
        status=_CODES[result.status],
        message=f"{result.status}: {result.message}",
        nit=result.iterations,
        crossover_nit=0,
        distlp=result,
        **{name: OptimizeResult(residual=pair[0], marginals=pair[1]) for name, pair in sides.items()},
    )
