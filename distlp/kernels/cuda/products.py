"""A panel and its transpose as CuPy CSR, and their products with vectors."""

import ctypes
from collections.abc import Sequence
from ctypes import c_int, c_void_p
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from distlp.kernels.cuda.kernels import RUN, Kernels, device_faults
from distlp.kernels.interface import Array, Product, checked_floors


class CudaMatrix(NamedTuple):
    lines: Any
    transposed: Any  # stored, because cuSPARSE's transposed mode adds with atomics


def pack(lines: Any) -> list[NDArray[Any]]:
    """Starts and indices of both copies, then the values of both; of one, if they are all equal."""
    constant = lines.data.strides == (0,)
    lines.data = np.ascontiguousarray(lines.data, np.float64)
    transposed = lines.T.tocsr()
    pattern = [np.asarray(array, np.int32) for copy in (lines, transposed) for array in (copy.indptr, copy.indices)]
    return [*pattern, lines.data] if constant else [*pattern, lines.data, transposed.data]


def mount(arrays: Sequence[Array]) -> CudaMatrix:
    from cupyx.scipy.sparse import csr_array

    starts, indices, transposed_starts, transposed_indices, *values = arrays
    shape = starts.size - 1, transposed_starts.size - 1
    # The public constructor reads `starts` back to the host, which waits for the device.
    return CudaMatrix(
        csr_array._from_parts(values[0], indices, starts, shape, has_canonical_format=True),
        csr_array._from_parts(
            values[-1], transposed_indices, transposed_starts, shape[::-1], has_canonical_format=True
        ),
    )


def unlocked_spmv(library: Any) -> Any:
    """`cusparseSpMV` of the library that CuPy's module is linked to, called without the GIL.

    CuPy's own binding keeps the GIL. A launch blocks while the device's queue is full, which behind an
    all-reduce with a dead peer is for ever; no other thread could then abort it.
    """
    function = ctypes.CDLL(library.__file__).cusparseSpMV
    function.argtypes = [c_void_p, c_int, *[c_void_p] * 5, c_int, c_int, c_void_p]
    return function


class Products:
    def __init__(self, kernels: Kernels) -> None:
        import cupy
        from cupyx import cusparse

        self._cupy, self._descriptors, self._library = cupy, cusparse, cupy.cuda.cusparse
        self._kernels, self._run_spmv = kernels, unlocked_spmv(self._library)
        self._zero, self._one = np.zeros(1), np.ones(1)
        self._workspace = cupy.empty(1)

    def multiply(
        self, csr: Any, vector: Array, out: Array, kind: Product, floors: Array | None, *, accumulates: bool
    ) -> None:
        for array, length in zip((out, vector), csr.shape, strict=True):
            if array.shape != (length,) or array.dtype != np.float64 or not array.flags.c_contiguous:
                raise ValueError(f"a {csr.shape} matrix cannot take a {array.dtype} vector of shape {array.shape}")
        if csr.nnz == 0:  # cuSPARSE is not to be trusted with null pointers
            if not accumulates:
                out.fill(0.0)
        elif kind is Product.PLAIN:
            with device_faults():
                self._spmv(csr, vector, out, self._one if accumulates else self._zero)
        else:
            runs = self._workspace_of(8 * (csr.nnz // RUN))
            terms = csr.indptr, csr.indices, csr.data, vector, checked_floors(kind, out, floors), int(kind), runs
            self._kernels.launch("fold_runs", csr.nnz // RUN, out.size, *terms)
            self._kernels.launch("fold_lines", out.size, *terms, accumulates, out)

    def _spmv(self, csr: Any, vector: Array, out: Array, beta: NDArray[np.float64]) -> None:
        """`cupyx.cusparse.spmv` without its allocations.

        Descriptors are host objects, and must be new each time: since CUDA 12.4 a matrix's descriptor expects
        to find in the workspace what its last product left there, and all panels share one workspace.
        """
        library, descriptors = self._library, self._descriptors
        matrix = descriptors.SpMatDescriptor.create(csr)
        x, y = descriptors.DnVecDescriptor.create(vector), descriptors.DnVecDescriptor.create(out)
        handle = self._cupy.cuda.device.get_cusparse_handle()
        library.setStream(handle, self._cupy.cuda.get_current_stream().ptr)
        arguments = (
            handle,
            library.CUSPARSE_OPERATION_NON_TRANSPOSE,
            self._one.ctypes.data,
            matrix.desc,
            x.desc,
            beta.ctypes.data,
            y.desc,
            self._cupy.cuda.runtime.CUDA_R_64F,
            library.CUSPARSE_MV_ALG_DEFAULT,
        )
        workspace = self._workspace_of(library.spMV_bufferSize(*arguments))
        library.check_status(self._run_spmv(*arguments, workspace.data.ptr))

    def _workspace_of(self, byte_count: int) -> Array:
        """cuSPARSE's workspace has stopped growing by the first step, because set-up makes every kind of product."""
        if self._workspace.nbytes < byte_count:
            self._workspace = self._cupy.empty(-(-byte_count // 8))
        return self._workspace
