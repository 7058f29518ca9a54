"""The comparison with POT's methods, which `compare` and the benchmarks share."""
