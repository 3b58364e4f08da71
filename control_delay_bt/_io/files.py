"""Opens a MAT file with the reader for its version."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, BinaryIO

import scipy.io
import scipy.sparse as sp

from .._checks import warn
from .variables import DamagedError, Variable, Variables, checked_sparse, decoding
from .version5 import read_version5
from .version73 import open_hdf5, read_version73


@contextmanager
def open_variables(path: str | os.PathLike[str]) -> Iterator[Variables]:
    """Yield the variables by name. They can be decoded inside the block."""
    try:
        with open(path, "rb") as file, ExitStack() as stack:
            with decoding():
                major = scipy.io.matlab.matfile_version(file)[0]
                if major == 2:
                    pairs = list(read_version73(stack.enter_context(open_hdf5(file))))
                else:
                    pairs = list(read_version5(file) if major else _read_version4(file))
            yield _by_name(pairs)
    except DamagedError as error:
        raise ValueError(
            f"{os.fspath(path)} is truncated, damaged or not a MAT file ({error}). "
            "Save or copy it again."
        ) from error


def check_object_store(path: str | os.PathLike[str]) -> None:
    """Check the nameless variable, which holds the data of all objects, against its checksum."""
    with open(path, "rb") as file:
        if scipy.io.matlab.matfile_version(file)[0] == 1:
            for name, variable in read_version5(file):
                if not name:
                    variable.decoded()


def _by_name(pairs: list[tuple[str, Variable]]) -> Variables:
    variables: Variables = {}
    for name, variable in pairs:
        if name in variables:
            warn(f"The file holds more than one variable {name}; the last one counts.")
        if name and not name.startswith("__"):
            variables[name] = variable
    return variables


def _read_version4(file: BinaryIO) -> Iterator[tuple[str, Variable]]:
    """Read the file at once: it has only uncompressed matrices and text, which cost little."""
    for name, value in scipy.io.loadmat(file, spmatrix=False).items():
        yield name, _decoded_already(value)


def _decoded_already(value: Any) -> Variable:
    if value.dtype.kind == "U":
        return Variable("text", value.shape, lambda: "\n".join(value))
    return Variable(
        "matrix", value.shape, lambda: checked_sparse(value) if sp.issparse(value) else value
    )
