"""Sphinx settings. Every Python block in the manual is run, and its figures are shown."""

import logging
import sys
from pathlib import Path

import control_delay_bt

sys.path[:0] = [str(Path(__file__).parent), str(Path(__file__).parents[1] / "examples")]

logging.getLogger("control_delay_bt").setLevel(logging.WARNING)

project = "control_delay_bt"
release = control_delay_bt.__version__
copyright = "2026, the control_delay_bt maintainers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc", "run_blocks"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 2
exclude_patterns = ["_build", "results"]
html_theme = "furo"
default_role = "literal"
autodoc_typehints = "none"
numpydoc_show_class_members = False
