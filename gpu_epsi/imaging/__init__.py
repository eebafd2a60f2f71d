"""Depth imaging with multiples and an unknown source. It runs on the CPU, where the sparse factorisations are."""
