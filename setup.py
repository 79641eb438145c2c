"""Chooses the dependencies, which pyproject.toml lists under [tool.emdsl].

An environment marker cannot name the C library, and some optimisers have no wheel for musl (Alpine) or an old glibc.
"""

import platform
import sys
import tomllib
from pathlib import Path

OLDEST_GLIBC = (2, 28)


def has_optimiser_wheels() -> bool:
    if sys.platform != "linux":
        return True  # the markers decide
    library, version = platform.libc_ver()
    return library == "glibc" and tuple(map(int, version.split(".")[:2])) >= OLDEST_GLIBC


def dependencies() -> list[str]:
    listed = tomllib.loads(Path(__file__).with_name("pyproject.toml").read_text(encoding="utf-8"))["tool"]["emdsl"]
    return listed["dependencies"] + (listed["optimisers"] if has_optimiser_wheels() else [])


if __name__ == "__main__":
    from setuptools import setup

    setup(install_requires=dependencies())
