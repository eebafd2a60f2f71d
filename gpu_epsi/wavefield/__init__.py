"""Grids and sampled wavefields, which the stages hand on."""
