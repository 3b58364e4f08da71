"""The methods that python-control expects on a system: the package's only upward calls."""

from __future__ import annotations

from concurrent.futures import Executor
from typing import Any

import control as ct
from numpy.typing import ArrayLike

from ..._linalg.matrices import Array
from ..._linalg.resources import Solver


class Delegates:
    """Replaces the methods of control.LTI that would fail on a delay or lose it."""

    def poles(self) -> Array:
        """Return the dominant roots: `characteristic_roots` with its default region.

        Examples
        --------
        >>> import control_delay_bt as cd
        >>> print(f"{cd.DelayStateSpace({1.0: -1.0}, 1, 1).poles()[0]:.4f}")
        -0.3181+1.3372j
        """
        from ..analysis.roots import characteristic_roots

        return characteristic_roots(self)

    def minreal(self, tol: float | None = None) -> Any:
        """Call `control_delay_bt.minreal` on this system."""
        from .minreal import minreal

        return minreal(self, tol)

    def zeros(self) -> Array:
        """Raise NotImplementedError: zeros are not computed."""
        raise NotImplementedError(
            "The zeros of a delay system are not computed. Use roots_plot for its roots, or take "
            "the zeros of a model from balred_delay."
        )

    def frequency_response(
        self,
        omega: ArrayLike | None = None,
        squeeze: bool | None = None,
        *,
        solver: Solver | None = None,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> ct.FrequencyResponseData:
        """Evaluate the exact response at frequencies in rad per time unit.

        Parameters
        ----------
        omega : array_like, optional
            The frequencies, which are sorted. By default a grid that follows the resonances and
            the delays, and heeds python-control's ``freqplot`` settings once they are changed.
        squeeze : bool, optional
            As in python-control.
        solver : callable, optional
            Factorises a sparse matrix, as `scipy.sparse.linalg.splu` does.
        executor : concurrent.futures.Executor, optional
            Runs the solves at the different frequencies. A Dask client works too.
        progress : bool, optional
            Whether to show a progress bar. By default, only for long work in a terminal or
            notebook.

        Returns
        -------
        control.FrequencyResponseData
            Its `phase` is continuous from zero frequency, however coarse `omega` is.

        Examples
        --------
        >>> import control_delay_bt as cd
        >>> print(cd.delay(2).frequency_response([1, 100]).phase.round(6))
        [  -2. -200.]
        """
        from ..analysis.frequency_response import frequency_response

        return frequency_response(self, omega, squeeze, solver, executor, progress)

    def bandwidth(self, dbdrop: float = -3) -> float:
        """Return the first frequency at which a SISO gain is `dbdrop` dB below the DC gain.

        Examples
        --------
        >>> import control as ct, control_delay_bt as cd
        >>> round((ct.tf(1, [1, 1]) * cd.delay(9)).bandwidth(), 4)
        0.9976
        """
        from ..analysis.margins import bandwidth

        return bandwidth(self, dbdrop)

    def bode_plot(self, *args: Any, **kwargs: Any) -> Any:
        """Call `control_delay_bt.bode_plot` on this system."""
        from ..analysis.bode import bode_plot

        return bode_plot(self, *args, **kwargs)

    def nyquist_plot(self, *args: Any, **kwargs: Any) -> Any:
        """Call `control_delay_bt.nyquist_plot` on this system."""
        from ..analysis.plots import nyquist_plot

        return nyquist_plot(self, *args, **kwargs)

    def nichols_plot(self, omega: ArrayLike | None = None, *args: Any, **kwargs: Any) -> Any:
        """Call `control.nichols_plot` on the exact frequency response."""
        return ct.nichols_plot(self.frequency_response(omega), None, *args, **kwargs)

    def step_response(self, *args: Any, **kwargs: Any) -> Any:
        """Call `control_delay_bt.step_response` on this system."""
        from ..analysis.time_responses import step_response

        return step_response(self, *args, **kwargs)

    def impulse_response(self, *args: Any, **kwargs: Any) -> Any:
        """Call `control_delay_bt.impulse_response` on this system."""
        from ..analysis.time_responses import impulse_response

        return impulse_response(self, *args, **kwargs)

    def forced_response(self, *args: Any, **kwargs: Any) -> Any:
        """Call `control_delay_bt.forced_response` on this system."""
        from ..analysis.time_responses import forced_response

        return forced_response(self, *args, **kwargs)

    def initial_response(self, *args: Any, **kwargs: Any) -> Any:
        """Call `control_delay_bt.initial_response` on this system."""
        from ..analysis.time_responses import initial_response

        return initial_response(self, *args, **kwargs)

    def _encirclements(self, indent_direction: str) -> int:
        from ..analysis.nyquist import nyquist_response

        return nyquist_response(
            self, [1.0], warn_encirclements=False, indent_direction=indent_direction
        ).count
