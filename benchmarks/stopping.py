"""How late a time limit is met in each phase of a large solve, and what checkpoints cost at the default interval.

python -m benchmarks.stopping --nnz 1e8
"""

import argparse
import json
import tempfile
from pathlib import Path

from benchmarks.harness import MB, distlp, print_row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nnz", default="1e8")
    parser.add_argument("--limits", type=float, nargs="*", default=[5, 7, 9, 11, 14, 18])
    parser.add_argument("--seconds", type=float, default=315, help="Of the run with checkpoints; 0 for none.")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        lp, out, saved = (Path(folder, name) for name in ("lp", "out", "saved"))
        distlp("generate", "mcf", lp, "--nnz", arguments.nnz, "--quiet")
        endless = "solve", lp, "--tol", 1e-14, "--quiet", "--json"
        print_row("time limit", "steps", "seconds late, by the command's wall time")
        for limit in arguments.limits:
            stopped = distlp(*endless, "--time-limit", limit, expect=[4])
            print_row(
                limit, stopped.json["iterations"] if stopped.json["workers"] else "loading", stopped.seconds - limit
            )
        if arguments.seconds:
            result = distlp(
                *endless, "--time-limit", arguments.seconds, "--checkpoint", saved, "--out", out, expect=[4]
            ).json
            seconds = json.loads((out / "history/history.json").read_text())["phases"]["checkpoints"]
            newest = max(saved.iterdir())
            size = sum(file.stat().st_size for file in newest.rglob("*.parquet"))
            print_row(
                "checkpoints, that at the stop included", "MB each", "seconds in all", "share of the run", "loading, s"
            )
            share = f"{seconds / result['total_seconds']:.1%}"
            print_row(int(newest.name.split("-")[1]), round(size / MB), seconds, share, result["load_seconds"])


if __name__ == "__main__":
    main()
