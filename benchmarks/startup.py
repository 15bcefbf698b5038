"""A whole `distlp solve` of a small file: the first run, which compiles, and the median of later ones.

python -m benchmarks.startup FILE
"""

import os
import statistics
import subprocess
import sys
import tempfile
import timeit
from functools import partial

from benchmarks.harness import distlp, print_row


def main() -> None:
    with tempfile.TemporaryDirectory() as cache:
        os.environ["NUMBA_CACHE_DIR"] = cache
        first, *warm = (distlp("solve", sys.argv[1], "--quiet").seconds for _ in range(6))
    print_row("first run, s", first, "warm, s", statistics.median(warm))
    for words in (["-c", "import distlp"], ["-m", "distlp", "--help"]):
        run = partial(subprocess.run, [sys.executable, *words], check=True, stdout=subprocess.DEVNULL)
        print_row(" ".join(words), statistics.median(timeit.repeat(run, number=1, repeat=5)))


if __name__ == "__main__":
    main()
