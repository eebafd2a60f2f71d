"""Where arrays live and arithmetic runs. No other package imports CuPy or Numba."""
