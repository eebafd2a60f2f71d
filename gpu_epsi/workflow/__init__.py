"""Whole jobs: arrays or files in and out, pieces along a line, ranks and checkpoints."""
