"""Compiled loops on host arrays, which serve whichever back end runs."""
