"""Reading the largest MPS files of a folder beside highspy: the best of three runs each, compressed and plain.

python -m benchmarks.reading FOLDER
"""

import argparse
import gzip
import tempfile
import timeit
from pathlib import Path

import highspy

import distlp
from benchmarks.harness import MB, print_row


def with_highs(path: Path) -> int:
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.readModel(str(path))
    return highs.getNumNz()


def compare(path: Path) -> None:
    if with_highs(path) != distlp.read(path).nnz:
        raise SystemExit(f"{path}: the readers disagree")
    ours, theirs = (min(timeit.repeat(lambda f=f: f(path), number=1, repeat=3)) for f in (distlp.read, with_highs))
    print_row(path.name, path.stat().st_size / MB, ours, theirs, theirs / ours)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--files", type=int, default=5)
    arguments = parser.parse_args()
    print_row("file", "MB", "distlp, s", "highspy, s", "ratio")
    for path in sorted(arguments.folder.glob("*.mps.gz"), key=lambda path: -path.stat().st_size)[: arguments.files]:
        compare(path)
        with tempfile.TemporaryDirectory() as folder:
            (plain := Path(folder, path.stem)).write_bytes(gzip.decompress(path.read_bytes()))
            compare(plain)


if __name__ == "__main__":
    main()
