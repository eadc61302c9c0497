"""Keeping BLAS to one thread during a fit."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import cache

from threadpoolctl import ThreadpoolController

from .clients import inside_task


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Dask supplies the threads, and BLAS's own only slow down matrices as small as ours."""
    with nullcontext() if inside_task() else _libraries().limit(limits=1, user_api="blas"):
        yield
