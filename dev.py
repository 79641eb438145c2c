"""Run a command in the project's own environment, which is set up first if need be: python3 dev.py pytest"""

from __future__ import annotations

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
ENVIRONMENT = ROOT / ".venv"
SCRIPTS = ENVIRONMENT / ("Scripts" if os.name == "nt" else "bin")


def set_up(target: str) -> None:
    """Install `target`, unless it was installed from this same pyproject.toml."""
    stamp = ENVIRONMENT / hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + target.encode()).hexdigest()[:16]
    if stamp.exists():
        return
    print(f"Installing {target} into {ENVIRONMENT}", file=sys.stderr)
    if not SCRIPTS.exists():
        venv.create(ENVIRONMENT, with_pip=True)
    pip = [SCRIPTS / "python", "-m", "pip", "install", "--quiet", "--disable-pip-version-check", "--editable", target]
    if subprocess.run(pip, cwd=ROOT, stdout=sys.stderr).returncode:
        sys.exit("The installation failed.")
    stamp.touch()


def main(command: list[str]) -> int:
    if not command:
        sys.exit(__doc__)
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("emdsl needs Python 3.11 or later.")
    set_up("." if command[0] == "emdsl" else ".[dev]")
    environment = os.environ | {"PATH": f"{SCRIPTS}{os.pathsep}{os.environ.get('PATH', '')}"}
    return subprocess.run([SCRIPTS / command[0], *command[1:]], env=environment).returncode


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
