"""What imputing needs of a fit, and its form as JSON."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from emdsl.families.latent.model import Covariates, Model, Regression
from emdsl.families.latent.scores import Score
from emdsl.families.latent.windows import Window
from emdsl.ir.system import Piece
from emdsl.ir.transforms import LINKS
from emdsl.numerics.arrays import Floats, joined


@dataclass(frozen=True)
class Estimate:
    model: Model
    theta: Floats
    df: Floats  # (regressions,): residual degrees of freedom
    inflation: Floats  # (regressions,): rows over `df` for an amount, and 1 for an outcome
    # (directions, parameters): their outer products add up to the covariance, or to an estimate of it
    directions: Callable[[], Floats]

    def df_of(self, window: Window) -> float:
        """Infinite for a column without an amount."""
        last = self.model.first[self.model.index[window.column] + 1] - 1
        return float(self.df[(self.model.variables == last) & self.model.has_variance].min(initial=1e9))


def _in_raw_covariates(model: Model, theta: Floats) -> Floats:
    """Parameters, (..., parameters), for covariates that are neither centred nor scaled."""
    raw = theta.copy()
    for index, regression in enumerate(model.regressions):
        slopes, at = raw[..., model.coefficients(index)], regression.predictors - model.size
        slopes[..., at >= 0] /= model.covariates.spread[at[at >= 0]]
        slopes[..., at == 0] -= (slopes[..., at >= 0] @ model.covariates.centre[at[at >= 0]])[..., None]
    return raw


def _written(values: Any) -> Any:
    """Strict JSON has no infinity or NaN, so those are spelled out."""
    return [
        _written(value) if np.ndim(value) else float(value) if np.isfinite(value) else str(float(value))
        for value in values
    ]


def _read(values: Sequence[Any]) -> Floats:
    return np.array(values, dtype=object).astype(float)


def to_record(estimate: Estimate) -> dict[str, Any]:
    model = estimate.model
    return {
        "windows": [_window_record(window) for window in model.windows],
        "covariates": list(model.covariates.names),
        "indicators": {name: list(pair) for name, pair in model.covariates.indicators.items()},
        "enumerated": sorted(model.enumerated),
        "blocks": [[list(key) for key in keys] for keys in model.blocks],
        "regressions": [
            {
                "variable": int(regression.variable),
                "predictors": regression.predictors.tolist(),
                "block": regression.block,
            }
            | {"has_variance": bool(regression.has_variance), "df": float(df), "inflation": float(inflation)}
            for regression, df, inflation in zip(model.regressions, estimate.df, estimate.inflation, strict=True)
        ],
        "parameters": _in_raw_covariates(model, estimate.theta).tolist(),
        "directions": _in_raw_covariates(model, estimate.directions()).tolist(),
    }


def _window_record(window: Window) -> dict[str, Any]:
    score = window.score and {
        "knots": window.score.knots.tolist(),
        "scores": window.score.scores.tolist(),
        "range": _written([window.score.lower, window.score.upper]),
    }
    return {
        "column": window.column,
        "transform": window.piece.transform,
        "outcomes": _written(window.outcomes),
        "labels": list(window.labels),
        "ordered": window.ordered,
        "score": score,
        "amounts": _written(window.amounts),
        "whole": window.whole,
        "coarse": window.coarse,
    }


def _window(record: Mapping[str, Any]) -> Window:
    link, saved = record["transform"], record["score"]
    score = saved and Score(link, _read(saved["knots"]), _read(saved["scores"]), *_read(saved["range"]).tolist())
    outcomes, labels = tuple(_read(record["outcomes"]).tolist()), tuple(map(str, record["labels"]))
    amounts = tuple((low, high) for low, high in _read(record["amounts"]).tolist())
    if link not in LINKS or len(outcomes) != len(labels) or bool(amounts) != bool(score) or not (score or outcomes):
        raise ValueError(f"the description of `{record['column']}` is not consistent")
    if score and not (len(score.knots) == len(score.scores) > 1 and (np.diff(score.knots) > 0).all()):
        raise ValueError(f"the map of `{record['column']}` does not rise")
    flags = bool(record["whole"]), bool(record["coarse"])
    return Window(Piece(record["column"], link), outcomes, labels, bool(record["ordered"]), score, amounts, *flags)


def from_record(record: Mapping[str, Any]) -> Estimate:
    names, saved = tuple(map(str, record["covariates"])), record["regressions"]
    indicators = {name: (str(column), float(value)) for name, (column, value) in record["indicators"].items()}
    model = Model(
        tuple(map(_window, record["windows"])),
        Covariates(names, np.zeros(len(names)), np.ones(len(names)), indicators),
        tuple(
            Regression(
                int(entry["variable"]), np.array(entry["predictors"], int), int(entry["block"]), entry["has_variance"]
            )
            for entry in saved
        ),
        tuple(tuple((int(line), str(column)) for line, column in keys) for keys in record["blocks"]),
        frozenset(record["enumerated"]),
    )
    theta = np.array(record["parameters"], dtype=float).reshape(model.parameter_count)
    directions = np.array(record["directions"], dtype=float).reshape(-1, model.parameter_count)
    df, inflation = (np.array([entry[key] for entry in saved], dtype=float) for key in ("df", "inflation"))
    in_range = all(
        0 <= regression.variable < model.size
        and 0 <= regression.block < len(model.blocks)
        and ((regression.predictors >= 0) & (regression.predictors < model.width)).all()
        for regression in model.regressions
    )
    named = set(indicators) <= set(names) and {indicated for indicated, _ in indicators.values()} <= model.enumerated
    if not (in_range and named and model.enumerated <= set(model.index) and (df > 0).all() and (inflation > 0).all()):
        raise ValueError("its regressions do not match its columns")
    if not (np.isfinite(theta).all() and np.isfinite(directions).all()):
        raise ValueError("a parameter is not a finite number")
    return Estimate(model, theta, df, inflation, partial(np.asarray, directions))


def merged(estimates: Sequence[Estimate]) -> Estimate:
    """Saved parts that model different columns, as one model."""
    if len(estimates) == 1:
        return estimates[0]
    models = [estimate.model for estimate in estimates]
    names = tuple(dict.fromkeys(name for model in models for name in model.covariates.names))
    size, regressions, variables, blocks = sum(model.size for model in models), [], 0, 0
    for model in models:
        place = np.append(
            variables + np.arange(model.size), [size + names.index(name) for name in model.covariates.names]
        )
        regressions += [
            Regression(
                int(place[regression.variable]),
                place[regression.predictors],
                blocks + regression.block,
                regression.has_variance,
            )
            for regression in model.regressions
        ]
        variables, blocks = variables + model.size, blocks + len(model.blocks)
    indicators = {name: pair for model in models for name, pair in model.covariates.indicators.items()}
    whole = Model(
        tuple(window for model in models for window in model.windows),
        Covariates(names, np.zeros(len(names)), np.ones(len(names)), indicators),
        tuple(regressions),
        tuple(keys for model in models for keys in model.blocks),
        frozenset().union(*(model.enumerated for model in models)),
    )
    # Every part's log gaps go to the end.
    order = np.argsort(
        joined([np.arange(model.parameter_count) >= model.starts[-1] for model in models]), kind="stable"
    )
    directions = block_diag(*(estimate.directions() for estimate in estimates))[:, order]
    theta, df, inflation = (
        joined([getattr(estimate, name) for estimate in estimates]) for name in ("theta", "df", "inflation")
    )
    return Estimate(whole, theta[order], df, inflation, partial(np.asarray, directions))
