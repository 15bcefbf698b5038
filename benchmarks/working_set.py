"""The working set against all columns on a folder of LPs, and against OR-Tools PDLP and POT on transport.

`--mirror` tries lazy rows instead: the working set on the duals of the folder's tall LPs.

python -m benchmarks.working_set FOLDER
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
import ot
import scipy.sparse as sp

import distlp
from benchmarks import harness
from benchmarks.harness import models_in, print_row
from benchmarks.peers import run_solver


def seconds(result: distlp.Result) -> str:
    return f"{'' if result.status == 'optimal' else 'over '}{result.solve_seconds:.2f}"


def compare(name: str, problem: distlp.Problem, switch: str, limit: float) -> None:
    with_set, without = (distlp.solve(problem, working_set=each, time_limit=limit) for each in (switch, "off"))
    ratio = without.solve_seconds / with_set.solve_seconds
    print_row(name, with_set.pricing_passes, seconds(with_set), seconds(without), ratio)


def dual_of(lp: distlp.Problem) -> distlp.Problem:
    """Of a minimisation: a column for each finite bound, of a row or of a column."""
    transposed, identity = lp.A.T.tocsc(), sp.eye_array(lp.shape[1], format="csc")
    sides = [
        (transposed, lp.row_lower),
        (-transposed, -lp.row_upper),
        (identity, lp.col_lower),
        (-identity, -lp.col_upper),
    ]
    A = sp.hstack([matrix[:, np.isfinite(bound)] for matrix, bound in sides])
    return distlp.Problem(np.concatenate([bound[np.isfinite(bound)] for _, bound in sides]), A, lp.c, lp.c, sense="max")


def transport(cost: str, side: int, python: str | None, limit: float) -> None:
    with tempfile.TemporaryDirectory() as folder:
        harness.distlp("generate", "ot", folder, "--sources", side, "--targets", side, "--cost", cost, "--quiet")
        problem = distlp.read(folder)
        result, masses = distlp.solve(problem, threads=2), problem.row_lower.copy()  # this loads all of it
    exact = ot.emd2(masses[:side], masses[side:], problem.c.reshape(side, side).copy(), numItermax=10**8)
    cells = [f"transport, {cost}", seconds(result), f"{abs(result.objective / exact - 1):.1e}"]
    if python:
        peer = run_solver("ortools-pdlp", problem, python, threads=2, tol=1e-4, seconds=limit)
        over = "" if peer["claimed"] else "over "
        cells += [f"{over}{peer['seconds']:.1f}", f"{over}{peer['seconds'] / result.solve_seconds:.0f}"]
    print_row(*cells)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--time-limit", type=float, default=20)
    parser.add_argument("--mirror", action="store_true")
    parser.add_argument("--ortools-python", default=sys.executable)
    arguments = parser.parse_args()
    print_row("LP", "passes", "working set, s", "all columns, s", "ratio")
    distlp.solve(distlp.Problem(np.ones(9), np.ones((1, 9)), 1), working_set="on")  # loads the kernels
    alike = 0
    for name, path in models_in(arguments.folder).items():
        problem = distlp.read(path)
        if arguments.mirror and problem.shape[0] > 5 * problem.shape[1]:
            compare(f"dual of {name}", dual_of(problem), "on", arguments.time_limit)
        elif not arguments.mirror and distlp.solve(problem, time_limit=0).pricing_passes:
            compare(name, problem, "auto", arguments.time_limit)
        else:
            alike += 1
    if not arguments.mirror:
        print(f"On the other {alike} LPs, auto uses all columns and so runs the same code as off.")
        print_row("", "distlp, s", "distance from POT's optimum", "OR-Tools, s", "ratio")
        for cost in ("sqeuclidean", "l1", "random"):
            transport(cost, 1000, arguments.ortools_python if cost == "sqeuclidean" else None, 3 * arguments.time_limit)


if __name__ == "__main__":
    main()
