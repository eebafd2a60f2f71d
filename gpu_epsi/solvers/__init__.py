"""Optimisation on plain operators and arrays. Nothing here knows any seismics."""
