"""The delays at which a root of one block lies on the imaginary axis.

Let the longest delay be h, with the others in proportion. The block has the root i omega exactly
if i omega is an eigenvalue of its state matrix M(theta), in which exp(-i theta) stands for
exp(-s h) and theta = omega h. So the eigenvalues of M are followed along the phase theta, and each
that meets the axis gives the delay theta / omega. As the delay grows, the root passes the axis in
the same direction as the eigenvalue does when theta grows. With commensurate delays M is periodic,
and one period gives every crossing.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment

from .._frequency.sampling import around_poles, log_grid
from .._linalg.matrices import EPS, Array
from .._model.realization import Realization
from .._roots.blocks import without_delays
from .._roots.bounds import root_box
from .._roots.infinity import chain_abscissa, state_ranges
from .._roots.torus import Torus

#: The longest step, in radians of the longest delay.
_STEP = 0.5
#: Within a step, an eigenvalue may stray from its chord by this many times as far as it does at
#: the middle.
_SAFETY = 4.0
#: The error of an eigenvalue is taken as this many times its first-order estimate.
_ROUNDINGS = 8.0
#: A step this short, beside its phase, cannot be halved.
_SHORTEST = 16 * EPS
#: No root reaches the axis where a bound on the gain round the delayed loops is below this.
_SMALL_GAIN = 0.7
#: A mode with a damping ratio below this may be a multiple one on the axis, moved by rounding.
_UNDAMPED = 1e-3
#: Most eigenvalue problems for one block, the work that they may take, and most crossings.
_MAX_SAMPLES, _MAX_WORK, _MAX_CROSSINGS = 1_000_000, 2e10, 1_000_000
#: Entries of the matrices that are held at once.
_BATCH_ENTRIES = 200_000


@dataclass(frozen=True)
class Crossings:
    """Ranges of the delay in each of which a pair of roots is within rounding of the axis."""

    start: Array
    end: Array
    #: The change in the number of unstable roots over the range: 2, -2, or 0 for a touch.
    change: Array


def axis_crossings(block: Realization, max_delay: float) -> Crossings:
    """Return the crossings of a dense block as its longest delay grows up to `max_delay`.

    The block must have no root at zero, and its chains must be left of the axis.
    """
    torus = Torus.of(block.A.delays)
    period = 2 * np.pi * torus.powers[-1, 0] if len(torus.bases) == 1 else np.inf
    last = min(period, highest_frequency(block) * max_delay)
    first, final, low, high, change = _Sweep(block, period, max_delay).run(last).T
    turns = np.zeros(len(first))
    if last == period:
        repeats = np.maximum(np.floor((high * max_delay - first) / period) + 1, 0)
        if repeats.sum() > _MAX_CROSSINGS:
            raise ValueError(
                f"Roots cross the imaginary axis about {repeats.sum():.1e} times up to max_delay, "
                f"above the limit of {_MAX_CROSSINGS:,}. Choose a smaller max_delay."
            )
        index = np.repeat(np.arange(len(first)), repeats.astype(int))
        turns = period * (np.arange(len(index)) - np.searchsorted(index, index))
        first, final, low, high, change = (x[index] for x in (first, final, low, high, change))
    return Crossings((first + turns) / high, (final + turns) / low, change)


def highest_frequency(block: Realization) -> float:
    """Return a frequency above which no root lies on the axis, whatever the delays are.

    The bound on all roots is lowered to where the delayed terms can still matter, so that fast
    filters and actuators do not lengthen the search.
    """
    return block.cached(_highest_frequency)


def _highest_frequency(block: Realization) -> float:
    top = root_box(block, 0.0).top
    poles = np.linalg.eigvals(without_delays(block)) + 0j
    omega = np.union1d(log_grid(1e-9 * top, top), around_poles(poles))
    # A mode on the axis that the delayed loops do not reach stays there, however weak they are.
    undamped = poles[np.abs(poles.real) <= _UNDAMPED * np.abs(poles)]
    lowest = max(omega[0], (1 + _UNDAMPED) * undamped.imag.max(initial=0.0))
    omega = np.append(lowest, omega[(omega > lowest) & (omega <= top)])
    used = np.flatnonzero(np.any([m.any(axis=0) for m in block.A.delayed_terms.values()], axis=0))
    terms = np.hstack([matrix[:, used] for matrix in block.A.delayed_terms.values()])
    for k in reversed(range(len(omega))):
        loops = np.linalg.solve(1j * omega[k] * block.E - block.A.instantaneous, terms)
        bound = np.abs(loops[used]).reshape(len(used), -1, len(used)).sum(axis=1)
        if np.abs(np.linalg.eigvals(bound)).max() >= _SMALL_GAIN:
            return float(omega[min(k + 1, len(omega) - 1)])
    return float(lowest)


class _Sweep:
    """Halves each step of the phase until it is clear of the axis, or straight to rounding.

    A step is clear if no eigenvalue can meet the mirror image, in the imaginary axis, of itself or
    of another. The others count because an eigenvalue that passes close by a lightly damped one
    can throw that across the axis for a moment. On a straight step, interpolation is exact.
    """

    def __init__(self, block: Realization, period: float, max_delay: float) -> None:
        self._block, self._period, self._max_delay = block, period, max_delay
        self._longest = max(block.A.delays)
        self._budget = min(_MAX_SAMPLES, _MAX_WORK / block.nstates**3)
        self._batch = max(1, _BATCH_ENTRIES // block.nstates**2)

    def run(self, last: float) -> Array:
        """Return a row for each crossing: its range of phase and of frequency, and its change."""
        # The state matrix of a neutral block has poles, as far from the real phases as the chain
        # is from the axis.
        step = min(_STEP, -chain_abscissa(self._block) * self._longest)
        count = max(8, int(np.ceil(last / step)))
        self._spend(2 * count)
        phases = np.linspace(0, last, count + 1)
        samples = self._samples(phases)
        pending = [(_pairs(phases), _pairs(samples))]
        found = [np.empty((0, 5))]
        while pending:
            phases, samples = pending.pop()
            if len(phases) > self._batch:
                pending.append((phases[self._batch :], samples[self._batch :]))
                phases, samples = phases[: self._batch], samples[: self._batch]
            middle = phases.mean(axis=1)
            phases = np.insert(phases, 1, middle, axis=1)
            samples = _matched(np.insert(samples, 1, self._samples(middle), axis=1))
            crossings, unclear = self._inspect(phases, samples)
            found.append(crossings)
            if unclear.any():
                self._spend(2 * unclear.sum())
                halves = (x[unclear] for x in (phases, samples))
                phases, samples = (np.concatenate([x[:, :2], x[:, 1:]]) for x in halves)
                pending.append((phases, samples))
        return np.concatenate(found)

    def _spend(self, count: float) -> None:
        self._budget -= count
        if self._budget < 0:
            raise ValueError(
                "The axis crossings up to max_delay are too many, or too close together, to "
                "follow at this system size. Choose a smaller max_delay, round the delays to "
                "multiples of one base, or leave out lightly damped modes that do not matter."
            )

    def _samples(self, phases: Array) -> Array:
        """Return the eigenvalues and their errors, with shape (phases, 2, eigenvalues)."""
        starts = range(0, len(phases), self._batch)
        return np.concatenate([self._eigenvalues(phases[k : k + self._batch]) for k in starts])

    def _eigenvalues(self, phases: Array) -> Array:
        block, (x, v) = self._block, state_ranges(self._block)
        # The two ends of a period must give the very same eigenvalues.
        turned = phases % self._period
        A = block.A.with_factors(
            {h: np.exp(-1j * turned * h / self._longest) for h in block.A.delays}
        )
        size, inverse = block.A.magnitude(), np.linalg.inv(A[:, v, v])
        M = A[:, x, x] - A[:, x, v] @ inverse @ A[:, v, x]
        size = size[x, x] + size[x, v] @ np.abs(inverse) @ size[v, x]
        values, right = np.linalg.eig(M)
        left = np.abs(np.linalg.pinv(right, rcond=EPS**2))
        # Entry by entry, so that slow modes are not blamed for fast ones.
        errors = EPS * (1 + turned[:, None, None]) * size @ np.abs(right)
        errors += np.abs(M @ right - right * values[:, None])
        return np.stack([values, _ROUNDINGS * np.einsum("kij,kji->ki", left, errors)], axis=1)

    def _inspect(self, phases: Array, samples: Array) -> tuple[Array, Array]:
        """Return the crossings in the steps that are settled, and mark the other steps."""
        before, middle, after = samples[:, :, 0].swapaxes(0, 1)
        # One sample may hit a multiple eigenvalue, whose error is far above that of its neighbours.
        noise = np.median(samples[:, :, 1].real, axis=1)
        bend, move = np.abs(middle - (before + after) / 2), (after - before) / 2
        slack = _SAFETY * bend + noise
        # An eigenvalue below this line would give a delay above the largest one.
        matters = middle.imag + np.abs(move) + slack >= phases[:, :1] / self._max_delay
        gaps, moves = (np.abs(x[:, :, None] + x[:, None].conj()) for x in (middle, move))
        near = (gaps <= 2 * moves + slack[:, :, None] + slack[:, None]) & matters[:, :, None]
        bent = bend > noise
        unclear = np.any(near & (bent[:, :, None] | bent[:, None]), axis=(1, 2))
        unclear &= phases[:, 2] - phases[:, 0] > _SHORTEST * (1 + phases[:, 2])
        change = 2.0 * (after.real > 0) - 2.0 * (before.real > 0)
        meets = (change != 0) | (np.minimum(abs(before.real), abs(after.real)) <= noise)
        step, k = np.nonzero(meets & matters & ~unclear[:, None])
        start, rise, noise = before[step, k], 2 * move[step, k], noise[step, k]
        with np.errstate(divide="ignore", invalid="ignore"):
            shares = (np.multiply.outer([-1, 1], noise) - start.real) / rise.real
        shares = np.sort(np.clip(np.where(rise.real == 0, [[0], [1]], shares), 0, 1), axis=0)
        first, final = phases[step, 0] + shares * (phases[step, 2] - phases[step, 0])
        low, high = np.sort(start.imag + shares * rise.imag, axis=0)
        error = noise + bend[step, k]
        crossings = np.column_stack([first, final, low - error, high + error, change[step, k]])
        return crossings[low > error], unclear


def _pairs(values: Array) -> Array:
    """Return each entry with the next one, along a new second axis."""
    return np.stack([values[:-1], values[1:]], axis=1)


def _matched(samples: Array) -> Array:
    """Order the eigenvalues at both ends of each step like the nearest ones at its middle."""
    for end in (0, 2):
        distances = np.abs(samples[:, 1, 0, :, None] - samples[:, end, 0, None]) ** 2
        order = np.array([linear_sum_assignment(cost)[1] for cost in distances])
        samples[:, end] = np.take_along_axis(samples[:, end], order[:, None], axis=2)
    return samples
