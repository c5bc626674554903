"""Pairs that need no download, for demos, tests and benchmarks."""
