"""Benchmarks and validation, run from the top of a checkout; see README.md."""
