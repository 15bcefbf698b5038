"""`Backend` on the calling thread's current GPU and stream."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distlp.kernels.cuda import products
from distlp.kernels.cuda.kernels import BLOCK_THREADS, Kernels, blocks_for, device_faults
from distlp.kernels.cuda.products import CudaMatrix, Products
from distlp.kernels.interface import Answer, Array, Numbers, Operands, Product, StepSizes, Sum, TileShape
from distlp.model.axis import Axis
from distlp.model.pieces import Floats, spans


class CudaBackend:
    def __init__(self, shape: TileShape) -> None:
        import cupy

        self.xp: Any = cupy
        self._major = shape.major
        blocks = blocks_for(max(shape.major_lines, shape.minor_lines))
        self._kernels = Kernels(blocks)
        self._products = Products(self._kernels)
        self._partial_sums = cupy.zeros((len(Sum), blocks * BLOCK_THREADS))
        self._sums = cupy.zeros(len(Sum))

    def in_chunks(self, function: Callable[[slice], Answer], length: int) -> list[Answer]:
        return [function(span) for span in spans(length)]

    def to_device(self, array: NDArray[Any], buffer: Array | None = None) -> Array:
        if buffer is None or array.size == 0:
            copy = self.xp.empty(array.shape, array.dtype)
        else:
            copy = buffer[: array.nbytes].view(array.dtype).reshape(array.shape)
        if array.size:
            source = np.ascontiguousarray(array)
            with device_faults():
                copy.set(source)  # `asarray` would pin as much host memory again
                # `set` only queues the copy, and CUDA does not promise to have read even pageable memory by now.
                self.xp.cuda.get_current_stream().synchronize()
        return copy

    def to_host(self, vector: Array, out: Floats | None = None) -> Floats:
        with device_faults():
            return vector.get(out=out)

    def staging(self, byte_count: int) -> Array:
        return self.xp.empty(byte_count, np.uint8)

    def pack(self, lines: Any) -> list[NDArray[Any]]:
        return products.pack(lines)

    def mount(self, arrays: Sequence[Array]) -> CudaMatrix:
        return products.mount(arrays)

    def count_entries(self, matrix: CudaMatrix, major_numbers: Numbers, minor_numbers: Numbers) -> int:
        return int(self.copy_entries(matrix, major_numbers, minor_numbers, 0).nnz)

    def copy_entries(self, matrix: CudaMatrix, major_numbers: Numbers, minor_numbers: Numbers, minor_lines: int) -> Any:
        """On the host, where `pack` needs them."""
        from scipy.sparse import csr_array

        lines = matrix.lines
        on_host = csr_array(tuple(map(self.to_host, (lines.data, lines.indices, lines.indptr))), lines.shape)
        return on_host[np.flatnonzero(major_numbers >= 0)][:, np.flatnonzero(minor_numbers >= 0)]

    def matvec(self, matrix: CudaMatrix, minor: Array, out: Array, kind: Product, floors: Array | None = None) -> None:
        self._products.multiply(matrix.lines, minor, out, kind, floors, accumulates=False)

    def rmatvec(self, matrix: CudaMatrix, major: Array, out: Array, kind: Product, floors: Array | None = None) -> None:
        self._products.multiply(matrix.transposed, major, out, kind, floors, accumulates=True)

    def reduce_threads(self, out: Array, kind: Product) -> None:
        """`rmatvec` holds nothing back."""

    def update_minor(self, minor: Operands, sizes: StepSizes, age: int) -> None:
        self._update(self._major.other, minor, sizes, age)

    def sweep(
        self, matrix: CudaMatrix, major: Operands, minor: Operands, sizes: StepSizes, age: int, *, is_multiplied: bool
    ) -> None:
        by_columns = self._major is Axis.COLS
        if not is_multiplied:
            self.matvec(matrix, minor.iterate if by_columns else minor.candidate, major.product, Product.PLAIN)
        self._update(self._major, major, sizes, age)
        self.rmatvec(matrix, major.product if by_columns else major.iterate, minor.product, Product.PLAIN)

    def _update(self, axis: Axis, vectors: Operands, sizes: StepSizes, age: int) -> None:
        state = vectors.iterate, vectors.anchor, vectors.product
        weights = sizes.of(axis), (age + 1) / (age + 2), 1 / (age + 2)
        if axis is Axis.COLS:
            reflected = vectors.product if axis is self._major else vectors.candidate
            self._on_lines("primal_step", vectors, (*state, reflected), *weights)
        else:
            self._on_lines("dual_step", vectors, state, axis is not self._major, *weights)

    def run_steps(self, matrix: CudaMatrix, major: Operands, minor: Operands, sizes: StepSizes, ages: range) -> bool:
        return False  # CuPy cannot capture cuSPARSE in a graph

    def propose(self, axis: Axis, vectors: Operands, sizes: StepSizes, first_owned: int) -> None:
        state = vectors.iterate, vectors.candidate, vectors.product
        self._on_lines("propose", vectors, state, sizes.of(axis), *self._summing(axis, first_owned))

    def measure(self, axis: Axis, vectors: Operands, first_owned: int) -> None:
        state = vectors.iterate, vectors.candidate, vectors.product
        self._on_lines("measure", vectors, state, *self._summing(axis, first_owned))

    def _summing(self, axis: Axis, first_owned: int) -> tuple[Any, ...]:
        return axis is Axis.COLS, first_owned, self._partial_sums, self._partial_sums.shape[1]

    def _on_lines(self, kernel: str, vectors: Operands, state: tuple[Array, ...], *rest: Any) -> None:
        lines, data = state[0].size, (vectors.cost, vectors.lower, vectors.upper, vectors.preconditioner)
        if any(vector.size != lines for vector in state) or any(vector.size not in (1, lines) for vector in data):
            raise ValueError(f"kernel {kernel} was given vectors of lengths {[v.size for v in (*data, *state)]}")
        varying = sum(1 << bit for bit, vector in enumerate(data) if vector.size > 1)
        self._kernels.launch(kernel, lines, varying, *data, *state, *rest)

    def dot(self, first: Array, second: Array) -> float:
        with device_faults():
            return float((first * second).sum())

    def take_sums(self) -> Floats:
        with device_faults():
            self._partial_sums.sum(axis=1, out=self._sums)
            self._partial_sums.fill(0.0)
        return self.to_host(self._sums)

    def close(self) -> None:
        """The arrays go back to CuPy's pool with their last reference."""
