"""Reading LP files of about 100 MB beside highspy, each in a process of its own: the best of three runs.

python -m benchmarks.reading_lp
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.harness import MB, high_water_mark, print_row

# Columns, terms in a row, the form of a name, and what comes between two terms.
SHAPES = {
    "few names": (2_000, 500, "x{}", " "),
    "many names, a term on each line": (1_000_000, 4, "x{}", "\n"),
    "long names": (200_000, 10, "flow_from_plant_to_market({})", " "),
}


def write_model(path: Path, size: float, cols: int, terms: int, name: str, gap: str) -> None:
    random = np.random.default_rng(0)
    names = [name.format(col) for col in range(cols)]

    def expression(chosen: np.ndarray) -> str:
        return gap.join(
            f"{value:+.6g} {names[col]}" for value, col in zip(random.normal(size=len(chosen)), chosen, strict=True)
        )

    with path.open("w") as file:
        file.write(f"Minimize\n cost: {expression(np.arange(cols))}\nSubject To\n")
        for row in range(sys.maxsize):
            file.write(f" c{row}: {expression(random.choice(cols, terms, replace=False))} <= 1\n")
            if row % 100 == 0 and file.tell() > size:
                break
        file.write("Bounds\n" + "".join(f" 0 <= {each} <= 10\n" for each in names[::4]) + "End\n")


def read(reader: str, path: str) -> int:
    """Returns the number of entries."""
    if reader == "highspy":
        from benchmarks.reading import with_highs

        return with_highs(Path(path))
    import distlp
    from distlp.model.pieces import Entries
    from distlp.problem import source_of

    if reader == "distlp.read":
        return distlp.read(path).nnz
    return sum(piece.value.size for piece in source_of(path).pieces() if isinstance(piece, Entries))


def measure(reader: str, path: str, tiny: str) -> None:
    read(reader, tiny)  # imports, and loads the kernels
    began, before = time.process_time(), high_water_mark()
    nnz = read(reader, path)
    print(json.dumps([time.process_time() - began, (high_water_mark() - before) / MB, nnz]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=float, default=100 * MB)
    parser.add_argument("--measure", nargs=3, help=argparse.SUPPRESS)
    if (arguments := parser.parse_args()).measure:
        measure(*arguments.measure)
        return
    print_row("file", "MB", "reader", "CPU s", "added MB", "nonzeros")
    with tempfile.TemporaryDirectory() as folder:
        write_model(tiny := Path(folder, "tiny.lp"), 0, 5, 2, "x{}", " ")
        for shape, parameters in SHAPES.items():
            write_model(path := Path(folder, "model.lp"), arguments.size, *parameters)
            for reader in ("streamed", "distlp.read", "highspy"):
                command = [sys.executable, "-m", __spec__.name, "--measure", reader, path, tiny]
                print_row(
                    shape,
                    round(path.stat().st_size / MB),
                    reader,
                    *min(json.loads(subprocess.check_output(command)) for _ in range(3)),
                )


if __name__ == "__main__":
    main()
