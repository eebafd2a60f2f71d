"""Ranks, checkpoints and the memory plan."""
