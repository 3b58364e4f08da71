"""The stability of a large plant under a small controller, from the few signals between them.

Let P be the plant, P_k its projection with the same unstable roots, and W the gain of the rest of
the small loop as P_k sees it. The two return differences are in the ratio det(I - (P - P_k) W).
If that stays near 1 on the axis, then by Rouche's theorem both loops have equally many unstable
roots, and the argument principle counts those of the small one.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from .._algebra.connections import feedback
from .._frequency.peak import Response
from .._linalg.matrices import Array, count_nonzero, nonzeros_along, to_dense
from .._model.delayed_matrix import DelayedMatrix
from .._model.realization import LARGE_STATES, Realization
from .._roots.block import Stability
from .._roots.spectrum import BlockSpectrum
from .galerkin import Preconditioners
from .projected import Accuracy, Form, Outcome, on_projection

#: The most that |(P - P_k) W| may be. Anything below 1 would do, but the misfit is an estimate.
_LOOP_MISFIT = 1e-3
#: A state belongs to the controller if it has this many times the usual number of links.
_DENSE_ROW = 4
#: Most signals between the plant and the controller, in each direction.
_MAX_SIGNALS = 20
#: A signal below this share of the others is what rounding leaves of a product B C.
_NO_SIGNAL = 1e-13


def split_loop(block: Realization) -> tuple[Realization, Realization] | None:
    """Return the plant and the controller whose positive feedback is `block`, if it is a loop.

    The plant is the largest group of states that act on each other both ways, as in a mesh,
    once those with dense rows or columns are set aside.
    """
    if not block.sparse:
        return None
    links = sp.csr_array(block.A.magnitude() + abs(block.E)).astype(bool)
    counts = nonzeros_along(links, 0) + nonzeros_along(links, 1)
    usual = sp.diags_array(1.0 * (counts <= _DENSE_ROW * np.median(counts)))
    links = usual @ links @ usual
    for graph in (links, links.multiply(links.T)):
        label = connected_components(graph, connection="strong")[1]
        inside = label == np.argmax(np.bincount(label))
        x, z = np.flatnonzero(inside), np.flatnonzero(~inside)
        if 0 < len(z) <= min(LARGE_STATES, len(x)):
            break
    else:
        return None
    A, E = block.A, block.E
    if count_nonzero(E[:, x][z, :]) or count_nonzero(E[:, z][x, :]):
        return None
    drive, sense = A[x, z].stored(False), A[z, x].stored(False)
    commands, readings = _signals(drive), _signals(sense.T)
    p, m = readings.shape[1], commands.shape[1]
    if not 0 < min(p, m) <= max(p, m) <= _MAX_SIGNALS:
        return None
    plant = Realization(
        A[x, x], drive @ commands, readings.T @ sense, DelayedMatrix.zeros(p, m), E[:, x][x, :]
    )
    ports = DelayedMatrix.constant(readings), DelayedMatrix.constant(commands.T)
    controller = Realization(
        A[z, z].stored(False), *ports, DelayedMatrix.zeros(m, p), to_dense(E[:, z][z, :])
    )
    return plant, controller


def loop_stability(
    plant: Form, preconditioners: Preconditioners, controller: Realization
) -> Stability | None:
    """Decide the stability of the positive feedback; None if no projection settles it."""

    def closed(form: Form) -> Outcome[Stability | None]:
        spectrum = BlockSpectrum(feedback(controller, form.normal, 1.0))
        if len(form.roots) < len(plant.roots) or spectrum.chain >= 0 or spectrum.touches_axis():
            return Outcome(None, np.inf, np.inf)
        verdict = Stability(spectrum.stability().stable, "the argument principle on its loop")
        peak = Response(spectrum.normal).peak(tolerance=1e-2)
        return Outcome(verdict, _LOOP_MISFIT / peak.gain, peak.frequency)

    outcome = on_projection(plant, preconditioners, closed, Accuracy(_LOOP_MISFIT / 10))
    return outcome.result if outcome else None


def _signals(coupling: DelayedMatrix) -> Array:
    """Return orthonormal columns that span the rows of every term."""
    rows = np.vstack([np.zeros((0, coupling.shape[1])), *coupling.terms.values()])
    rows = rows[rows.any(axis=1)]
    return scipy.linalg.orth(rows.T, _NO_SIGNAL) if rows.size else rows.T
