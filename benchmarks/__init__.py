"""Benchmarks. Run them from the top of the checkout: `python -m benchmarks --help`."""
