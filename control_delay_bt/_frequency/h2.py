"""The H2 norm, by adaptive quadrature of what is left once the slow tail is taken out exactly."""

from __future__ import annotations

import numpy as np

from .._algebra.cancellation import with_integrators
from .._checks import warn
from .._linalg.factorisation import Factorisation
from .._linalg.matrices import Array
from .._model.delayed_matrix import DelayedMatrix
from .._model.realization import Realization
from .._roots.infinity import impulse_forcing, state_ranges
from .peak import Response
from .sampling import log_grid, rate_range

#: Aim for this relative error in the squared norm; 1e-6 in the norm is promised.
_TOLERANCE = 5e-8
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
#: The impulse response of a neutral system echoes; echoes weaker than this are left to quadrature.
_FAINT_ECHO = 1e-6


def h2_norm(response: Response) -> float:
    """Return the H2 norm of a stable response whose gain vanishes at infinity."""
    normal, grid = response.system, response.omega
    rough = float(np.trapezoid(_squared(response.values), grid)) / np.pi
    if response.is_rounding():
        return float(np.sqrt(rough))
    # G(s) tends to K(s)/s. The model K(s)/(s + rate) has the same tail and a norm in closed form.
    K = _leading_term(normal)
    delays = np.array(list(K.terms))
    flat = np.reshape(
        [matrix.ravel() for matrix in K.terms.values()],
        (len(delays), normal.D.shape[0] * normal.D.shape[1]),
    )
    gram = flat @ flat.T
    # Its rate gives it about the same norm, but must not be too slow for the grid to see.
    rate = max(float(np.trace(gram)) / (2 * rough), rate_range(normal)[0])
    known = np.sum(gram * np.exp(-rate * np.abs(delays[:, None] - delays))) / (2 * rate)

    def integrals(low: Array, high: Array) -> Array:
        half = (high - low)[:, None] / 2
        omega = (low[:, None] + half * (_NODES + 1)).ravel()
        tails = np.concatenate(
            [
                _squared(K.at(1j * w))
                for w in np.array_split(omega, 1 + len(omega) * len(delays) // 1_000_000)
            ]
        )
        rest = _squared(response.at(omega)) - tails / (omega**2 + rate**2)
        return (rest.reshape(len(low), -1) * half) @ _WEIGHTS / np.pi

    edges = np.union1d(grid[::6], log_grid(grid[-1], 1e4 * max(grid[-1], rate), 2))
    low, high = edges[:-1], edges[1:]
    values, errors = integrals(low, high), np.full(len(low), np.inf)
    budget = min(4e5, 3e9 / (normal.nstates + 10) ** 3) + 3000
    while True:
        total = known + values.sum()
        # Where ripple is not resolved the errors are noise, and add up as such.
        error = np.linalg.norm(errors)
        if error <= _TOLERANCE * total or len(low) > budget:
            break
        cut = errors >= min(_TOLERANCE * total / np.sqrt(len(low)), errors.max())
        middle = (low[cut] + high[cut]) / 2
        new_low, new_high = np.append(low[cut], middle), np.append(middle, high[cut])
        halves = integrals(new_low, new_high).reshape(2, -1)
        change = np.abs(halves.sum(axis=0) - values[cut])
        # Two aliased sums can agree by chance, but not also with their parent's error.
        aliased = ((high - low)[cut] * response.delay > 30) & np.isfinite(errors[cut])
        change = np.maximum(change, np.where(aliased, errors[cut] / 4, 0))
        low, high = np.append(low[~cut], new_low), np.append(high[~cut], new_high)
        values, errors = np.append(values[~cut], halves), np.append(errors[~cut], [change / 2] * 2)
    if error > 20 * _TOLERANCE * total:
        warn(
            f"The H2 norm is accurate only to about {error / total:.0e}: the ripple of the delays "
            "spans too many periods. Leave out dynamics that are far faster than 1/delay."
        )
    return float(np.sqrt(total))


def _squared(values: Array) -> Array:
    return (values.real**2 + values.imag**2).sum(axis=(1, 2))


def _leading_term(normal: Realization) -> DelayedMatrix:
    """Return K(s), the limit of s G(s): the jumps of the impulse response."""
    if normal.is_distributed:
        # Behind an integrator, what is left of a kernel falls off faster.
        whole = with_integrators(normal, 1)
        normal = Realization.from_system_matrix(whole.system_matrix().lumped, whole.E)
    through_outputs = impulse_forcing(normal.T, np.inf, _FAINT_ECHO).T
    x, _ = state_ranges(normal)
    mass = Factorisation(normal.E[:, x][x, :])
    return through_outputs @ impulse_forcing(normal, np.inf, _FAINT_ECHO).map(mass.solve)
