"""Real services and independent readers, for the tests and benchmarks."""
