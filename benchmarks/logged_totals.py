"""Totals over logged cells, on synthetic lognormal tables: error beside raking's, and coverage of the largest cell."""

from __future__ import annotations

import numpy as np
import pandas as pd
from common import table, target

import emdsl

ROWS, HIDDEN = 2_000, 0.3
TABLES = {10: 10, 100: 20, 1_000: 100}  # by the rows in a total, so that each has 200 totals or more
MODEL = "var y, x\nlog(y) ~ x\n"


def one_table(deviation: float, rows_in_total: int, seed: int) -> dict[str, float]:
    generator = np.random.default_rng([seed, rows_in_total])
    x, group = generator.standard_normal(ROWS), np.arange(ROWS) // rows_in_total
    truth = np.exp(3 + x + deviation * generator.standard_normal(ROWS))
    hidden = generator.random(ROWS) < HIDDEN
    frame = pd.DataFrame({"x": x, "y": np.where(hidden, np.nan, truth), "g": group})
    frame["total"] = np.bincount(group, truth)[group]
    cells = emdsl.solve(MODEL + "sum(y) = total by g\n", frame, costs=False).cells.assign(truth=truth[hidden])

    slope, intercept = np.polyfit(x[~hidden], np.log(truth[~hidden]), 1)
    predicted, groups = np.exp(intercept + slope * x[hidden]), group[hidden]
    raked = predicted * np.bincount(groups, truth[hidden])[groups] / np.bincount(groups, predicted)[groups]
    estimated = cells[cells.se > 0]
    largest = estimated.loc[estimated.groupby(group[estimated.row - 1]).value.idxmax()]
    return {
        "ours": np.sqrt(np.mean((cells.value - cells.truth) ** 2)),
        "raking": np.sqrt(np.mean((raked - cells.truth) ** 2)),
        "all": estimated.truth.between(estimated.lower, estimated.upper).mean(),
        "largest": largest.truth.between(largest.lower, largest.upper).mean(),
    }


def main() -> None:
    scores = {
        (deviation, rows): pd.DataFrame([one_table(deviation, rows, seed) for seed in range(tables)]).mean()
        for deviation in (0.5, 1.0)
        for rows, tables in TABLES.items()
    }
    table(
        ["σ", "rows in a total", "RMSE over raking's", "coverage", "of each total's largest cell"],
        [
            [deviation, f"{rows:,}", f"{score.ours / score.raking:.3f}", f"{score['all']:.1%}", f"{score.largest:.1%}"]
            for (deviation, rows), score in scores.items()
        ],
    )
    target("worst error relative to raking", max(score.ours / score.raking for score in scores.values()), most=1.03)
    target("worst coverage of the largest cell", min(score.largest for score in scores.values()), least=0.9)
