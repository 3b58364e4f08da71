"""The start of every public computation: its system checked, and its resources in place."""

from __future__ import annotations

from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from typing import Any

from .._linalg.resources import Solver, using
from .._linalg.threads import single_thread
from .._model.realization import Realization
from .models.system import as_system, realization_of


@contextmanager
def working_on(
    sys: Any,
    solver: Solver | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Iterator[Realization]:
    """Yield the realization of `sys`, with BLAS on one thread and the caller's resources.

    Even for large sparse systems the dense work is on thin or small matrices, where more
    threads only wait for each other.
    """
    realization = realization_of(as_system(sys))
    with using(solver, executor, progress), single_thread():
        yield realization
