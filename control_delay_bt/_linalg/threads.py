"""One BLAS thread for small dense work, where the thread pools only get in each other's way."""

from __future__ import annotations

import functools
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that the controller finds it)
from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_limit = ExitStack()
_users = 0


@functools.cache
def _controller() -> ThreadpoolController:
    # Finding the loaded libraries takes milliseconds: too long to repeat for every call.
    return ThreadpoolController()


@contextmanager
def single_thread() -> Iterator[None]:
    """Limit BLAS to one thread, and restore the setting however the block is left.

    The setting belongs to the process, so the last of any nested or concurrent users restores it.
    """
    global _users
    entered = False
    try:
        with _lock:
            _users, entered = _users + 1, True
            if _users == 1:
                _limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        yield
    finally:
        with _lock:
            _users -= entered
            if _users == 0:
                _limit.close()
