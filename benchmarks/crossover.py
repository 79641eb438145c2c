"""From what size `direct` is quicker than cvxpy and IPOPT, libraries already loaded."""

from __future__ import annotations

import time

import numpy as np
import pandas as pd
from common import joint_model, table
from synthetic import correlated, with_holes

import emdsl


def seconds(model: str, frame: pd.DataFrame, backend: str) -> float:
    times = []
    for _ in range(3):
        started = time.perf_counter()
        emdsl.solve(model, frame, backend=backend)
        times.append(time.perf_counter() - started)
    return float(np.median(times))


def main() -> None:
    rows = []
    for cells in (50, 150, 500, 1500, 5000):
        whole = correlated(10 * cells, 6, 0)
        bounded = whole.assign(
            g=whole.index // 200,
            t=lambda own: own.groupby("g").x0.transform("sum"),
            x0=whole.x0.mask(whole.index % 10 == 0),
        )
        convex = f"var {', '.join(whole)}\nx0 ~ .\nx0 >= -2.5\nsum(x0) = t by g\n"
        nonlinear = with_holes(correlated(cells * 10 // 6, 6, 0), 0.1, 0)
        runs = [(convex, bounded, own) for own in ("cvxpy", "direct")]
        runs += [(joint_model(nonlinear, "ancova"), nonlinear, own) for own in ("ipopt", "direct")]
        rows.append([f"{cells:,}", *(f"{seconds(*run):.2g}" for run in runs)])
    table(["missing cells", "convex: `cvxpy`", "`direct`", "equation (9): `ipopt`", "`direct`"], rows)
