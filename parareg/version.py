"""The version of parareg."""

__version__ = "0.2.0"
