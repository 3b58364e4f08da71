"""Check an installed package: python installed.py with-slycot | without-slycot."""

import importlib.util
import sys
from importlib.metadata import version
from pathlib import Path

import control as ct

import control_delay_bt as cd


def require(condition: object, what: str) -> None:
    if not condition:
        sys.exit(f"The installed package fails: {what}")


folder, with_slycot = Path(cd.__file__).parent, sys.argv[1] == "with-slycot"
require("site-packages" in folder.parts, "it is the installed copy")
require((folder / "py.typed").exists(), "py.typed is there")
require(version("control_delay_bt") == cd.__version__, "the versions agree")
require(bool(importlib.util.find_spec("slycot")) == with_slycot, "Slycot is only an extra")
require(not importlib.util.find_spec("matio"), "mat-io is only an extra")

plant = cd.DelayStateSpace({0: -2, 1: 0.5}, 1, 1)
rom = cd.balred_delay(plant, atol=1e-3)
require(type(rom) is ct.StateSpace and rom.nstates == 9, "the main job")
lags = ct.tf([[[1], [2]]], [[[1, 1], [3, 1]]])
require(cd.reduce_delay(cd.delayss(lags, io_delay=[1, 2]), 8).error < 0.2, "a MIMO plant")
require(cd.c2d(cd.delayss(lags, io_delay=[1, 2]), 0.4).nstates == 7, "a sampled plant")
try:
    require(cd.norm(rom - cd.chebyshev_reference(plant, 9), "inf") < 1e-5, "the validator agrees")
except ImportError as error:
    require(not with_slycot and "Slycot" in str(error), "the message without Slycot")
print(f"The installed package works {sys.argv[1].replace('-', ' ')}.")
