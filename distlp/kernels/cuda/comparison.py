"""Every operation of the CUDA backend against the CPU backend's result, on a random tile."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from distlp.kernels.cuda.backend import CudaBackend
from distlp.kernels.cuda.kernels import BLOCK_THREADS, MOST_BLOCKS, RUN
from distlp.kernels.interface import Backend, Operands, Product, StepSizes, TileShape
from distlp.model.axis import Axis
from distlp.model.pieces import Floats

TOLERANCE = 1e-10
"""Sums are taken in another order, and the GPU fuses multiplications with additions."""
BRIEF = 3 * RUN + 5, 2 * RUN + 9
THOROUGH = BLOCK_THREADS * MOST_BLOCKS + 1001, 3 * RUN + 9
"""Major and minor lines. The second has more of them than a launch has threads."""

_SIZES, _AGE = StepSizes(0.7, 1.3), 3


@dataclass(frozen=True)
class Sample:
    shape: TileShape
    lines: Any
    major: Operands
    minor: Operands

    @classmethod
    def random(cls, axis: Axis, major_lines: int, minor_lines: int) -> "Sample":
        """Short lines, empty ones, and a full one in each direction. Columns have some data as constants."""
        from scipy.sparse import coo_array

        rng, count = np.random.default_rng(int(axis)), 2 * major_lines
        line = [rng.integers(major_lines, size=count), np.arange(0, major_lines, 2), np.full(minor_lines, 1)]
        across = [rng.integers(minor_lines, size=count), np.full(line[1].size, 1), np.arange(minor_lines)]
        positions = np.concatenate(line).astype(np.int32), np.concatenate(across).astype(np.int32)
        lines = coo_array((rng.normal(size=positions[0].size), positions), (major_lines, minor_lines)).tocsr()
        major, minor = _random_vectors(rng, major_lines), _random_vectors(rng, minor_lines)
        if axis is Axis.COLS:
            major = major._replace(lower=np.array([-0.5]), preconditioner=np.array([0.9]))
            minor = minor._replace(cost=np.zeros(1), upper=np.array([0.5]))
        return cls(TileShape(axis, major_lines, minor_lines, lines.nnz, 1), lines, major, minor)


def _random_vectors(rng: np.random.Generator, lines: int) -> Operands:
    widths = np.where(rng.random((2, lines)) < 0.3, np.inf, rng.random((2, lines)))
    cost, *state = rng.normal(size=(5, lines))
    return Operands(cost, -widths[0], widths[1], 0.5 + rng.random(lines), *state)


def outcomes(backend: Backend, sample: Sample) -> Iterator[tuple[str, list[Floats]]]:
    """What each operation leaves behind. Each starts from the sample, so a fault shows where it is."""
    matrix = backend.mount([backend.to_device(array) for array in backend.pack(sample.lines.copy())])

    def fresh() -> list[Operands]:
        return [Operands(*(backend.to_device(v.copy()) for v in side)) for side in (sample.major, sample.minor)]

    def read(*vectors: Any) -> list[Floats]:
        return [backend.to_host(vector).copy() for vector in vectors]

    def half_step(axis: Axis) -> str:
        return "primal step" if axis is Axis.COLS else "dual step"

    for kind in Product:
        major, minor = fresh()
        major.product.fill(np.nan)  # a streamed panel's holds anything, so it must not even be multiplied by zero
        backend.matvec(matrix, minor.iterate, major.product, kind, major.anchor)
        backend.rmatvec(
            matrix, major.iterate, minor.preconditioner, kind, minor.anchor
        )  # a maximum starts from positive numbers
        backend.reduce_threads(minor.preconditioner, kind)
        yield f"{kind.name.lower().replace('_', ' ')} product", read(major.product, minor.preconditioner)

    axis = sample.shape.major
    for is_multiplied in (False, True):
        major, minor = fresh()
        backend.sweep(matrix, major, minor, _SIZES, _AGE, is_multiplied=is_multiplied)
        backend.reduce_threads(minor.product, Product.PLAIN)
        yield half_step(axis), read(major.iterate, minor.product)
    major, minor = fresh()
    backend.update_minor(minor, _SIZES, _AGE)
    yield half_step(axis.other), read(minor.iterate, minor.candidate, minor.product)

    for side, own in enumerate((axis, axis.other)):
        vectors = fresh()[side]
        first_owned = vectors.iterate.size // 3
        backend.measure(own, vectors, first_owned)
        yield "measure", list(backend.take_sums()[:, None])
        backend.propose(own, vectors, _SIZES, first_owned)
        yield "propose", [*backend.take_sums()[:, None], *read(vectors.candidate, vectors.product)]


def compare(size: tuple[int, int]) -> tuple[dict[str, float], str | None]:
    """By operation, the largest difference relative to the size of the result; and the fault, if there is one."""
    try:
        worst = _differences(size)
    except Exception as error:  # a failed compilation has no more useful base class
        return {}, f"the kernels do not run ({type(error).__name__}: {error})"
    wrong = [name for name, difference in worst.items() if difference > TOLERANCE]
    return worst, f"the GPU's results differ from the CPU's in {', '.join(wrong)}" if wrong else None


def _differences(size: tuple[int, int]) -> dict[str, float]:
    from distlp.kernels.cpu.backend import CpuBackend

    worst: dict[str, float] = {}
    for axis in Axis:
        sample = Sample.random(axis, *size)
        cpu, cuda = CpuBackend(sample.shape, 1), CudaBackend(sample.shape)
        for (name, expected), (_, found) in zip(outcomes(cpu, sample), outcomes(cuda, sample), strict=True):
            worst[name] = max(worst.get(name, 0.0), *map(_difference, expected, found))
    return worst


def _difference(expected: Floats, found: Floats) -> float:
    difference = float(np.abs(found - expected).max() / (1.0 + np.abs(expected).max()))
    return np.inf if np.isnan(difference) else difference
