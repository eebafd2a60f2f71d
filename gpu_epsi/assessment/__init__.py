"""Evidence that did not steer a run: planted primaries, what is left of the multiples, and the verdict."""
