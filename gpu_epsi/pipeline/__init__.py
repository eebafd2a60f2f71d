"""The order of the stages, windows along a line, and choices made by trial."""
