"""Independent full-size solves, one after another or on the caller's executor."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any

import numpy as np

from .matrices import Array
from .progress import progress_bar
from .resources import Solver, current_resources, using


def sweep(function: Callable[[Any, complex], Any], data: Any, points: Array) -> list[Any]:
    """Return ``function(data, point)`` for every point; `data` travels once per worker."""
    resources = current_resources()
    executor: Any = resources.executor
    results: list[Any] = []
    with progress_bar("Frequency sweep", "solves", len(points)) as advance:
        if executor is None or len(points) == 0:
            for point in points:
                results.append(function(data, point))
                advance(1)
            return results
        if hasattr(executor, "scatter"):  # a Dask client can keep the data on its workers
            data, shares = executor.scatter([data], broadcast=True, hash=False)[0], len(points)
        else:
            shares = getattr(executor, "_max_workers", None) or os.cpu_count() or 1
        futures = []
        try:
            for share in np.array_split(points, min(shares, len(points))):
                futures.append(executor.submit(_run, function, data, share, resources.solver))
            for future in futures:
                results += (finished := future.result())
                advance(len(finished))
        except BaseException:
            for future in futures:
                future.cancel()
            raise
    return results


def _run(
    function: Callable[[Any, complex], Any], data: Any, points: Array, solver: Solver | None
) -> list[Any]:
    with using(solver=solver):
        return [function(data, point) for point in points]
