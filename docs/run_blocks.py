"""A Sphinx extension that runs each page's Python blocks, and shows what they print and draw.

The pages stay plain Markdown, readable without a build. The blocks of a page share their
variables and a scratch folder. An exception or a warning fails the build.
"""

from __future__ import annotations

import base64
import contextlib
import io
import os
import re
import tempfile
import warnings
from typing import Any

import matplotlib
import matplotlib.pyplot as plt


def _run(code: str, variables: dict[str, Any], page: str) -> str:
    """Return the Markdown for the output of one block."""
    printed = io.StringIO()
    with contextlib.redirect_stdout(printed), warnings.catch_warnings():
        warnings.simplefilter("error")
        exec(compile(code, f"{page}.md", "exec"), variables)
    parts = [f"```text\n{printed.getvalue()}```\n"] if printed.getvalue() else []
    for number in plt.get_fignums():
        picture = io.BytesIO()
        plt.figure(number).savefig(picture, format="png", dpi=90)
        data = base64.b64encode(picture.getvalue()).decode()
        parts.append(f'<img alt="The plot of the code above" src="data:image/png;base64,{data}">\n')
    plt.close("all")
    return "\n".join(parts)


def _expand(app: Any, page: str, source: list[str]) -> None:
    variables: dict[str, Any] = {"__name__": "__main__"}
    before = os.getcwd()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        try:
            source[0] = re.sub(
                r"^```python\n(.*?)^```\n",
                lambda block: f"{block[0]}\n{_run(block[1], variables, page)}",
                source[0],
                flags=re.DOTALL | re.MULTILINE,
            )
        finally:
            os.chdir(before)


def setup(app: Any) -> None:
    matplotlib.use("Agg")
    app.connect("source-read", _expand)
