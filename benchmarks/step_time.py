"""Time per step beside OR-Tools PDLP, on a folder of MPS files and on a transport problem.

Both solvers get all lines, a diagonal metric, the same threads and the same step limit.
Their checks and restarts are timed too; reading and the first scaling are not.

python -m benchmarks.step_time FOLDER
"""

import argparse
import sys
import tempfile
from pathlib import Path

import distlp
from benchmarks import harness
from benchmarks.harness import geometric_mean, models_in, print_row
from benchmarks.peers import run_solver

UNREACHED = 1e-12


def compare(name: str, problem: distlp.Problem, steps: int, threads: int, python: str) -> float:
    checks: list[distlp.Progress] = []
    distlp.solve(
        problem,
        tol=UNREACHED,
        iteration_limit=steps,
        threads=threads,
        device="cpu",
        metric="diagonal",
        working_set="off",
        presolve="off",
        callback=checks.append,
    )
    ours = (checks[-1].seconds - checks[0].seconds) / checks[-1].iterations
    peer = run_solver("ortools-pdlp", problem, python, threads=threads, steps=steps, tol=UNREACHED)
    theirs = peer["stepping_seconds"] / peer["steps"]
    print_row(name, problem.nnz, 1e3 * ours, 1e3 * theirs, theirs / ours)
    return theirs / ours


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--steps", type=int, default=1000)
    parser.add_argument("--ortools-python", default=sys.executable)
    arguments = parser.parse_args()
    settings = arguments.threads, arguments.ortools_python
    print_row("LP", "nonzeros", "distlp ms", "OR-Tools ms", "ratio")
    models = models_in(arguments.folder).items()
    ratios = [compare(name, distlp.read(path), arguments.steps, *settings) for name, path in models]
    if ratios:
        print_row(f"geometric mean of {len(ratios)}", "", "", "", geometric_mean(ratios))
    with tempfile.TemporaryDirectory() as folder:
        harness.distlp("generate", "ot", folder, "--sources", 1500, "--targets", 1500, "--quiet")
        compare("transport 1500 x 1500", distlp.read(folder), 200, *settings)


if __name__ == "__main__":
    main()
