"""A cached kernel must not outlive anything that was compiled into it."""

import shutil
from pathlib import Path

import pytest

from distlp import jit


@pytest.mark.parametrize(
    ("changed", "matters"),
    [
        ("backends/cpu/checks.py", True),
        ("backends/cpu/prefetching.py", True),  # a helper's helper
        ("backends/interface.py", True),  # the numbers of the sums
        ("cli/main.py", False),
    ],
)
def test_the_cache_key_covers_all_that_a_kernel_imports(tmp_path, monkeypatch, changed, matters):
    package = shutil.copytree(Path(jit.__file__).parent, tmp_path / "distlp", ignore=lambda *_: ["__pycache__"])
    monkeypatch.setattr(jit, "__file__", str(package / "jit.py"))
    digest, kernel = jit._digest.__wrapped__, package / "backends/cpu/checks.py"
    before = digest(kernel)
    with (package / changed).open("a") as file:
        file.write("CHANGED = 1\n")
    assert (digest(kernel) != before) is matters
