"""Steps and CPU seconds with default settings on one thread, in turn with a checkout of another release.

git worktree add ../released 89207b5
python -m benchmarks.releases FOLDER ../released --skip irish-electricity
"""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path

from benchmarks.harness import geometric_mean, models_in, print_row

# Each side stays up, so that importing and compiling are not timed.
SOLVER = """
import json, sys, time, distlp
for working_set in "on", "off":
    distlp.solve(distlp.Problem([1.0], [[1.0]], 1.0), working_set=working_set, threads=1)
for path in sys.stdin:
    problem, began = distlp.read(path.strip()), time.process_time()
    result = distlp.solve(problem, threads=1, iteration_limit=200_000)
    print(json.dumps([result.status, result.iterations, time.process_time() - began]), flush=True)
"""


def start(checkout: Path) -> subprocess.Popen:
    environment = {**os.environ, "PYTHONPATH": str(checkout.resolve())}
    command = [sys.executable, "-P", "-c", SOLVER]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=environment)


def solve(side: subprocess.Popen, path: Path) -> list:
    print(path, file=side.stdin, flush=True)
    return json.loads(side.stdout.readline())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("checkout", type=Path)
    parser.add_argument("--skip", nargs="+", default=[])
    arguments, ratios = parser.parse_args(), []
    print_row("LP", "status", "steps", "CPU s", "the other's status", "steps", "CPU s")
    with start(Path(__file__).parents[1]) as ours, start(arguments.checkout) as theirs:
        for name, path in models_in(arguments.folder).items():
            if name not in arguments.skip:
                here, there = solve(ours, path), solve(theirs, path)
                print_row(name, *here, *there)
                ratios.append((max(here[1], 1) / max(there[1], 1), here[2] / there[2]))
    print_row("ratios of steps and of CPU seconds", *map(geometric_mean, zip(*ratios, strict=True)))


if __name__ == "__main__":
    main()
