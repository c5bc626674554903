"""Have the C library keep freed arrays for the next ones. Only the command does this."""

import ctypes
import sys

# By default glibc hands them back to the system, and every page of the next is a fault.
_TRIM_THRESHOLD, _TOP_PAD, _MMAP_THRESHOLD = -1, -2, -3
_BYTES = {_TRIM_THRESHOLD: 256 << 20, _TOP_PAD: 16 << 20, _MMAP_THRESHOLD: 32 << 20}


def keep_freed_memory() -> None:
    """Other C libraries are left as they are."""
    if sys.platform == "linux" and (tune := getattr(ctypes.CDLL(None), "mallopt", None)):
        for setting, size in _BYTES.items():
            tune(setting, size)
