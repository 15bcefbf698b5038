"""The CPU backend: fused Numba kernels on a small pool of threads."""
