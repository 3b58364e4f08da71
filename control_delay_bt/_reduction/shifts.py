"""Rules that choose the next batch of ADI shifts."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._analysis.contour import TooManyRootsError
from .._analysis.spectrum import Spectrum
from .._linalg.matrices import Array
from .._model.realization import Realization
from .balancing import Balancing
from .basis import blaschke

#: Each batch grows the basis by this share, and by at least this many functions.
_GROWTH, _MIN_BATCH = 0.4, 6
#: A shift this close to the real axis is taken as real.
_NEARLY_REAL = 1e-6
#: A candidate is covered once the Blaschke product of the shifts is this small there.
_COVERED = 1e-9
#: The paper's bands: four shift blocks, each band twice.
_BAND, _REPEATS = 4, 2


def adaptive_shifts(balancing: Balancing, order: int, omega: Array, excess: Array) -> Array:
    """Choose shifts from the mirrored poles of a generous truncation, and where it misfits.

    `excess` is the misfit to the exact G at `omega`, over what is acceptable. The poles alone
    can seem to have converged while whole resonances are still missing.
    """
    wanted = max(_MIN_BATCH, int(_GROWTH * balancing.factors.size))
    # At order + 4 the iteration stalls about 1% off; three times the order does not.
    model = balancing.truncation(min(balancing.rank, 3 * order + 4))
    upper = (model.poles.imag >= 0) & (np.abs(model.poles.real) > 1e-14 * np.abs(model.poles))
    poles = model.poles[upper]
    candidates = _tidied(np.abs(poles.real) + 1j * poles.imag)
    weights = model.residue_norms[upper] / candidates.real
    used = balancing.factors.shifts
    chosen = _greedy(candidates, weights, used, wanted - wanted // 4 * (excess.max() > 1))
    candidates, weights = _at_misfit(omega, excess)
    if chosen.size == 0 and candidates.size == 0:
        candidates, weights = _at_misfit(omega, 2 * excess / (excess.max() or 1.0))
    # The misfit already shows what the old shifts cover, so only the new ones discount it.
    missing = wanted - len(chosen) - np.count_nonzero(chosen.imag)
    return np.append(chosen, _greedy(candidates, weights, chosen, missing))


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


def parse_shifts(value: object) -> Array:
    """Return a user's shifts as blocks. A complex shift brings its conjugate if that is missing."""
    usage = "shifts must be 'adaptive', 'roots' or a sequence of numbers with positive real parts"
    try:
        shifts = np.atleast_1d(np.array(value, dtype=complex))
    except (TypeError, ValueError):
        raise ValueError(f"{usage}; got {value!r}.") from None
    if shifts.ndim > 1 or not shifts.size or not np.all(np.isfinite(shifts) & (shifts.real > 0)):
        raise ValueError(f"{usage}, such as mirrored poles; got {value!r}.")
    blocks: list[complex] = []
    awaited: list[complex] = []
    for shift in shifts:
        twin = next((k for k, z in enumerate(awaited) if abs(z - shift) <= 1e-10 * abs(z)), None)
        if twin is not None:
            del awaited[twin]
            continue
        blocks.append(complex(shift.real, abs(shift.imag)))
        awaited += [shift.conjugate()] if shift.imag else []
    return np.array(blocks)


def _tidied(shifts: Array) -> Array:
    return np.where(shifts.imag > _NEARLY_REAL * shifts.real, shifts, shifts.real)


def _greedy(candidates: Array, weights: Array, used: Array, count: int) -> Array:
    """Pick the heaviest candidates, each pick discounting those that it covers."""
    cover = blaschke(used, candidates)
    chosen: list[complex] = []
    while count > 0 and np.any(cover > _COVERED):
        pick = candidates[np.argmax(weights * cover**2 * (cover > _COVERED))]
        cover = cover * np.abs((candidates - pick) / (candidates + pick.conjugate()))
        if pick.imag:
            cover *= np.abs((candidates - pick.conjugate()) / (candidates + pick))
        if chosen and chosen[-1] == pick:
            break
        chosen.append(pick)
        count -= 2 if pick.imag else 1
    return np.array(chosen, dtype=complex)


def _at_misfit(omega: Array, excess: Array) -> tuple[Array, Array]:
    """Return a shift for each frequency that misfits, as wide as the misfit around it."""
    index = np.flatnonzero(excess > max(1.0, 0.05 * excess.max()))
    index = index[np.argsort(-excess[index])[:200]]
    low = excess < 0.7 * excess[index, None]
    width = np.where(low, np.abs(omega - omega[index, None]), np.inf).min(axis=1)
    width = np.minimum(width, np.maximum(omega[index], omega[-1] * (omega[index] == 0)))
    shifts = np.where(
        omega[index] > width, width + 1j * omega[index], np.maximum(width, omega[index])
    )
    return shifts + 0j, excess[index]
