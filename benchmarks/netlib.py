"""How many small LPs reach each tolerance within a step limit, each answer confirmed by `distlp verify`.

python -m benchmarks.netlib FOLDER
"""

import argparse
import tempfile
from pathlib import Path

from click.testing import CliRunner

import distlp
from benchmarks.harness import geometric_mean, models_in, print_row
from distlp.cli.main import distlp as command


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--most-nonzeros", type=int, default=30_000)
    parser.add_argument("--steps", type=int, default=200_000)
    parser.add_argument("--tol", type=float, nargs="+", default=[1e-4, 1e-8])
    parser.add_argument("--method", default="halpern")
    arguments = parser.parse_args()
    options = {"iteration_limit": arguments.steps, "method": arguments.method, "threads": 1}
    models = {
        name: path
        for name, path in models_in(arguments.folder).items()
        if distlp.read(path).nnz <= arguments.most_nonzeros
    }
    print_row("tolerance", "verified optimal", "steps, geometric mean", "seconds in all", "unsolved")
    for tol in arguments.tol:
        results, unsolved = [], []
        for name, path in models.items():
            with tempfile.TemporaryDirectory() as out:
                results.append(distlp.solve(path, tol=tol, out=out, **options))
                status = results[-1].status
                if status == "optimal" and CliRunner().invoke(command, ["verify", str(path), out]).exit_code:
                    raise SystemExit(f"{name}: called optimal, but verify disagrees")
            if status != "optimal":
                unsolved.append(name if status == "iteration_limit" else f"{name} ({status})")
        steps = round(geometric_mean(max(result.iterations, 1) for result in results))
        seconds = round(sum(result.solve_seconds for result in results))
        print_row(tol, f"{len(models) - len(unsolved)} of {len(models)}", steps, seconds, ", ".join(unsolved))


if __name__ == "__main__":
    main()
