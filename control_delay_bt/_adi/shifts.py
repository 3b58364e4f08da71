"""Rules that choose the next batch of ADI shifts."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._linalg.matrices import Array, largest_gain
from .._model.delayed_matrix import delay_rate
from .._model.realization import Realization
from .._projection.large_spectrum import Spectrum
from .._roots.argument_principle import TooManyRootsError
from .balancing import Balancing
from .basis import blaschke, with_conjugates

# The adaptive rule. `adaptive_shifts` says how these are used.
_GROWTH, _MIN_BATCH = 1 / 3, 6
_SLIGHT = 1e-2
_FILL = 2.5
#: A shift this close to the real axis is taken as real.
_NEARLY_REAL = 1e-6
#: The paper's bands: four shift blocks, each band twice.
_BAND, _REPEATS = 4, 2


@dataclass(frozen=True)
class Misfit:
    """The gain, at `omega`, of the part of G that lies outside the basis."""

    omega: Array
    gains: Array
    allowed: float


def adaptive_shifts(balancing: Balancing, order: int, misfit: Misfit, delay: float) -> Array:
    """Choose the next batch of shifts, which grows the basis by `_GROWTH`, at least `_MIN_BATCH`.

    Two thirds of the batch, or all of it once the misfit is small enough, mirror poles of the
    truncation of order 3 `order` + 4. A pole counts with its peak gain, its residue over its
    damping, times the squared Blaschke product of the shifts so far, which vanishes where they
    cover it. The heaviest are taken one by one, down to `_SLIGHT` times the misfit.

    The rest go where the misfit is largest, each as wide as the misfit stays above 70% around
    it, but no wider than the batch can fill with group delay. A shift wider than 2 / `delay`
    stands for many periods of ripple. It may be taken again, discounted by exp(-`_FILL`) for each
    `delay` of group delay that the batch has added there.

    The poles alone can seem to have converged while whole resonances are still missing, and
    they advance only slowly into the high frequencies that a long `delay` keeps busy.
    """
    wanted = max(_MIN_BATCH, int(_GROWTH * balancing.factors.size))
    # At order + 4 the iteration stalls about 1% off; three times the order does not.
    model = balancing.truncation(min(balancing.rank, 3 * order + 4))
    upper = (model.poles.imag >= 0) & (np.abs(model.poles.real) > 1e-14 * np.abs(model.poles))
    poles = model.poles[upper]
    candidates = _tidied(np.abs(poles.real) + 1j * poles.imag)
    weights = np.minimum(model.residue_norms[upper], 1e150) / candidates.real
    for weight in balancing.weights.given:
        weights = weights * largest_gain(weight.at(np.abs(candidates)))
    worst = misfit.gains.max()
    share = wanted if worst <= misfit.allowed else wanted * 2 // 3
    cover = blaschke(balancing.factors.shifts, candidates)
    chosen = _greedy(candidates, weights, cover, share, _SLIGHT * worst)
    # The misfit already shows what the old shifts cover, so only the new ones discount it.
    # A batch spread wider than it can fill with group delay would capture nothing.
    candidates, weights = _at_misfit(misfit, wanted * delay_rate(delay))
    missing = wanted - len(with_conjugates(chosen))
    return np.append(
        chosen, _greedy(candidates, weights, blaschke(chosen, candidates), missing, 0.0, delay)
    )


def root_shifts(system: Realization) -> Iterator[Array]:
    """Yield the paper's batches: bands of mirrored characteristic roots, from the right.

    The search moves left whenever they run out, and ends when it can find no more.
    """
    spectrum = Spectrum(system)
    longest = max(system.A.delays, default=0.0)
    left = min(spectrum.abscissa(), -2 / longest) if longest else -np.inf
    used, fruitless = 0, 0
    while fruitless < 8:
        try:
            roots = spectrum.roots(left)
        except (TooManyRootsError, RuntimeError):
            return
        blocks = _tidied(-roots[(roots.imag >= 0) & (roots.real < 0)].conjugate())
        fruitless = 0 if len(blocks) >= used + _BAND else fruitless + 1
        while len(blocks) >= used + (_BAND if longest and fruitless < 8 else 1):
            yield np.tile(blocks[used : used + _BAND], _REPEATS)
            used += _BAND
        if not longest:
            return
        left -= 1 / longest


def _tidied(shifts: Array) -> Array:
    return np.where(shifts.imag > _NEARLY_REAL * shifts.real, shifts, shifts.real)


def _greedy(
    candidates: Array, weights: Array, cover: Array, count: int, floor: float, delay: float = 0.0
) -> Array:
    """Pick the heaviest candidates above `floor`, each pick discounting those that it covers.

    A candidate much wider than 1/`delay` stands for many periods of ripple. It is covered only
    once the picks have added that much group delay at its frequency, so it can come again.
    """
    chosen: list[complex] = []
    wide = candidates.real * delay > 2
    group_delay = np.zeros(len(candidates))
    while count > 0 and len(candidates):
        left = np.where(wide, np.exp(-_FILL * group_delay / (delay or 1.0)), cover**2)
        best = np.argmax(weights * left)
        if weights[best] * left[best] <= floor:
            break
        chosen.append(candidates[best])
        for shift in {chosen[-1], chosen[-1].conjugate()}:
            cover = cover * np.abs((candidates - shift) / (candidates + shift.conjugate()))
            group_delay += 2 * shift.real / np.abs(1j * candidates.imag - shift) ** 2
            count -= 1
    return np.array(chosen, dtype=complex)


def _at_misfit(misfit: Misfit, widest: float) -> tuple[Array, Array]:
    """Return a shift for each frequency that misfits, as wide as the misfit around it."""
    omega, gains = misfit.omega, misfit.gains
    index = np.flatnonzero(gains > 0.05 * gains.max())
    index = index[np.argsort(-gains[index])[:200]]
    low = gains < 0.7 * gains[index, None]
    width = np.where(low, np.abs(omega - omega[index, None]), np.inf).min(axis=1)
    frequency = omega[index]
    width = np.minimum(width, np.where(frequency > 0, frequency, omega[-1]))
    width = np.minimum(width, widest)
    return np.where(frequency > 1.01 * width, width + 1j * frequency, width), gains[index]
