"""Letting a worker reuse the memory of its temporary arrays."""

import ctypes
import os
import platform
from functools import cache

import pyarrow as pa

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # glibc's numbers for these settings


@cache
def reuse_freed_memory() -> None:
    """Undo a side effect of the ``MALLOC_TRIM_THRESHOLD_`` that Dask gives its workers.

    With it set, glibc maps every array over 128 kB afresh, and the page faults cost more than
    our kernels do. The values here are those that glibc would reach by itself.
    """
    if platform.libc_ver()[0] == "glibc" and os.environ.get("MALLOC_TRIM_THRESHOLD_") == "65536":
        libc = ctypes.CDLL(None)
        libc.mallopt(_MMAP_THRESHOLD, 32 * 2**20)
        libc.mallopt(_TRIM_THRESHOLD, 64 * 2**20)


def return_freed_memory() -> None:
    """Hand unused pages back to the system, since Dask judges a worker by its resident size."""
    pa.default_memory_pool().release_unused()
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
