"""Samples of what a version of parareg stores, and a list of its public names."""
