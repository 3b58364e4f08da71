"""Systems with distributed delays, and their values by plain quadrature."""

import control as ct
import numpy as np

import control_delay_bt as cd

s = ct.tf("s")
NODES, WEIGHTS = np.polynomial.legendre.leggauss(120)


def hold(T):
    return (1 - cd.exp(-T * s)) / (T * s)


def predictor_loop(unit=1.0):
    """x' = x + u(t - 1) + r, and u = -2 (e x + the integral of exp(theta) u(t - theta))."""
    A = {
        0: [[1 / unit, 0], [-2 * np.e, -1]],
        unit: [[0, 1 / unit], [0, 0]],
        (0, unit): lambda theta: np.diag([0, -2 * np.exp(theta / unit) / unit]),
    }
    return cd.DelayStateSpace(A, [1 / unit, 0], [1, 0], E=np.diag([1, 0]))


def random_parts(seed, unit=1.0, strength=0.8):
    """A system with a smooth kernel in each of A, B, C and D; stable if `strength` < 1."""
    random = np.random.default_rng(seed)
    n, p, m = random.integers(1, 4), *random.integers(1, 3, 2)

    def kernel(shape, size):
        start = random.choice([0, random.uniform(0.1, 1)])
        length, rate, turn = random.uniform(0.3, 1.5), random.uniform(-2, 2), random.uniform(0, 6)
        first, second = (x / np.linalg.norm(x, 2) for x in random.standard_normal((2, *shape)))
        size /= 2 * length * unit * max(1, np.exp(rate))

        def function(theta):
            x = (theta / unit - start) / length
            return size * (first * np.exp(rate * x) + second * np.cos(turn * x))

        return {(start * unit, (start + length) * unit): function}

    skew, lumped = random.standard_normal((2, n, n))
    A = {
        0: (skew - skew.T - np.diag(random.uniform(1, 3, n))) / unit,
        random.uniform(0.2, 1.5) * unit: 0.3 * strength * lumped / np.linalg.norm(lumped, 2) / unit,
    }
    return {
        "A": A | kernel((n, n), 0.7 * strength / unit),
        "B": {0: random.standard_normal((n, m)) / unit} | kernel((n, m), 1 / unit),
        "C": {0: random.standard_normal((p, n))} | kernel((p, n), 1),
        "D": {0: random.standard_normal((p, m))} | kernel((p, m), seed % 2),
    }


def transform(mapping, points):
    """The sum of the terms at the points, with shape (points, rows, columns)."""
    total, points = 0, np.asarray(points)
    for key, value in mapping.items():
        if isinstance(key, tuple):
            theta = key[0] + (key[1] - key[0]) * (NODES + 1) / 2
            kernel = [value(x) if callable(value) else value for x in theta]
            weights = WEIGHTS * (key[1] - key[0]) / 2 * np.exp(-np.multiply.outer(points, theta))
            total = total + np.tensordot(weights, kernel, 1)
        else:
            total = total + np.multiply.outer(np.exp(-points * key), value)
    return total


def characteristic(A, points):
    return np.multiply.outer(points, np.eye(len(A[0]))) - transform(A, points)


def by_quadrature(parts, points):
    """G with shape (outputs, inputs, points), for |s| up to about 100 over the span."""
    B, C, D = (transform(parts[name], points) for name in "BCD")
    return np.moveaxis(C @ np.linalg.solve(characteristic(parts["A"], points), B) + D, 0, 2)
