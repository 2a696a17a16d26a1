"""What the benchmarks share: their data, contestants, worker processes and reports."""
