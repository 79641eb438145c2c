"""Install emdsl somewhere new without fetching anything: the dependencies are borrowed from this environment."""

import os
import shutil
import subprocess
import sysconfig
import venv
from pathlib import Path

from support import ROOT

OFFLINE = {"PIP_NO_INDEX": "1", "PIP_NO_BUILD_ISOLATION": "0", "PIP_DISABLE_PIP_VERSION_CHECK": "1"}  # 0 turns it off


def copy_of_checkout(folder):
    leave = shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "build", "dist")
    return shutil.copytree(ROOT, folder, ignore=leave)


def new_environment(folder):
    """Returns the environment variables under which it is the active one."""
    venv.create(folder)
    site = Path(sysconfig.get_path("purelib", "venv", {"base": folder}))
    for entry in Path(sysconfig.get_path("purelib")).iterdir():
        if "emdsl" not in entry.name and entry.name != "__pycache__":
            (site / entry.name).symlink_to(entry)
    for tool in ("pip", "pytest"):
        script = folder / "bin" / tool
        script.write_text(f'#!/bin/sh\nexec "{folder}/bin/python" -m {tool} "$@"\n')
        script.chmod(0o755)
    inherited = {name: value for name, value in os.environ.items() if not name.startswith(("PYTEST_", "PYTHONPATH"))}
    return inherited | OFFLINE | {"PATH": f"{folder / 'bin'}{os.pathsep}{os.defpath}"}


def shell(command, folder, environment, status=0):
    run = subprocess.run(
        ["bash", "-o", "pipefail", "-c", command],
        cwd=folder,
        env=environment,
        text=True,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
    )
    assert run.returncode == status, f"{command}\n{run.stdout}"
    return run.stdout
