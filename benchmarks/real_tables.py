"""Accuracy on real tables with a fifth of their cells hidden."""

from __future__ import annotations

import warnings

import numpy as np
import pandas as pd
from common import joint_model, table, target
from contenders import holes_of, iterative_imputer
from joblib import Parallel, delayed
from sklearn import datasets
from statsmodels import datasets as more_datasets
from synthetic import with_holes

import emdsl

# Fixed before any of them was run. Changing this list after seeing a result would make the comparison worthless.
FROM_SKLEARN = ("iris", "wine", "diabetes", "breast_cancer")
FROM_STATSMODELS = ("macrodata", "statecrime", "anes96", "fair")
MASKS = 5
METHODS = ("`method em`", "IterativeImputer", "equation (9)", "column mean")


def tables() -> dict[str, pd.DataFrame]:
    found = {name: getattr(datasets, f"load_{name}")(as_frame=True).data for name in FROM_SKLEARN}
    found |= {
        name: getattr(more_datasets, name).load_pandas().data.select_dtypes("number") for name in FROM_STATSMODELS
    }
    return {
        name: ((own - own.mean()) / own.std()).set_axis([f"x{at}" for at in range(own.shape[1])], axis=1)
        for name, own in found.items()
    }


def one_mask(truth: pd.DataFrame, seed: int) -> list[float]:
    warnings.simplefilter("ignore")
    frame = with_holes(truth, 0.2, seed)
    try:
        least_squares = emdsl.solve(joint_model(frame, "ancova"), frame, time_limit=60).cell_table.value
    except emdsl.EstimationError:
        least_squares = np.nan
    likely, means = (
        emdsl.solve(joint_model(frame), frame).cell_table.value,
        holes_of(frame.fillna(frame.mean()).to_numpy(), frame),
    )
    actual = holes_of(truth.to_numpy(), frame)
    return [
        np.sqrt(np.mean((cells - actual) ** 2)) for cells in (likely, iterative_imputer(frame), least_squares, means)
    ]


def shown(errors: np.ndarray) -> str:
    failed = int(np.isnan(errors).sum())
    if failed == len(errors):
        return "no fit"
    return f"{np.nanmean(errors):.3f}" + (f" ({failed} with no fit)" if failed else "")


def main() -> None:
    rows, means = [], []
    for name, truth in tables().items():
        errors = np.array(Parallel(-1)(delayed(one_mask)(truth, seed) for seed in range(MASKS)))
        rows.append([f"{name}, {len(truth):,} × {truth.shape[1]}", *map(shown, errors.T)])
        means.append(errors.mean(axis=0))
    overall = np.mean(means, axis=0)
    table(["table", *METHODS], [*rows, ["mean", *("" if np.isnan(own) else f"{own:.3f}" for own in overall)]])
    target("mean error relative to IterativeImputer", overall[0] / overall[1], most=1)
