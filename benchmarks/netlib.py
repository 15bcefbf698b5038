"""How many small LPs reach a tolerance within a step limit, as they are and in other units.

Each answer is confirmed by `distlp verify`, and compared with the optimum of HiGHS's simplex method.

python -m benchmarks.netlib FOLDER
python -m benchmarks.netlib FOLDER --tol 1e-8 --units "as given"
"""

import argparse
import tempfile
import zlib
from pathlib import Path

import highspy
import numpy as np
import scipy.sparse as sp

import distlp
from benchmarks.harness import geometric_mean, models_in, print_row
from distlp.problem import source_of
from distlp.storage.stores.location import Location
from distlp.verification.verdict import verify

UNITS = {
    "as given": {},
    "costs x 1e-6": {"costs": 1e-6},
    "costs x 1e6": {"costs": 1e6},
    "bounds x 1e-6": {"bounds": 1e-6},
    "bounds x 1e6": {"bounds": 1e6},
    "each line x 1e-3 to 1e3": {"widest": 3},
    "each line x 1e-6 to 1e6": {"widest": 6},
    "each line x 1e-9 to 1e9": {"widest": 9},
}


def in_units(
    lp: distlp.Problem, seed: int, costs: float = 1, bounds: float = 1, widest: int = 0
) -> tuple[distlp.Problem, float]:
    """The same LP, and the factor by which its optimum has grown."""
    rng = np.random.default_rng(seed)
    rows, cols = (10.0 ** rng.integers(-widest, widest + 1, count) for count in lp.shape)
    limits = lp.row_lower * rows, lp.row_upper * rows, lp.col_lower / cols, lp.col_upper / cols
    A, offset = sp.diags_array(rows) @ lp.A @ sp.diags_array(cols), lp.offset * costs * bounds
    scaled = distlp.Problem(costs * lp.c * cols, A, *(bounds * each for each in limits), sense=lp.sense, offset=offset)
    return scaled, costs * bounds


def simplex_optimum(path: Path) -> float:
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.readModel(str(path))
    highs.run()
    return highs.getObjectiveValue()


def verified(name: str, lp: distlp.Problem, **options: object) -> distlp.Result:
    with tempfile.TemporaryDirectory() as out:
        result = distlp.solve(lp, out=out, **options)
        if result.status == "optimal" and (faults := verify(source_of(lp), Location.of(out)).faults):
            raise SystemExit(f"{name}: called optimal, but verify finds that {faults[0]}")
    return result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--most-nonzeros", type=int, default=30_000)
    parser.add_argument("--steps", type=int, default=200_000)
    parser.add_argument("--tol", type=float, default=1e-4)
    parser.add_argument("--units", nargs="+", choices=UNITS, default=list(UNITS))
    parser.add_argument("--method", default="halpern")
    parser.add_argument("--presolve", default="auto")
    arguments = parser.parse_args()
    options = {"tol": arguments.tol, "iteration_limit": arguments.steps, "method": arguments.method, "threads": 1}
    options["presolve"] = arguments.presolve
    models = {
        name: (lp, simplex_optimum(path))
        for name, path in models_in(arguments.folder).items()
        if (lp := distlp.read(path)).nnz <= arguments.most_nonzeros
    }
    print_row(
        "units", "verified optimal", "steps, geometric mean", "most", "largest error", "underestimates", "unsolved"
    )
    for units in arguments.units:
        steps, errors, underestimates, unsolved = [], [], 0, []
        for name, (given, optimum) in models.items():
            lp, factor = in_units(given, zlib.crc32(name.encode()), **UNITS[units])
            result = verified(name, lp, **options)
            steps.append(max(result.iterations, 1))
            if result.status == "optimal":
                errors.append((abs(result.objective / factor / optimum - 1), name))
                underestimates += abs(result.objective - optimum * factor) > result.objective_error
            else:
                unsolved.append(f"{name} ({result.status})")
        solved, worst = f"{len(errors)} of {len(models)}", "{:.1e}, {}".format(*max(errors))
        print_row(units, solved, round(geometric_mean(steps)), max(steps), worst, underestimates, ", ".join(unsolved))


if __name__ == "__main__":
    main()
