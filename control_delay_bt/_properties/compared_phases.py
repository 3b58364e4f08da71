"""The phases of a plant and of its model, on the same branch."""

from __future__ import annotations

import numpy as np

from .._algebra.connections import select
from .._frequency.phase import continuous_phase
from .._linalg.matrices import Array
from .._model.evaluation import evaluate
from .._model.realization import Realization


def compared_phases(
    plant: Realization, model: Realization, omega: Array
) -> tuple[tuple[int, int], list[Array]]:
    """Return the output and input of the plant's strongest entry, and both phases of that entry.

    `omega` must resolve the model. Its phase is moved by whole turns onto the plant's, at the
    frequency where the two responses agree best.
    """
    # A hair right of the axis, so that no sample hits a pole on it.
    exact, reduced = (evaluate(system, omega * (1e-12 + 1j)) for system in (plant, model))
    i, j = map(int, np.unravel_index(np.argmax(np.abs(exact).max(axis=0)), plant.D.shape))
    exact, reduced = exact[:, i, j], reduced[:, i, j]
    phase, other = np.unwrap(np.angle([exact, reduced]))
    if not plant.is_large:
        phase = continuous_phase(select(plant, [i], [j]), omega, exact[:, None, None])[:, 0, 0]
    best = np.argmin(np.abs(exact - reduced) / (np.abs(exact) + np.finfo(float).tiny))
    return (i, j), [phase, other + 2 * np.pi * np.round((phase[best] - other[best]) / (2 * np.pi))]
