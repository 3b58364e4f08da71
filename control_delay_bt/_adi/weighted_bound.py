"""Lower bounds on the weighted error of every model of a given order.

Let f be an input in the past and g an output in the future, both in the span of the basis. For
any stable model with the weighted error gamma,

    |<g, (G - G_r) f>|  <=  gamma  |W_out^-H g|  |W_in^-1 f|.

On the left, G gives the matrix M of the iteration, and G_r one of rank r. The norms on the right
are |R_out g| and |R_in f| for two triangular matrices, which a quadrature gives. So gamma is at
least singular value r + 1 of ``R_out^-T M R_in^-1``, however few the shifts are. With more of them
it rises to the bound of Latham and Anderson for the minimum-phase spectral factors of the weights,
which are never computed.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.linalg
from numpy.polynomial import legendre

from .._frequency.sampling import log_grid
from .._frequency.weights import Weight, Weights
from .._linalg.matrices import Array
from .basis import basis_values, with_conjugates
from .block_adi import Factors

#: Two rules: the Gauss points on a panel, and the share of its peak below which a weight is not
#: followed. Their difference overstates the error of the first, and is taken off the bounds.
_RULES = ((8, 1e-12), (6, 1e-10))
#: The integral ends this many times above the fastest rate.
_TOP = 1e9
#: Radians by which a product of two basis functions may turn on one panel.
_TURN = 3.0
#: A weight is resolved on a panel if the last Legendre terms of log det W W^H are this small.
_SMOOTH = 1e-3
#: Halving a panel this often takes it to rounding.
_ROUNDS = 50
#: The ripple of a weight never ends, so it gets only this many new panels in a round.
_RIPPLE_PANELS = 12
#: Rows of the quadrature that one QR factorisation takes in, for each column.
_ROWS = 12


def weighted_bounds(factors: Factors, weights: Weights) -> Array:
    """Return the bounds for the orders 0, 1, 2 and so on."""
    q, p, m, _ = factors.hankel.shape
    matrices = [factors.hankel.transpose(1, 0, 2, 3).reshape(p * q, m * q)] * len(_RULES)
    for weight, transposed in ((weights.input, False), (weights.output, True)):
        if weight is not None:
            side = _Side(weight, transposed, factors.shifts)
            matrices = [
                scipy.linalg.solve_triangular(side.norm_factor(*rule), matrix.T, trans="T").T
                for rule, matrix in zip(_RULES, matrices, strict=True)
            ]
        matrices = [matrix.T for matrix in matrices]
    fine, coarse = map(scipy.linalg.svdvals, matrices)
    # Ripple too faint to be resolved may still bias both rules alike.
    unresolved = _SMOOTH * sum(bool(weight.system.delays) for weight in weights.given)
    bounds = np.maximum((1 - unresolved) * fine - np.abs(coarse - fine), 0)
    return np.maximum.accumulate(bounds[::-1])[::-1]


class _Side:
    """The norm |W^-1 f| on the basis. An output weight is an input weight of the transpose."""

    def __init__(self, weight: Weight, transposed: bool, shifts: Array) -> None:
        self._weight, self._transposed, self._shifts = weight, transposed, shifts
        self._scalar_shifts = with_conjugates(shifts)
        rates = np.append(np.abs(shifts), weight.omega[1:])
        edges = np.union1d(weight.omega[::4], log_grid(rates.min(), _TOP * rates.max(), 2))
        edges = _halved(edges, self._basis_excess, None)
        self._edges = _halved(edges, self._weight_excess, _RIPPLE_PANELS)

    def norm_factor(self, count: int, floor: float) -> Array:
        """Return the triangular R for which |R f| is that norm, by one of the rules."""
        nodes, shares = legendre.leggauss(count)
        omega = _on_panels(self._edges[:-1], self._edges[1:], nodes).ravel()
        shares = np.sqrt(np.outer(np.diff(self._edges) / (2 * np.pi), shares)).ravel()
        directions, gains = self._singular_values(omega, floor)
        inverse = directions.conj().swapaxes(1, 2) * (shares[:, None] / gains)[..., None]
        size = len(self._scalar_shifts)
        factor = np.zeros((0, inverse.shape[2] * size))
        step = max(_ROWS * size // 2, 1000)
        for part in (slice(k, k + step) for k in range(0, len(omega), step)):
            basis = basis_values(self._shifts, -1j * omega[part])
            rows = (inverse[part, :, :, None] * basis[:, None, None]).reshape(-1, factor.shape[1])
            factor = np.asarray(np.linalg.qr(np.vstack([factor, rows.real, rows.imag]), mode="r"))
        return factor

    def _singular_values(self, omega: Array, floor: float) -> tuple[Array, Array]:
        """Return the left singular vectors of W, and its singular values kept above `floor`."""
        values = self._weight.at(omega)
        directions, gains, _ = np.linalg.svd(values.swapaxes(1, 2) if self._transposed else values)
        gains = np.pad(gains, ((0, 0), (0, directions.shape[1] - gains.shape[1])))
        return directions, np.hypot(gains, floor * self._weight.peak)

    def _basis_excess(self, low: Array, high: Array) -> Array:
        """Measure each panel against the turning of the basis, and its distance to a pole."""
        offsets = [self._scalar_shifts + 1j * end[:, None] for end in (low, high)]
        turn = 2 * np.angle(offsets[1] / offsets[0]).sum(axis=1)
        distance = np.abs(offsets[0] + offsets[1]).min(axis=1) / 2
        return np.maximum(turn / _TURN, (high - low) / (1.2 * distance))

    def _weight_excess(self, low: Array, high: Array) -> Array:
        """Measure each panel against the zeros, the poles and the ripple of the weight."""
        count, floor = _RULES[0]
        nodes = legendre.leggauss(count)[0]
        gains = self._singular_values(_on_panels(low, high, nodes).ravel(), floor)[1]
        logs = 2 * np.log(gains).sum(axis=1).reshape(-1, count)
        last_terms = np.linalg.solve(legendre.legvander(nodes, count - 1), logs.T)[-2:]
        # Beyond its last shift, the basis has a share of its energy that falls like 1/omega.
        share = np.minimum(1, np.abs(self._shifts).max() / high)
        return share * np.abs(last_terms).max(axis=0) / _SMOOTH


def _on_panels(low: Array, high: Array, nodes: Array) -> Array:
    return low[:, None] + np.outer(high - low, (nodes + 1) / 2)


def _halved(edges: Array, excess_of: Callable[[Array, Array], Array], most: int | None) -> Array:
    """Halve the panels whose excess is above 1: in each round, the `most` worst."""
    low, high = edges[:-1], edges[1:]
    excess = excess_of(low, high)
    for _ in range(_ROUNDS):
        cut, waiting = np.split(np.argsort(-excess)[: np.sum(excess > 1)], [most or len(excess)])
        if cut.size == 0:
            break
        middle = (low[cut] + high[cut]) / 2
        edges = np.union1d(edges, middle)
        halves = np.append(low[cut], middle), np.append(middle, high[cut])
        excess = np.append(excess[waiting], excess_of(*halves))
        low, high = np.append(low[waiting], halves[0]), np.append(high[waiting], halves[1])
    return edges
