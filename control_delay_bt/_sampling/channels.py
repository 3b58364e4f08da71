"""The few combinations of the states that the delayed terms read."""

from __future__ import annotations

import numpy as np
import scipy.linalg

from .._kernels.lags import Lag, Profile, latest
from .._linalg.matrices import Array
from .._model.delayed_matrix import CANCELLED, DelayedMatrix


def channels_of(A: DelayedMatrix) -> tuple[Array, DelayedMatrix]:
    """Return R and the L_h of the delayed terms A_h = L_h R.

    The rows of R are rows of the A_h. Those of long delays are taken first, so that a channel
    which only short delays read needs only a short past.
    """
    n = A.shape[1]
    R, factors = np.empty((0, n)), {}
    groups: list[dict[Lag, Array]] = [{h: term} for h, term in A.lumped.delayed_terms.items()]
    for span, matrices in A.kernels.items():
        groups.append({Profile(*span, degree): term for degree, term in enumerate(matrices)})
    for group in sorted(groups, key=lambda group: -latest(next(iter(group)))):
        # The profiles of a span share their scale, or the rounding of a small one would count.
        sizes = np.linalg.norm(list(group.values()), axis=2, keepdims=True).max(axis=0)
        rows = np.vstack([term / np.where(sizes > 0, sizes, 1) for term in group.values()])
        known = np.linalg.qr(R.T)[0]
        triangle, order = scipy.linalg.qr(
            (rows - rows @ known @ known.T).T, mode="r", pivoting=True
        )
        new = np.flatnonzero(np.abs(triangle.diagonal()) > n * CANCELLED)
        R = np.vstack([R, rows[order[new]]])
        shares = np.linalg.lstsq(R.T, rows.T, rcond=0)[0].T
        for lag, part in zip(group, np.split(shares, len(group)), strict=True):
            factors[lag] = sizes * np.where(np.abs(part) > CANCELLED, part, 0)
    terms = [(lag, np.pad(L, [(0, 0), (0, len(R) - L.shape[1])])) for lag, L in factors.items()]
    return R, DelayedMatrix(terms, (A.shape[0], len(R)))


def reach_of(factors: DelayedMatrix) -> Array:
    """Return the longest delay with which each channel is read."""
    return np.max([latest(lag) * L.any(axis=0) for lag, L in factors.terms.items()], axis=0)
