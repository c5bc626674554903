"""The version of parareg."""

__version__ = "0.3.0"
