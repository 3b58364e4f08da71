"""One sampling interval of a system with delays in a loop, solved by collocation.

The delayed terms of A read a few combinations of the states, the *channels*. To take a step, the
recurrence must know what each channel did between its past samples. It keeps that as the
coefficients of a few *shapes*: functions on one interval, fitted to the system's own responses.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from numpy.polynomial import legendre
from scipy.sparse.linalg import splu

from .._linalg.matrices import Array, is_singular
from .._model.delayed_matrix import DelayedMatrix
from .._model.realization import Realization
from .channels import channels_of, reach_of
from .holds import Hold, input_at_nodes, sampled_input
from .mesh import SAME_INSTANT, STAGES, Mesh, looking_back
from .windows import at_sample, in_series, readings

#: Beside the responses, a polynomial of degree k is fitted with this weight to the power k. That
#: gives shapes to a channel that no input reaches.
_POLYNOMIAL_WEIGHT = 1e-3


class Interval:
    """Gives the states at the nodes from x(k), the past of the channels and the input's samples.

    Vectors over the nodes hold all the signals of one node together.
    """

    def __init__(self, system: Realization, hold: Hold, mesh: Mesh) -> None:
        self._system, self._hold, self._mesh = system, hold, mesh
        self._split = int(np.count_nonzero(system.E.diagonal()))
        self._R, factors = channels_of(system.A)
        self._reach = reach_of(factors)
        nodes, pieces = len(mesh.times), len(mesh.lengths)
        self._channels = sp.kron(sp.eye_array(nodes), self._R, format="csr")

        # Each piece starts from the last node of the one before it, and the first from x(k).
        onward = np.zeros((STAGES, STAGES))
        onward[:, -1] = mesh.derivative[:, 0]
        derivative = sp.diags_array(np.repeat(1 / mesh.lengths, STAGES)) @ (
            sp.kron(sp.eye_array(pieces), mesh.derivative[:, 1:])
            + sp.kron(sp.eye_array(pieces, k=-1), onward)
        )
        first = np.pad(mesh.derivative[:, :1] / mesh.lengths[0], [(0, nodes - STAGES), (0, 0)])
        self._start = np.kron(-first, system.E[:, : self._split])

        #: The terms of the equations, by the number of samples that they look back.
        self._past: dict[int, sp.csr_array] = {}
        for back, reading, L in readings(factors, mesh):
            term = sp.kron(sp.csr_array(reading), L, format="csr")
            self._past[back] = self._past[back] + term if back in self._past else term
        self._inputs = input_at_nodes(hold, system.B, mesh)

        whole = sp.kron(derivative, system.E) - sp.kron(sp.eye_array(nodes), system.A.instantaneous)
        if 0 in self._past:
            whole = whole - self._past.pop(0) @ self._channels
        # A delay too short for the mesh reaches no earlier interval.
        self._past = self._past or {1: sp.csr_array((len(self._start), self._channels.shape[0]))}
        # Rows of equal size, or a short piece would drown the algebraic equations.
        self._scale = 1 / np.asarray(abs(whole).sum(axis=1)).reshape(-1, 1)
        self._solver = splu(sp.csc_array(sp.diags_array(self._scale[:, 0]) @ whole))

    def shapes(self, samples: int) -> list[tuple[Array, Array]]:
        """Return orthonormal shapes for each channel, and how much its step responses need each.

        The constant always comes first, which makes steady states and integrators exact. If the
        system has an integrator the ramp comes next, for the sake of a double one.
        """
        responses, count = self._step_responses(samples), len(self._R)
        exact = 2 if is_singular(self._system.A(0.0)) else 1
        result = []
        for channel in range(count):
            roots = np.sqrt(self._weights(channel))[:, None]
            read = self._mesh.times[roots[:, 0] > 0]
            scaled = np.interp(self._mesh.times, read[[0, -1]], [-1, 1])
            polynomials = roots * legendre.legvander(scaled, STAGES - 1)
            fixed = np.linalg.qr(polynomials[:, :exact])[0]
            values = responses[:, channel::count]
            # Each response counts beside the largest that it has been by a while later.
            peaks = np.maximum.accumulate(np.abs(values).max(axis=1), axis=0)
            peaks = peaks[np.minimum(2 * np.arange(samples) + 2 * max(self._past), samples - 1)]
            values = np.hstack(list(values / np.where(peaks > 0, peaks, 1)[:, None]))
            data = np.hstack(
                [roots * values, polynomials * _POLYNOMIAL_WEIGHT ** np.arange(STAGES)]
            )
            data = data - fixed @ (fixed.T @ data)
            vectors, needs, _ = scipy.linalg.svd(data, full_matrices=False)
            basis = np.linalg.qr(np.hstack([fixed, vectors]))[0]
            result.append((basis, np.append(np.full(exact, np.inf), needs)[: len(read)]))
        return result

    def recurrence(self, shapes: list[Array]) -> Realization:
        """Return the recurrence for x(k), and the coefficients of `shapes` from k - 1 to k."""
        system, split, count = self._system, self._split, len(self._R)
        ends = np.cumsum([0, *(basis.shape[1] for basis in shapes)])
        expand, fit = np.zeros((2, self._channels.shape[0], ends[-1]))
        for channel, basis in enumerate(shapes):
            roots = np.sqrt(self._weights(channel))[:, None]
            place = slice(channel, None, count), slice(ends[channel], ends[channel + 1])
            expand[place], fit[place] = basis / np.where(roots > 0, roots, np.inf), basis * roots

        past = [(back - 1, term @ expand) for back, term in self._past.items()]
        past_terms = DelayedMatrix(past, (len(self._start), ends[-1]))
        forcing = [DelayedMatrix.constant(self._start), past_terms, self._inputs]
        states = DelayedMatrix.block([forcing]).map(self._solve)
        last = len(self._start) - system.nstates
        coefficients = states.map(lambda values: fit.T @ (self._channels @ values))
        step = DelayedMatrix.block([[states[last : last + split, :]], [coefficients]])
        size, outputs = step.shape[0], self._outputs(states)
        return Realization(step[:, :size], step[:, size:], outputs[:, :size], outputs[:, size:])

    def _outputs(self, states: DelayedMatrix) -> DelayedMatrix:
        """Return y[k], given the `states` at the nodes after k."""
        system, x, v = self._system, slice(self._split), slice(self._split, None)
        # The algebraic states just after the sample follow from their equations.
        now, A0 = system.C.instantaneous, system.A.instantaneous
        through = -np.linalg.solve(A0[v, v].T, now[:, v].T).T
        C, D = system.C + through @ system.A[v, :], system.D + through @ system.B[v, :]
        eye = np.eye(states.shape[1])
        outputs = sampled_input(self._hold, D) @ eye[-system.ninputs :]
        outputs += DelayedMatrix.constant(C.instantaneous[:, x] @ eye[x])
        for delay, term in C.lumped.delayed_terms.items():
            back, fraction = looking_back(delay)
            time = np.array([fraction])
            weights = self._mesh.interpolation(time, time + 2 * SAME_INSTANT).toarray()
            outputs += (np.kron(weights, term) @ states).delayed(back)
        return outputs + in_series(at_sample(C, self._mesh), states, system.noutputs)

    def _step_responses(self, samples: int) -> Array:
        """Return the channels at the nodes, as (samples, nodes and channels, inputs)."""
        n, m = self._system.B.shape
        backs, past = np.array(list(self._past)), sp.hstack(list(self._past.values()), format="csr")
        rest = backs.max()
        channels = np.zeros((rest + samples, self._channels.shape[0], m))
        state, step = np.zeros((self._split, m)), np.zeros(self._inputs.shape)
        # The step comes at the second sample, after the ramp of a hold.
        for k in range(samples):
            step += self._inputs.terms.get(k - 1, 0)
            read = past @ channels[rest + k - backs].reshape(-1, m)
            states = self._solve(self._start @ state + step + read)
            channels[rest + k], state = self._channels @ states, states[-n:][: self._split]
        return channels[rest:]

    def _solve(self, forcing: Array) -> Array:
        return self._solver.solve(self._scale * forcing)

    def _weights(self, channel: int) -> Array:
        """Return the weights of the nodes in a fit: zero where the channel is not read later."""
        lengths, edges = self._mesh.lengths, self._mesh.edges
        if self._split < self._system.nstates:
            # A value comes back unsmoothed, however short the piece that holds it.
            lengths = lengths + 1 / len(lengths)
        longest = self._reach[channel]
        lengths = lengths * ((edges[1:] > 1 - longest + SAME_INSTANT) | (edges[1:] == 1))
        return np.outer(lengths / lengths.sum(), self._mesh.weights).ravel()
