"""Accuracy on really suppressed data: Vermont's Quarterly Census of Employment and Wages, 2016."""

from __future__ import annotations

import numpy as np
import pandas as pd
from common import REFERENCE, table, target
from joblib import Parallel, delayed

import emdsl

MASKS, HIDDEN = 40, 0.15
EQUATION = """var {0}, establishments
factor naics, county
log({0}) ~ log(establishments) + naics + county where establishments > 0
"""
WEIGHTS = "weights establishments\n"
TOTALS = "sum({0}) = sector_{0} by naics\nsum({0}) = county_{0} by county\ninteger {0}\n"
OURS = "weighted, totals inside the fit"
RAKED = "unweighted, then raked"


def raked(frame: pd.DataFrame, name: str, predicted: pd.Series) -> pd.Series:
    """Iterative proportional fitting of the missing cells to what each total leaves for them."""
    holes = frame[name].isna().to_numpy()
    cells, margins = predicted.to_numpy()[holes].copy(), []
    for by, total in (("naics", "sector"), ("county", "county")):
        left = frame[f"{total}_{name}"] - frame.groupby(by)[name].transform("sum")
        margins.append((pd.factorize(frame[by][holes])[0], left.to_numpy()[holes]))
    for _ in range(5000):
        for groups, left in margins:
            cells *= left / np.maximum(np.bincount(groups, cells)[groups], 1e-300)
    return pd.Series(cells, frame.index[holes])


def one_mask(year: pd.DataFrame, name: str, seed: int) -> dict[str, float]:
    truth = year[year.qtr == seed % 4 + 1].reset_index(drop=True)
    published = truth.index[truth[name].notna() & (truth.establishments > 0)]
    hidden = np.random.default_rng(seed).choice(published, round(HIDDEN * len(published)), replace=False)
    frame = truth.assign(**{name: truth[name].mask(truth.index.isin(hidden))})
    plain, weighted, inside, ours = (
        emdsl.solve((EQUATION + more).format(name), frame, costs=False)
        for more in ("", WEIGHTS, TOTALS, WEIGHTS + TOTALS)
    )
    found = {
        "unweighted, totals ignored": plain.data[name],
        RAKED: raked(frame, name, plain.data[name]),
        "weighted, then raked": raked(frame, name, weighted.data[name]),
        "unweighted, totals inside the fit": inside.data[name],
        OURS: ours.data[name],
    }
    actual, cells = truth[name][hidden], ours.cells.set_index(ours.cells.row - 1).loc[hidden]
    errors = {approach: (values[hidden] - actual).abs().sum() / actual.sum() for approach, values in found.items()}
    return errors | {"coverage": actual.between(cells.lower, cells.upper).mean()}


def main() -> None:
    if not (path := REFERENCE / "qcew_vermont_2016.csv").exists():
        print(f"skipped: {path} is absent")
        return
    year = pd.read_csv(path)
    scores = {
        name: pd.DataFrame(Parallel(-1)(delayed(one_mask)(year, name, seed) for seed in range(MASKS)))
        for name in ("employment", "wages")
    }
    table(
        ["approach", *scores],
        [[row, *(f"{own[row].mean():.3f}" for own in scores.values())] for row in scores["wages"]],
    )
    for (name, own), most in zip(scores.items(), (0.65, 0.9), strict=True):
        print(f"{name}: all {len(own)} masks solved; better than plain raking on {(own[OURS] < own[RAKED]).sum()}")
        target(
            f"{name}: error relative to raking the unweighted regression",
            own[OURS].mean() / own[RAKED].mean(),
            most=most,
        )
