"""The whole process, from CSV to CSV, beside one that only imports the libraries and copies the file."""

from __future__ import annotations

import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl
from common import joint_model, measure_process, table, target
from synthetic import correlated, with_holes

COPY = "import sys, polars, scipy.sparse.linalg; polars.read_csv(sys.argv[1]).write_csv(sys.argv[2])"
COLUMNS, SHARE_MISSING = 20, 0.1


def run(command: list[str | Path], folder: Path) -> tuple[float, ...]:
    """Seconds on the clock, seconds of processor time, and peak megabytes."""
    # An installed package has its bytecode, and a checkout may have none.
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": str(folder / "bytecode")}
    return measure_process(command, environment)


def measure(folder: Path, rows: int, repeats: int) -> tuple[np.ndarray, np.ndarray]:
    """The medians for emdsl and for the copy, which take turns, after one run of each that does not count."""
    frame = with_holes(correlated(rows, COLUMNS, 0), SHARE_MISSING, 0)
    data, model, output = folder / "data.csv", folder / "model.emm", folder / "filled.csv"
    pl.from_pandas(frame).write_csv(data)
    model.write_text(joint_model(frame.columns))
    del frame
    ours = [Path(sys.executable).with_name("emdsl"), "solve", model, data, "-o", output]
    copy = [sys.executable, "-c", COPY, data, folder / "copy.csv"]
    found = np.median([[run(ours, folder), run(copy, folder)] for _ in range(1 + repeats)][1:], axis=0)
    filled = pl.read_csv(output)
    if filled.shape != (rows, COLUMNS) or filled.null_count().sum_horizontal().item():
        raise RuntimeError("the output is not the filled table")
    return found[0], found[1]


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        found = {rows: measure(Path(folder), rows, repeats) for rows, repeats in ((100_000, 7), (1_000_000, 3))}
    table(
        ["table", "process", "seconds", "processor seconds", "peak MB"],
        [
            [f"{rows:,} × {COLUMNS}", name, f"{clock:.3g}", f"{processor:.3g}", f"{peak:,.0f}"]
            for rows, both in found.items()
            for name, (clock, processor, peak) in zip(("`emdsl solve`", "imports and a copy"), both, strict=True)
        ],
    )
    (ours, copy), (larger, _) = found.values()
    target("CSV to CSV: time relative to the imports and a copy", ours[0] / copy[0], most=2.5)
    target("CSV to CSV: time for ten times the rows", larger[0] / ours[0], most=12)
