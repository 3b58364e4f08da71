"""Refines a stable model toward the least peak error, against the exact response."""

from __future__ import annotations

import logging
from dataclasses import replace

import numpy as np

from .._frequency.peak import Peak, PeakSamples, Response
from .._frequency.sampling import around_poles
from .._linalg.matrices import Array
from .._linalg.progress import progress_bar
from .._model.rational import Rational
from .peak_fit import PeakFit
from .sections import Sections

logger = logging.getLogger(__name__)

#: The share by which a reported error may fall short of the true peak: 0.1% is promised.
ERROR_TOLERANCE = 1e-5
#: The powers of the norm, and the most steps at each. The last is within 1% of the peak.
_STAGES = ((8, 20), (32, 40), (128, 40), (512, 30))
_QUICK_STAGES = ((8, 8), (48, 12))
#: The fit needs this many samples for each state, beside those at the peaks of the error.
_SAMPLES_PER_STATE = 14
#: Floating-point work of one step up to which a stage gets all its steps.
_STEP_WORK = 3e8


def refined(
    response: Response, start: Rational, good_enough: float = 0.0, quick: bool = False
) -> tuple[Rational, Peak]:
    """Return a stable model of the same order that is no worse than `start`, and its error.

    It stops at the error `good_enough`, and if `quick`, within a few per cent of the least.
    """
    stages = _QUICK_STAGES if quick else _STAGES
    best, best_peak = start, response.peak(start, ERROR_TOLERANCE)
    sections = replace(Sections.of(start), keeps_D=bool(response.weights))
    omega = np.empty(0)
    with progress_bar("Refining", "stages", len(stages)) as advance:
        for power, steps in stages:
            if best_peak.gain <= good_enough or (sections.keeps_D and not start.order):
                break
            for attempt in range(3):
                omega = _samples(response, sections.model, omega if attempt else omega[:0])
                fit = PeakFit(omega, response.at(omega), response.weights.at(omega), sections)
                work = len(omega) * start.D.size * (start.order * sum(start.D.shape)) ** 2
                allowed = max(3, int(steps * min(1, _STEP_WORK / (work + 1)) / (1 + attempt)))
                trial = fit.minimise(sections, power, allowed)
                peak = response.peak(trial.model, ERROR_TOLERANCE)
                logger.info("minimax: p = %d, error %.4e", power, peak.gain)
                if peak.gain < best_peak.gain and trial.model.is_stable:
                    best, best_peak = trial.model, peak
                # If the error rose between the samples, sample there too and go again.
                overshoot = peak.gain / (fit.peak(trial) or 1.0)
                if overshoot < 1.5:
                    sections = trial
                else:
                    omega = _samples(response, trial.model, omega)
                if overshoot < 1 + 3 / power:
                    break
            advance(1)
    return best, best_peak


def with_best_gains(response: Response, model: Rational) -> Rational:
    """Return the model with its poles, B and D, and with C refitted to the response."""
    if not model.order:
        return model
    sections, omega = (
        replace(Sections.of(model), keeps_D=True),
        _samples(response, model, np.empty(0)),
    )
    fit = PeakFit(omega, response.at(omega), response.weights.at(omega), sections)
    for power in (2, 4, 8, 8):
        sections = fit.minimise(sections, power, steps=0)
    return sections.model


def _samples(response: Response, model: Rational, kept: Array) -> Array:
    """Return frequencies that show the error curve: evenly along its path, and at its peaks."""
    samples = PeakSamples(response, model, 0.02)
    omega, gains = samples.omega, samples.gains
    errors = response.errors(model, omega).reshape(len(omega), -1)
    moves = np.linalg.norm(np.diff(errors, axis=0), axis=1)
    # Far beyond the poles the error only spirals in, and a few of its turns stand for the rest.
    beyond = omega[1:] / (3 * np.abs(model.poles).max(initial=omega[1]))
    moves /= np.maximum(beyond, 1) ** 2
    length = np.append(0, np.cumsum(moves / (moves.sum() or 1.0)))
    length += 0.3 * np.log(np.maximum(omega, omega[1]) / omega[1]) / np.log(omega[-1] / omega[1])
    count = _SAMPLES_PER_STATE * model.order + 100
    even = np.interp(np.linspace(0, length[-1], count), length, omega)
    peaks = np.flatnonzero((gains[1:-1] >= gains[:-2]) & (gains[1:-1] > gains[2:])) + 1
    peaks = peaks[np.argsort(-gains[peaks])[: 3 * model.order + 10]]
    sharp = around_poles(model.poles[np.abs(model.poles.real) < 0.02 * model.poles.imag])
    points = np.concatenate([kept, even, omega[peaks], omega[[0, -1]], sharp[::2]])
    return np.unique(np.clip(points, omega[0], omega[-1]))
