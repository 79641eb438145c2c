"""What the benchmarks share: printing tables and targets, measuring processes, and calling R."""

from __future__ import annotations

import re
import shutil
import subprocess
import sys
from collections.abc import Iterable, Mapping, Sequence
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


def megabytes(field: str) -> float:
    """Of this process, on Linux: "VmRSS" now, or "VmHWM" at its peak."""
    return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def measure_process(command: Sequence[object], environment: Mapping[str, str] | None = None) -> tuple[float, ...]:
    """Seconds on the clock, seconds of processor time, and peak megabytes.

    A process starts with its parent's peak of memory, so a small one stands between.
    """
    code = (
        "import resource, subprocess, sys, time; started = time.perf_counter(); "
        "subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True); "
        "used = resource.getrusage(resource.RUSAGE_CHILDREN); "
        "print(time.perf_counter() - started, used.ru_utime + used.ru_stime, used.ru_maxrss / 1024)"
    )
    printed = subprocess.check_output([sys.executable, "-c", code, *map(str, command)], env=environment)
    return tuple(map(float, printed.split()))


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
