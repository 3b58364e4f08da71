"""MATLAB files: the public functions."""

from __future__ import annotations

import os
import shutil
import uuid
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import scipy.io
from numpy.typing import ArrayLike

from ..._io.files import open_variables
from ..._io.layouts import LAYOUTS, LayoutError, find_scope, read_layout
from ..._io.own_format import MARKER, from_variables, to_variables
from ..._io.variables import Variables, describe
from ..operands import names_of
from ..types import System
from .system import DelayStateSpace, as_system

Names: TypeAlias = str | Sequence[str] | Mapping[float, str] | None


def load_mat(
    path: str | os.PathLike[str],
    *,
    A: Names = None,
    B: Names = None,
    C: Names = None,
    D: Names = None,
    E: str | None = None,
    tau: ArrayLike | None = None,
    hA: ArrayLike | None = None,
    hB: ArrayLike | None = None,
    hC: ArrayLike | None = None,
    hD: ArrayLike | None = None,
    struct: str | None = None,
    ignore: str | Sequence[str] = (),
) -> DelayStateSpace:
    """Read a system from a MATLAB file.

    These layouts need no keywords, in the file itself or inside one struct:

    - ``A, B, C`` with optional ``D`` and ``E``. A missing ``C`` means B transposed.
    - ``A0, A1, ...`` (and ``B0, B1, ...`` and so on) with the delays in ``tau`` or ``h``.
    - 3-D stacks or cell arrays, with the delays in ``hA, hB, hC, hD``.
    - A struct array with the fields ``delay, a, b, c, d``, as MATLAB's ``delayss`` takes.
    - What `save_mat` writes.

    Only the variables that bear on the system are decoded. MATLAB objects cannot be read.

    Parameters
    ----------
    path : str or path
        The file. Version 7.3 needs the extra ``hdf5``.
    A, B, C, D : str, list of str or mapping, optional
        The variable that holds each matrix, those that hold its terms, or ``{delay: name}``.
    E : str, optional
        The variable that holds E.
    tau : float, array_like or str, optional
        The delays of numbered or stacked terms, or the variable that holds them. The zero of the
        first term may be left out.
    hA, hB, hC, hD : float, array_like or str, optional
        One delay for each term of that matrix, or the variable that holds them.
    struct : str, optional
        The struct that holds the system, if there are several.
    ignore : str or list of str, optional
        Variables that are no part of the system, though their names suggest it.

    Returns
    -------
    DelayStateSpace
        Sparse if A or E is.

    Raises
    ------
    ValueError
        If the file is damaged, or its layout is unknown or open to doubt. The message lists
        the variables.

    Examples
    --------
    >>> import tempfile, scipy.io, control_delay_bt as cd
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     scipy.io.savemat(f"{folder}/plant.mat", {"A0": -2.0, "A1": 0.5, "B": 1.0, "C": 1.0})
    ...     cd.load_mat(f"{folder}/plant.mat", tau=1.5).delays
    array([1.5])
    """
    keywords: dict[str, Any] = {"A": A, "B": B, "C": C, "D": D, "E": E, "tau": tau}
    keywords |= {"hA": hA, "hB": hB, "hC": hC, "hD": hD}
    given = {key: value for key, value in keywords.items() if value is not None}
    ignored = {ignore} if isinstance(ignore, str) else set(ignore)

    def kept(variables: Variables) -> Variables:
        return {name: value for name, value in variables.items() if name not in ignored}

    with open_variables(_as_path(path)) as found:
        try:
            if MARKER in found and not given:
                return DelayStateSpace(**from_variables(found))
            scope = kept(find_scope(kept(found), given, struct))
            return DelayStateSpace(**read_layout(scope, given))
        except LayoutError as error:
            raise ValueError(
                f"Cannot read a system from {os.fspath(path)}: {error}. The file holds "
                f"{describe(found)}. The layouts understood are {LAYOUTS}. Keywords such as "
                "A='name' map other names; build a second-order model with second_order."
            ) from None


def save_mat(path: str | os.PathLike[str], sys: System) -> None:
    """Write a system to a MATLAB file, from which `load_mat` restores it exactly.

    An existing file is replaced only once the new one is complete.

    Parameters
    ----------
    path : str or path
        The file, with its extension.
    sys : DelayStateSpace, StateSpace or TransferFunction
        The system. Its sparsity and its names are kept.

    Examples
    --------
    >>> import tempfile, control_delay_bt as cd
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     cd.save_mat(f"{folder}/plant.mat", cd.delay(2))
    ...     cd.load_mat(f"{folder}/plant.mat").delays
    array([2.])
    """
    target = _as_path(path).resolve()
    system = as_system(sys)
    variables = to_variables(system.matrices(), names_of(system, system.nstates))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"path is in a folder that does not exist: {target.parent}")
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "xb") as file:
            scipy.io.savemat(file, variables, do_compression=True)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file name, got a {type(path).__name__}; it comes first.")
    return Path(path)
