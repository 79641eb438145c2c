"""What the benchmarks share: printing tables and targets, and calling R."""

from __future__ import annotations

import shutil
import subprocess
from collections.abc import Iterable, Sequence
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
REFERENCE = ROOT.parent / "shared" / "data" / "reference"
missed: list[str] = []


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
    print()


def target(claim: str, value: float, least: float = float("-inf"), most: float = float("inf")) -> None:
    met = least <= value <= most
    ends = " and ".join(
        f"{word} {end:g}" for word, end in (("at least", least), ("at most", most)) if abs(end) < float("inf")
    )
    print(f"{'met   ' if met else 'MISSED'} {claim}: {value:.3g} ({ends})", flush=True)
    if not met:
        missed.append(claim)


def has_r(package: str) -> bool:
    found = (
        shutil.which("Rscript")
        and not subprocess.run(["Rscript", "-e", f"library({package})"], capture_output=True).returncode
    )
    if not found:
        print(f"skipped: R's {package} is not installed (Debian: r-cran-{package.lower()})")
    return bool(found)


def run_r(code: str, *arguments: object) -> str:
    """The code finds its arguments in `given`."""
    command = ["Rscript", "-e", "given <- commandArgs(TRUE)", "-e", code, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def joint_model(names: Iterable[str], method: str = "em") -> str:
    listed = ", ".join(names)
    return f"var {listed}\n{listed} ~ 1\nmethod {method}\n"
