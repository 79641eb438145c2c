"""R's mice reads the output of `draw`, and pools it to the same numbers."""

from __future__ import annotations

import io
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import ROOT, has_r, run_r, target

import emdsl

POOL = (
    "suppressMessages(library(mice)); long <- read.csv(given[1], stringsAsFactors = TRUE); "
    "fits <- with(suppressWarnings(as.mids(long)), lm(as.formula(given[2]))); "
    "write.csv(pool(fits)$pooled, row.names = FALSE)"
)


def main() -> None:
    if not has_r("mice"):
        return
    for name, formula in (
        ("fitness", "oxygen ~ runtime + runpulse"),
        ("firms", "sales ~ wages + region"),
        ("suppressed", "log(jobs) ~ log(firms)"),
    ):
        with tempfile.TemporaryDirectory() as folder:
            draws, files = Path(folder) / "draws.csv", [ROOT / "models" / f"{name}.{kind}" for kind in ("emm", "csv")]
            subprocess.run(
                [sys.executable, "-m", "emdsl", "draw", *files, "-o", draws], check=True, capture_output=True
            )
            theirs, ours = pd.read_csv(io.StringIO(run_r(POOL, draws, formula))), emdsl.pool(draws, formula).columns
        theirs["se"] = np.sqrt(theirs.t)
        for column in ("estimate", "se", "df", "fmi"):
            target(
                f"{name}: relative difference in {column}", np.abs(ours[column] / theirs[column] - 1).max(), most=1e-8
            )
