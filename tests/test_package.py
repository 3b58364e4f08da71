"""The public surface, its docstrings, and the direction of the imports."""

import ast
import inspect
import re
from pathlib import Path

import pytest

import control_delay_bt as cd

PACKAGE = Path(cd.__file__).parent
#: Each layer may import only from those after it.
LAYERS = [
    "_io",
    "_plotting",
    "_reference",
    "_reduction",
    "_simulation",
    "_analysis",
    "_model",
    "_linalg",
    "_checks",
]


def test_nothing_else_is_public():
    assert sorted(name for name in vars(cd) if not name.startswith("_")) == sorted(cd.__all__)


@pytest.mark.parametrize("name", sorted(set(cd.__all__) - {"DelayDesign", "DelayReduction"}))
def test_docstrings_match_signatures(name):
    function = getattr(cd, name)
    text = inspect.getdoc(function)
    section = re.search(r"Parameters\n-+\n(.*?)\n\n\w+\n-+\n", text, re.DOTALL)[1]
    headings = [line.split(" : ")[0] for line in section.splitlines() if line and line[0] != " "]
    documented = {word.strip("* ") for heading in headings for word in heading.split(",")}
    assert documented == set(inspect.signature(function).parameters)
    assert ">>>" in text


def test_imports_point_one_way():
    """Only methods that delegate to a function of a higher layer may import it, and lazily."""
    upward = set()
    for path in PACKAGE.glob("_*/*.py"):
        tree = ast.parse(path.read_text())
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.level == 2:
                target = node.module.split(".")[0]
                if LAYERS.index(target) < LAYERS.index(path.parent.name):
                    assert node not in tree.body
                    upward.add(path.name)
    assert upward == {"delegates.py", "design_report.py", "report.py", "response.py"}
