"""A model as a sum of second-order sections, the form in which it is fitted.

The frequency and the damping of a section are held by their logarithms, so it cannot turn
unstable, and its two poles can pass between real and complex.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from .._linalg.matrices import Array
from .._model.rational import Rational


@dataclass(frozen=True)
class Sections:
    """G = D + sum_j C_j (s I - A_j)^-1 B_j, with A_j = w_j [[0, 1], [-1, -2 z_j]].

    If the order is odd, the last state is a single pole -w. `logs` holds (log w_j, log z_j)
    for each section, and then that log w. With `keeps_D`, no step changes D.
    """

    logs: Array
    B: Array
    C: Array
    D: Array
    keeps_D: bool = False

    @classmethod
    def of(cls, model: Rational) -> Sections:
        """Return the sections of `model`, with any unstable pole mirrored."""
        poles, left, right = model.modes
        poles = -np.maximum(np.abs(poles.real), 1e-12 * np.abs(poles) + 1e-300) + 1j * poles.imag
        upper, real = np.flatnonzero(poles.imag > 0), np.flatnonzero(poles.imag == 0)
        real = real[np.argsort(poles.real[real])]
        # Real poles pair up with their neighbours; the one left over is the most isolated end.
        if (
            len(real) % 2
            and len(real) > 1
            and poles[real[0]].real / poles[real[1]].real
            > poles[real[-2]].real / poles[real[-1]].real
        ):
            real = real[::-1]
        logs, B, C = [], [], []
        for i, j in [
            *zip(upper, upper + 1, strict=True),
            *zip(real[::2], real[1::2], strict=False),
        ]:
            first, second = poles[i], poles[j] * (1 + 1e-7 * (poles[i] == poles[j]))
            w = np.sqrt(abs(first)) * np.sqrt(abs(second))
            vectors = np.array([[1, 1], [first / w, second / w]])
            logs += [np.log(w), np.log(-(first + second).real / (2 * w))]
            B.append((vectors @ right[[i, j]]).real)
            C.append((left[:, [i, j]] @ np.linalg.inv(vectors)).real)
        for i in real[len(real) - len(real) % 2 :]:
            logs.append(np.log(-poles[i].real))
            B.append(right[[i]].real)
            C.append(left[:, [i]].real)
        p, m = model.D.shape
        whole = cls(
            np.array(logs),
            np.vstack([np.zeros((0, m)), *B]),
            np.hstack([np.zeros((p, 0)), *C]),
            model.D,
        )
        return whole.equalised()

    def equalised(self) -> Sections:
        """Return the same model with the B and C of each section equally large."""
        section = np.arange(len(self.logs)) // 2
        b, c = (np.bincount(section, (M**2).sum(axis=1)) + 1e-300 for M in (self.B, self.C.T))
        factor = (c**0.25 / b**0.25)[section]
        return replace(self, B=self.B * factor[:, None], C=self.C / factor)

    @property
    def model(self) -> Rational:
        rates = np.exp(self.logs)
        blocks = [
            w * np.array([[0, 1], [-1, -2 * z]])
            for w, z in zip(rates[::2], rates[1::2], strict=False)
        ]
        blocks += [-rates[-1:, None]] * (len(rates) % 2)
        return Rational(scipy.linalg.block_diag(np.zeros((0, 0)), *blocks), self.B, self.C, self.D)

    def moved(self, step: Array, bounds: tuple[Array, Array]) -> Sections:
        """Add `step` to C, D, B and the logarithms, in that order; it may stop after D."""
        parts = [self.C, self.D[:0] if self.keeps_D else self.D, self.B, self.logs]
        ends = np.cumsum([part.size for part in parts])
        changes = np.split(np.pad(step, (0, ends[-1] - len(step))), ends[:-1])
        C, D, B, logs = (x + dx.reshape(x.shape) for x, dx in zip(parts, changes, strict=True))
        return Sections(np.clip(logs, *bounds), B, C, self.D if self.keeps_D else D, self.keeps_D)

    def resolved(self, s: Array, ports: Array, sign: int = 1) -> Array:
        """Return (s I - A)^-1 `ports` with shape (k, order, columns); A^T if `sign` is -1."""
        rates, even = np.exp(self.logs), len(self.logs) // 2 * 2
        result = np.empty((len(s), *ports.shape), dtype=complex)
        w, z = rates[:even:2, None], rates[1:even:2, None]
        x = s[:, None, None] / w
        first, second = ports[:even:2], ports[1:even:2]
        scale = 1 / (w * (x * (x + 2 * z) + 1))
        result[:, :even:2] = ((x + 2 * z) * first + sign * second) * scale
        result[:, 1:even:2] = (x * second - sign * first) * scale
        result[:, even:] = ports[even:] / (s[:, None, None] + rates[even:, None])
        return result

    def at(self, s: Array) -> Array:
        """Return G with shape (k, outputs, inputs)."""
        return np.tensordot(self.resolved(s, self.B), self.C, (1, 1)).transpose(0, 2, 1) + self.D

    def jacobian(self, s: Array, U: Array, V: Array, linear_only: bool) -> Array:
        """Return U^H dG V for each parameter, with shape (k, outputs, inputs, parameters)."""
        k, p, m = len(s), U.shape[2], V.shape[2]
        Uh, Vt = U.conj().transpose(0, 2, 1), V.transpose(0, 2, 1)
        X = Vt @ self.resolved(s, self.B).transpose(0, 2, 1)

        def outer(left: Array, right: Array) -> Array:
            return (left[:, :, None, :, None] * right[:, None, :, None, :]).reshape(k, p, m, -1)

        parts = [outer(Uh, X)] if self.keeps_D else [outer(Uh, X), outer(Uh, Vt)]
        if not linear_only:
            Y = Uh @ self.resolved(s, self.C.T, -1).transpose(0, 2, 1)
            rates, even = np.exp(self.logs), len(self.logs) // 2 * 2
            w, z = rates[:even:2], rates[1:even:2]
            y, x = Y[:, :, None], X[:, None]
            poles = -y * x * rates
            poles[..., 1:even:2] = -2 * w * z * y[..., 1:even:2] * x[..., 1:even:2]
            poles[..., :even:2] = poles[..., 1:even:2] + w * (
                y[..., :even:2] * x[..., 1:even:2] - y[..., 1:even:2] * x[..., :even:2]
            )
            parts += [outer(Y, Vt), poles]
        return np.concatenate(parts, axis=3)
