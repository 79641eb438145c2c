"""How often 95% intervals hold the truth, on synthetic normal data."""

from __future__ import annotations

from itertools import product

import numpy as np
import pandas as pd
from common import table, target
from contenders import holes_of
from joblib import Parallel, delayed

import emdsl

TABLES, IMPUTATIONS = 500, 20
NAMES = ["a", "b", "c", "z"]
COVARIANCE = np.array([[1, 0.6, 0.3, 0.5], [0.6, 1, 0.4, 0.3], [0.3, 0.4, 1, -0.3], [0.5, 0.3, -0.3, 1]])
COEFFICIENTS = np.append(0.0, np.linalg.solve(COVARIANCE[1:, 1:], COVARIANCE[1:, 0]))  # of a on the others
MODEL = "var a, b, c, z\na, b, c ~ z\nmethod em\n"
TOTALS = "sum(a) = total_a by g\nsum(b) = total_b by g\n"


def one_table(rows: int, at_random: bool, totals: bool, seed: int) -> tuple[int, int, float]:
    """The cells that are covered, all cells, and the share of coefficients that are covered."""
    generator = np.random.default_rng([rows, at_random, totals, seed])
    truth = pd.DataFrame(generator.multivariate_normal(np.zeros(4), COVARIANCE, rows), columns=NAMES)
    chance = 1 / (1 + np.exp(1.7 - 1.2 * truth.z.to_numpy()[:, None] * [1, -1, 1])) if at_random else 0.2
    frame = truth.mask(np.pad(generator.random((rows, 3)) < chance, [(0, 0), (0, 1)]))
    actual, groups = holes_of(truth.to_numpy(), frame), np.arange(rows) // 25
    frame = frame.assign(g=groups, **truth[["a", "b"]].groupby(groups).transform("sum").add_prefix("total_"))
    model = emdsl.parse(MODEL + TOTALS * totals)
    cells, rounding = emdsl.solve(model, frame).cells, 1e-9
    inferred = cells["flags"] != "deduced"  # those are always right, and would flatter the figure
    covered = (cells.lower - rounding <= actual) & (actual <= cells.upper + rounding)
    pooled = emdsl.pool(emdsl.draw(model, frame, IMPUTATIONS, seed=seed, jobs=1), "a ~ b + c + z").coefficients
    return (
        covered[inferred].sum(),
        inferred.sum(),
        np.mean((pooled.lower <= COEFFICIENTS) & (pooled.upper >= COEFFICIENTS)),
    )


def main() -> None:
    rows = []
    for height, at_random, totals in product((100, 2000), (False, True), (False, True)):
        found = np.array(Parallel(-1)(delayed(one_table)(height, at_random, totals, seed) for seed in range(TABLES)))
        setting = [f"{height:,}", "at random" if at_random else "completely at random", "yes" if totals else "no"]
        shares = {"cells": 100 * found[:, 0].sum() / found[:, 1].sum(), "pooled coefficients": 100 * found[:, 2].mean()}
        for name, share in shares.items():
            target(f"{', '.join(setting)}: coverage of {name}", share, 93, 97)
        rows.append([*setting, *(f"{share:.1f}%" for share in shares.values())])
    table(["rows", "missing", "totals", "cells", "pooled coefficients"], rows)
