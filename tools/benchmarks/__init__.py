"""Measurements of speed, memory and accuracy. Each module with a `main` is a command."""
