"""Having glibc reuse the memory of freed arrays: new pages cost more than a pass over them."""

import ctypes
import sys
from functools import cache

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
USUAL = 32 * 2**20
"""The limit that glibc reaches by itself, and the highest that it allowed before version 2.35."""


@cache
def reuse_memory(largest: int = USUAL) -> None:
    """For arrays of up to this many bytes. It lasts, so only commands and workers ask for it."""
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        if not mallopt(_M_MMAP_THRESHOLD, largest):
            mallopt(_M_MMAP_THRESHOLD, largest := USUAL)
        mallopt(_M_TRIM_THRESHOLD, 2 * largest)
