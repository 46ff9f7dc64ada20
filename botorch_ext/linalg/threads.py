"""Limiting the numerical libraries' threads."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import torch
from threadpoolctl import ThreadpoolController


@cache
def blas() -> ThreadpoolController:
    """NumPy's and SciPy's thread pools. Finding them takes milliseconds."""
    import scipy.linalg  # noqa: F401  # which loads its own

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_thread() -> Iterator[None]:
    """Compute on one thread, and then restore the user's settings."""
    before = torch.get_num_threads()
    try:
        with blas().limit(limits=1):
            torch.set_num_threads(1)
            yield
    finally:
        torch.set_num_threads(before)
