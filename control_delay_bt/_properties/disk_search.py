"""Every root of a determinant in a disk. It needs no bound on the roots, so any index will do."""

from __future__ import annotations

import numpy as np

from .._linalg.matrices import Array
from .._model.realization import Realization
from .._roots.argument_principle import NOISE_LIMIT, RootOnPathError, TooManyRootsError, winding
from .._roots.determinant import sample
from .._roots.newton import newton, with_multiplicity
from .._roots.region_search import MAX_ROOTS

#: The radius times the longest delay may be at most this, which keeps exp(-s h) from overflow.
_MAX_EXPONENT = 200.0
#: The roots are counted in a polygon of this many sides per half, a little outside the circle.
_SIDES, _MARGINS = 32, (1.01, 1.03, 1.07)
#: A square is kept if its side is this many times the estimated distance to a root.
_NEAR = 0.5
#: The squares are quartered at most so often, and while there are at most so many.
_MAX_LEVELS, _MAX_SQUARES = 40, 200_000
#: A root this near, relatively, to the circle or to the imaginary axis is on it.
_ROUNDING = 1e-12


def roots_in_disk(block: Realization, radius: float) -> Array:
    """Return the roots of a dense block with abs(s) <= `radius`, rightmost first."""
    longest = max(block.A.delays, default=0.0)
    if radius * longest > _MAX_EXPONENT:
        raise TooManyRootsError(
            f"The radius is above the limit of {_MAX_EXPONENT:g} over the longest delay."
        )
    count, corners = _counted(block, radius)
    if count > MAX_ROOTS:
        raise TooManyRootsError(f"The disk holds {count:,}, above the limit of {MAX_ROOTS:,}.")
    roots = _located(block, count, corners, longest)
    roots = roots[np.abs(roots) <= radius * (1 + _ROUNDING)]
    roots.real[np.abs(roots.real) <= _ROUNDING * np.abs(roots.imag)] = 0
    at_zero = np.abs(roots) <= _ROUNDING * radius
    roots[at_zero & (sample(block, np.zeros(1), 0.0).noise[0] > NOISE_LIMIT)] = 0
    # The roots of a chain may differ in their real parts by rounding alone.
    real = np.round(roots.real / radius / _ROUNDING / 100)
    return roots[np.lexsort((-roots.imag, np.abs(roots.imag), -real))]


def _counted(block: Realization, radius: float) -> tuple[int, Array]:
    """Return the number of roots in a polygon round the disk, and its upper corners."""
    for margin in _MARGINS:
        corners = margin * radius * np.exp(1j * np.linspace(0, np.pi, _SIDES + 1))
        corners[-1] = corners[-1].real
        try:
            return round(2 * winding(block, corners)), corners
        except RootOnPathError:
            continue
    raise TooManyRootsError("Rounding swamps the determinant on the rim of the disk.")


def _located(block: Realization, count: int, corners: Array, longest: float) -> Array:
    """Start Newton's method from ever smaller squares near the roots, until all are found."""
    reach = corners[0].real
    cells = max(4, int(np.ceil(reach * longest)))
    side = reach / cells
    steps = side * (np.arange(-cells, cells) + 0.5)
    centres = np.add.outer(steps, 1j * steps[cells:]).ravel()
    centres = centres[np.abs(centres) < reach + side]
    roots = np.empty(0, dtype=complex)
    for _ in range(_MAX_LEVELS):
        if len(roots) == count or not 0 < len(centres) <= _MAX_SQUARES:
            break
        found = sample(block, centres, 0.0)
        near = side * np.sqrt(np.abs(found.curvature)) > _NEAR
        centres = centres[near & (found.noise <= NOISE_LIMIT)]
        points = np.append(np.unique(roots[roots.imag >= 0]), newton(block, centres))
        points = points[np.abs(points) < reach]
        roots = with_multiplicity(block, points)
        if _inside(roots, corners).sum() != count:
            roots = with_multiplicity(block, points, thorough=True)
        roots = roots[_inside(roots, corners)]
        side /= 2
        centres = _quartered(centres, side)
    if len(roots) != count:
        raise RuntimeError(
            f"The argument principle counts {count} zeros in the disk, but {len(roots)} were "
            "found. Choose a smaller radius."
        )
    return roots


def _quartered(centres: Array, side: float) -> Array:
    """Return the squares of the new `side` that fill the old ones, and a rim round them.

    The rim brings back a square that was dropped because the pulls of several roots cancelled.
    """
    offsets = np.arange(-2, 2)
    cells = np.add.outer(np.round(centres / side), np.add.outer(offsets, 1j * offsets))
    return side * (np.unique(cells[cells.imag >= 0]) + 0.5 + 0.5j)


def _inside(points: Array, corners: Array) -> Array:
    """Mark the points inside the polygon, which is symmetric about the real axis."""
    upper = points.real + 1j * np.abs(points.imag)
    return np.all(((upper[:, None] - corners[:-1]) / np.diff(corners)).imag > 0, axis=1)
