"""`distlp.transport` beside POT: wall time and peak memory of each solver, in a process of its own.

python -m benchmarks.transport 1e4 --seeds 3 --solvers distlp emd2 emd2_lazy sinkhorn
python -m benchmarks.transport 1e5 --memory-limit 2GB
python -m benchmarks.transport 1e5 --axes 50 --clouds clusters

The clock runs from the points being in memory to the answer, so it includes POT's matrix of costs.
"""

import argparse
import multiprocessing
import time
from itertools import product
from typing import Any

import numpy as np

import distlp
from benchmarks.harness import MB, high_water_mark, print_row

CLOUDS = ("clusters", "uniform", "weighted")
_REGULARISATION = 1e-3
"""Sinkhorn's, as a fraction of the largest cost. With less, its kernel underflows."""


def clouds(kind: str, count: int, axes: int, seed: int = 1) -> tuple[np.ndarray, ...]:
    """Clusters lie apart, and the others on one cube. There the optimum is tiny beside most costs, which is harder."""
    rng = np.random.default_rng(seed)
    if kind == "clusters":
        x, y = (
            rng.random((4, axes))[rng.integers(4, size=count)] + 0.08 * rng.normal(size=(count, axes)) for _ in "xy"
        )
    else:
        x, y = rng.random((2, count, axes))
    a, b = rng.uniform(0.5, 1.5, (2, count)) if kind == "weighted" else np.ones((2, count))
    return x, y, a / a.sum(), b / b.sum()


def run(solver: str, kind: str, seed: int, arguments: argparse.Namespace) -> tuple[float, float, str, int]:
    x, y, a, b = clouds(kind, arguments.points, arguments.axes, seed)
    if solver == "distlp":
        distlp.transport(*clouds(kind, 1000, arguments.axes))  # it loads the kernels, as POT's import loads its own
        began = time.perf_counter()
        moved = distlp.transport(x, y, a, b, time_limit=arguments.seconds, memory_limit=arguments.memory_limit)
        cost, remark = (
            moved.objective,
            f"{moved.result.status}, gap {moved.result.gap:.0e}, {moved.result.iterations} steps",
        )
    else:
        import ot

        began, remark = time.perf_counter(), ""
        if solver == "emd2_lazy":
            cost = ot.lp.emd2_lazy(x, y, a, b, numItermax=2**62, return_matrix=False)
        elif solver == "emd2":
            cost = ot.emd2(a, b, ot.dist(x, y), numItermax=2**62)
        else:
            costs = ot.dist(x, y)
            cost = ot.sinkhorn2(
                a, b, costs, _REGULARISATION * costs.max(), stopThr=1e-4 * np.linalg.norm(b), warn=False
            )
    return time.perf_counter() - began, float(cost), remark, high_water_mark()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("points", type=lambda text: int(float(text)), help="In each cloud.")
    parser.add_argument("--axes", type=int, default=2)
    parser.add_argument("--clouds", nargs="+", choices=CLOUDS, default=CLOUDS)
    parser.add_argument("--solvers", nargs="+", choices=("distlp", "emd2", "emd2_lazy", "sinkhorn"), default=["distlp"])
    parser.add_argument("--seeds", type=int, default=1, help="So many clouds of each kind.")
    parser.add_argument("--seconds", type=float, default=1800.0)
    parser.add_argument("--memory-limit")
    arguments = parser.parse_args()
    print_row("clouds", "seed", "solver", "seconds", "peak MB", "cost", "")
    for kind, seed in product(arguments.clouds, range(1, arguments.seeds + 1)):
        for solver in arguments.solvers:
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                answer: Any = pool.apply_async(run, (solver, kind, seed, arguments))
                try:
                    seconds, cost, remark, peak = answer.get(1.1 * arguments.seconds + 60)
                except multiprocessing.TimeoutError:
                    print_row(kind, seed, solver, "-", "", "", "no answer in time")
                else:
                    print_row(kind, seed, solver, f"{seconds:.1f}", round(peak / MB), f"{cost:.7g}", remark)


if __name__ == "__main__":
    main()
