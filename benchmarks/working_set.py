"""The working set and shrinking against steps on all lines, on a folder of LPs; and transport beside OR-Tools and POT.

python -m benchmarks.working_set FOLDER
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
import ot

import distlp
from benchmarks import harness
from benchmarks.harness import geometric_mean, models_in, print_row
from benchmarks.peers import run_solver


def seconds(result: distlp.Result) -> str:
    return f"{'' if result.status == 'optimal' else 'over '}{result.solve_seconds:.2f}"


def compare(name: str, problem: distlp.Problem, limit: float) -> float:
    with_set, without = (distlp.solve(problem, working_set=each, time_limit=limit) for each in ("auto", "off"))
    ratio = without.solve_seconds / with_set.solve_seconds
    print_row(name, with_set.pricing_passes, seconds(with_set), seconds(without), ratio)
    return ratio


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
    parser.add_argument("--ortools-python", default=sys.executable)
    arguments = parser.parse_args()
    print_row("LP", "passes", "moving lines, s", "all lines, s", "ratio")
    distlp.solve(distlp.Problem(np.ones(9), np.ones((1, 9)), 1), working_set="on")  # loads the kernels
    models = models_in(arguments.folder).items()
    ratios = [compare(name, distlp.read(path), arguments.time_limit) for name, path in models]
    print_row(f"geometric mean of {len(ratios)}", "", "", "", geometric_mean(ratios))
    print_row("", "distlp, s", "distance from POT's optimum", "OR-Tools, s", "ratio")
    for cost in ("sqeuclidean", "l1", "random"):
        transport(cost, 1000, arguments.ortools_python if cost == "sqeuclidean" else None, 3 * arguments.time_limit)


if __name__ == "__main__":
    main()
