"""The CPU's sparse format holds the matrix, with each block's lines in order of length."""

import numpy as np
import pytest
import scipy.sparse as sp

from distlp.kernels.cpu.backend import CpuBackend
from distlp.kernels.cpu.lines import pack_lines
from distlp.kernels.cpu.pricing import copy_lines
from distlp.kernels.interface import TileShape
from distlp.model.axis import Axis


@pytest.mark.parametrize("values", ["equal", "narrow", "wide", "wide but for a sample"])
@pytest.mark.parametrize("longest", [0, 3, 600])
def test_packed_lines_are_the_given_ones(values, longest):
    rng = np.random.default_rng(longest)
    lengths = rng.integers(longest + 1, size=2500 if longest < 9 else 90)
    A = sp.csr_array(np.arange(700) < lengths[:, None], dtype=float)
    A.data *= {"equal": 0.1, "wide": rng.random(A.nnz)}.get(values, rng.integers(1, 9, A.nnz))
    if values == "wide but for a sample":
        A.data[1:2] = 0.1
    lines = pack_lines(A.copy(), 2)
    found, indices, entries = copy_lines(lines, np.arange(lengths.size))
    assert (found.tolist(), indices.tolist(), entries.tolist()) == (
        lengths.tolist(),
        A.indices.tolist(),
        A.data.tolist(),
    )
    assert (lines.narrow.size > 0) == (values == "narrow" and longest > 0)
    for first, last in zip(lines.blocks[:-1], lines.blocks[1:], strict=True):
        assert (np.diff(lines.runs[first:last, 2].astype(int)) > 0).all()


def test_chunks_are_the_same_on_any_number_of_threads():
    shape, length = TileShape(Axis.ROWS, 10**6, 1, 10**6, 1), 300_001
    one, three = (CpuBackend(shape, threads) for threads in (1, 3))
    chunks = one.in_chunks(lambda span: span, length)
    assert np.concatenate([np.arange(length)[span] for span in chunks]).tolist() == list(range(length))
    assert three.in_chunks(lambda span: (span, np.ones(1)[0] / 0), length) == [(span, np.inf) for span in chunks]
    three.close()
