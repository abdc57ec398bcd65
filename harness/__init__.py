"""What the tests and the benchmarks both use to drive the phone. It is not installed."""
