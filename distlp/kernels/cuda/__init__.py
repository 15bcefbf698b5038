"""The CUDA backend: cuSPARSE for the products, a few kernels for the rest. CuPy is imported on first use."""
