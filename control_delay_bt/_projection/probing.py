"""Roots of a large block, from random right-hand sides that no mode can hide from.

If ``|z - Delta(s) V y(s)| <= eps`` on the boundary of a region, the maximum principle carries
that inside. At a root that the projection on V lacks, with unit left null vector w, this forces
``|w^T z| <= eps``, which a Gaussian z does with probability about eps.
"""

from __future__ import annotations

import logging
from dataclasses import replace

import numpy as np

from .._linalg.matrices import EPS, Array, subdivided
from .._linalg.progress import progress_bar
from .._model.delayed_matrix import DelayedMatrix, delay_rate
from .._model.descriptor import ImproperSystemError, count_algebraic, normal_form
from .._model.realization import Realization
from .._roots.argument_principle import TooManyRootsError, follow
from .._roots.blocks import blocks_of
from .._roots.bounds import Box, root_box
from .._roots.large.dissipativity import is_dissipative
from .._roots.region_search import dense_roots, some_roots
from .galerkin import (
    MAX_ALGEBRAIC,
    Enrichment,
    Preconditioners,
    Projection,
    factorise_near,
    to_watch,
)

logger = logging.getLogger(__name__)

#: The eps above. Two probes miss a root with probability about its square.
_RESIDUAL = 1e-4
#: Near a root, rounding may raise the residual to this before the test means nothing.
_MAX_RESIDUAL = 1e-3
#: A projected root is accurate once its residual is this small beside its own scale.
_ROOT_RESIDUAL = 1e-9
_MAX_POLISHES = 25
#: A boundary that needs more points than this passes too many roots for one small basis.
_MAX_POINTS = 700


class Probe:
    """The projection of one block on the responses to random inputs."""

    def __init__(
        self, block: Realization, preconditioners: Preconditioners, count: int = 2
    ) -> None:
        self._block, self._count = block, count
        self._preconditioners = preconditioners
        noise = np.random.default_rng(2).standard_normal((block.nstates, count))
        probed = replace(block, B=DelayedMatrix.constant(noise), D=DelayedMatrix.zeros(0, count))
        self._usable = count_algebraic(block) <= MAX_ALGEBRAIC
        if self._usable:
            self._projection = Projection(probed, preconditioners)
            for _ in range(3):
                self._projection.improve(1j * preconditioners.slow)

    def roots(self, left: float) -> Array | None:
        """Return every root right of `left`, or None if the block does not compress there."""
        if not self._usable:
            return None
        box = self._region(left)
        try:
            for _ in range(_MAX_POLISHES):
                if not self._converge(box):
                    return None
                roots = dense_roots(self._small(), (left + box.left) / 2)
                roots = roots[(roots.real < box.right) & (np.abs(roots.imag) < box.top)]
                if not [root for root in roots[roots.imag >= 0] if self._polish(root)]:
                    break
            else:
                return None
        except (TooManyRootsError, ImproperSystemError):
            return None
        # With k probes, a root can show up at most k times.
        scale = np.abs(roots) + self._preconditioners.slow
        copies = (np.abs(roots[:, None] - roots) <= 1e-6 * scale).sum(axis=0)
        if copies.max(initial=0) >= self._count:
            return Probe(self._block, self._preconditioners, self._count + 2).roots(left)
        return roots

    def rightmost(self) -> Array:
        """Return roots of the projection; the first is a true root, often the rightmost."""
        roots = np.empty(0, dtype=complex)
        for _ in range(_MAX_POLISHES * self._usable):
            blocks = blocks_of(self._small())
            roots = np.concatenate([blocks.eigenvalues, *map(some_roots, blocks.searched)])
            roots = roots[np.argsort(-roots.real)]
            if roots.size == 0 or not self._polish(roots[0]):
                return roots
        return roots[:0]

    def _small(self) -> Realization:
        model = self._projection.model
        return normal_form(Realization.autonomous(model.A, model.E))

    def _region(self, left: float) -> Box:
        """Return a box around the roots right of `left`, whose left side keeps clear of it."""
        unit = delay_rate(*self._block.A.delays)
        box = root_box(self._block, left - 0.1 * min(unit, self._preconditioners.slow))
        if box.right > 10 * box.top and is_dissipative(self._block, 2 * box.top):
            return replace(box, right=2 * box.top)
        return box

    def _converge(self, box: Box) -> bool:
        """Grow the basis until the residual is small all round the box."""
        projection = self._projection
        corners = box.upper_boundary()
        points = subdivided(corners, np.full(len(corners) - 1, 2))
        size = self._block.A.norm_bound(box.left)
        enrichment, verified = Enrichment(projection), False
        excess = np.full(len(points), np.inf)
        with progress_bar("Searching for roots", "vectors") as advance:
            while True:
                watched = to_watch(excess)
                found = projection.residuals(points[watched])
                allowed = np.clip(100 * EPS * size * found.states, _RESIDUAL, _MAX_RESIDUAL)
                excess[watched] = found.primal / allowed
                logger.debug("probe: %d vectors, residual %.1e", projection.size, excess.max())
                if excess.max() > 1 and not watched[np.argmax(excess)]:
                    continue  # the worst figure is an old one
                if excess.max() > 1:
                    before, verified = projection.size, False
                    if not enrichment.step(points[np.argmax(excess)], excess.max()):
                        return False
                    advance(projection.size - before)
                elif verified:
                    return True
                else:  # look again, on points that follow the projection's own roots
                    points = follow(self._small(), points, tolerant=True, most=_MAX_POINTS).points
                    excess, verified = np.full(len(points), np.inf), True

    def _polish(self, root: complex) -> bool:
        """Improve the basis at a projected root if it is not yet a true one; tell if it was not."""
        projection, block = self._projection, self._block
        model = projection.model
        vector = np.linalg.svd(model.characteristic(root))[2][-1:].conj().T
        slope = np.linalg.norm((model.E - model.A.derivative()(root)) @ vector)
        scale = abs(root) + self._preconditioners.slow
        allowed = max(_ROOT_RESIDUAL * scale * slope, 100 * EPS * block.A.norm_bound(root.real))
        if np.linalg.norm(projection.apply(root, vector)) <= allowed:
            return False
        factors = factorise_near(block, root + 1e-9 * scale, scale)
        lifted = projection.lift(vector)
        better = factors.solve((block.E - block.A.derivative()(root)) @ lifted)
        # Only the change goes in, or it would pass for a vector that is there already.
        change = better - lifted * (lifted.conj().T @ better)
        return projection.extend(change) > 0 or projection.is_full
