"""Set up a virtual environment in .venv, then run the demo or the tests in it.

python run.py demo    reduce the mechanical benchmark, and save mechanical.png
python run.py test    run the tests; further arguments go to pytest
"""

from __future__ import annotations

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
#: For each task, what to install and what to run.
TASKS = {
    "demo": (".", [str(ROOT / "examples" / "mechanical.py")]),
    "test": (
        ".[test]",
        ["-m", "pytest", "-n", "auto", "--maxprocesses", "4", "--dist", "worksteal"],
    ),
}


def prepared_python(task: str) -> str:
    """Return the environment's Python, with what `task` needs installed."""
    folder = Path(os.environ.get("CONTROL_DELAY_BT_VENV", ROOT / ".venv"))
    python = str(folder / ("Scripts" if os.name == "nt" else "bin") / "python")
    if not (folder / "pyvenv.cfg").exists():
        print(f"Creating {folder} ...", flush=True)
        venv.create(folder, with_pip=True)
    stamp = folder / f"{task}.installed"
    wanted = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + bytes(ROOT)).hexdigest()
    if not stamp.exists() or stamp.read_text() != wanted:
        print("Installing the package and its dependencies ...", flush=True)
        install = [python, "-m", "pip", "install", "--quiet", "--editable", TASKS[task][0]]
        if subprocess.call(install, cwd=ROOT):
            sys.exit(f"The installation failed; see above. To start afresh, delete {folder}.")
        stamp.write_text(wanted)
    return python


def main() -> int:
    if len(sys.argv) < 2 or sys.argv[1] not in TASKS:
        sys.exit(__doc__)
    task, *extra = sys.argv[1:]
    return subprocess.call([prepared_python(task), *TASKS[task][1], *extra], cwd=ROOT)


if __name__ == "__main__":
    sys.exit(main())
