"""Optimisers that take one step at a time, and know nothing of images, PDEs or MPI."""
