"""The caller's solver, executor and progress setting, visible to every stage of one call."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

#: Takes a CSC matrix and returns an object with ``solve(rhs, trans)``, as SciPy's splu does.
Solver: TypeAlias = Callable[[Any], Any]


@dataclass(frozen=True)
class Resources:
    """What the work may use. None stands for the default."""

    solver: Solver | None = None
    executor: Executor | None = None
    progress: bool | None = None


_current: ContextVar[Resources | None] = ContextVar("resources", default=None)


def current_resources() -> Resources:
    """Return the resources of the call in progress."""
    return _current.get() or Resources()


@contextmanager
def using(
    solver: Solver | None = None, executor: Executor | None = None, progress: bool | None = None
) -> Iterator[None]:
    """Check a public function's `solver`, `executor` and `progress`, and use them in the block."""
    if solver is not None and not callable(solver):
        raise TypeError(
            "solver must be a function that factorises a sparse matrix, such as "
            f"scipy.sparse.linalg.splu; got {solver!r}."
        )
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(f"executor must be a concurrent.futures.Executor, got {executor!r}.")
    if progress not in (None, True, False):
        raise TypeError(f"progress must be True, False or None, got {progress!r}.")
    given: dict[str, Any] = {"solver": solver, "executor": executor, "progress": progress}
    changes = {name: value for name, value in given.items() if value is not None}
    token = _current.set(replace(current_resources(), **changes))
    try:
        yield
    finally:
        _current.reset(token)
