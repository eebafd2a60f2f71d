"""The CUDA back end: CuPy for memory, cuFFT and cuBLAS, and our own kernels between them."""
