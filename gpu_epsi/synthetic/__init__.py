"""Wave-equation lines with known primaries, for the demo, the tests and the benchmarks."""
