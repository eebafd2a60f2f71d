"""The CPU back end: pocketfft and BLAS on a thread pool, with fused Numba loops between them."""
