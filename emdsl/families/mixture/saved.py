"""A model as strict JSON, and back. The record mirrors the model's classes, field by field."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from emdsl.families.mixture.calibration import SCORES, Shape, Steps
from emdsl.families.mixture.coding import Coder, Coding, Variable, Warp
from emdsl.families.mixture.components import Mixtures
from emdsl.families.mixture.ensemble import Ensemble, Layer
from emdsl.families.mixture.levels import PRIOR
from emdsl.families.mixture.model import Model
from emdsl.families.mixture.outliers import Screen, screened_variables
from emdsl.ir.transforms import LINKS
from emdsl.numerics.arrays import Floats

Record = Mapping[str, Any]


def model_record(model: Model) -> dict[str, Any]:
    ensemble, screen = model.ensemble, model.screen
    return {
        "equations": [{"line": line, "response": response} for line, response in model.equations],
        "flexible": model.flexible,
        "variables": [_variable_record(ensemble, at) for at in range(len(ensemble.coding.coders))],
        "layers": [
            {
                "warps": [_lists(warp, "inputs", "outputs", "slopes") for warp in layer.warps],
                "weights": layer.weights.tolist(),
                **_mixtures_record(layer.mixtures),
            }
            for layer in ensemble.layers
        ],
        "outliers": screen
        and {
            **_lists(screen, "medians", "reaches", "fenced", "bends", "excuses"),
            "normal": screen.normal and _mixtures_record(screen.normal),
        },
        "fitted_rows": model.fitted_rows.tolist(),
    }


def _lists(source: Any, *names: str) -> dict[str, Any]:
    return {name: np.asarray(getattr(source, name)).tolist() for name in names}


def _open_ends(interval: tuple[float, float]) -> list[float | None]:
    return [float(end) if np.isfinite(end) else None for end in interval]


def _variable_record(ensemble: Ensemble, at: int) -> dict[str, Any]:
    coder = ensemble.coding.coders[at]
    if (variable := coder.variable).levels:
        logit = ensemble.logits[at].tolist()
        return {**_lists(variable, "name", "levels"), **_lists(coder, "points", "shares"), "logit": logit}
    shape = ensemble.shapes[at]
    return {
        **_lists(variable, "name", "link"),
        "support": list(map(_open_ends, variable.support)),
        **_lists(coder, "centre", "spread"),
        "scores": shape.scores.tolist(),
        "ends": _open_ends(shape.ends),
        "log_tail": shape.log_tail and list(shape.log_tail),
        "steps": shape.steps and _lists(shape.steps, "inputs", "outputs"),
    }


def _mixtures_record(mixtures: Mixtures) -> dict[str, Any]:
    first, second = np.tril_indices(mixtures.means.shape[1])
    lower_triangles = mixtures.covariances[:, first, second].tolist()
    return _lists(mixtures, "sizes", "counts", "means", "df", "prior_rows") | {"covariances": lower_triangles}


def read_model(record: Record) -> Model:
    """Raises KeyError, TypeError or ValueError if the record is damaged."""
    entries = record["variables"]
    coding = Coding(tuple(map(_coder, entries)))
    layers = tuple(_layer(entry, coding) for entry in record["layers"])
    if not np.allclose(sum(layer.weights.sum(axis=1) for layer in layers), 1.0):
        raise ValueError("the mixtures' `weights` do not add up to 1")
    shapes = {at: _shape(entries[at]) for at in coding.numbers}
    logits = {at: _array(entries[at], "logit", len(PRIOR)) for at in coding.factors}
    screen, numbers = None, len(screened_variables([coder.variable for coder in coding.coders]))
    if (stored := record["outliers"]) is not None:
        excuses = np.array(stored["excuses"], dtype=float).reshape(-1, 3)
        if not np.isin(excuses[:, :2], np.arange(len(entries))).all():
            raise ValueError("`excuses` names a variable that does not exist")
        screen = Screen(
            _array(stored, "medians", numbers),
            _array(stored, "reaches", 2, numbers, positive=True),
            _array(stored, "fenced", 2, numbers) > 0,
            _array(stored, "bends", 2, numbers, positive=True),
            excuses,
            None if stored["normal"] is None else _mixtures(stored["normal"], numbers),
        )
    return Model(
        Ensemble(coding, layers, shapes, logits),
        screen,
        _array(record, "fitted_rows", None).astype(np.int64),
        tuple((int(equation["line"]), str(equation["response"])) for equation in record["equations"]),
        bool(record["flexible"]),
    )


def _array(record: Record, name: str, *shape: int | None, positive: bool = False) -> Floats:
    """None in `shape` stands for any length."""
    numbers = np.array(record[name], dtype=float)
    if numbers.ndim != len(shape) or any(
        size not in (None, length) for size, length in zip(shape, numbers.shape, strict=True)
    ):
        raise ValueError(f"`{name}` has the wrong shape")
    if not np.isfinite(numbers).all() or (positive and (numbers <= 0).any()):
        raise ValueError(f"`{name}` holds a number that it cannot have")
    return numbers


def _interval(ends: list[float | None]) -> tuple[float, float]:
    lower, upper = ends
    return -np.inf if lower is None else float(lower), np.inf if upper is None else float(upper)


def _coder(entry: Record) -> Coder:
    if "levels" in entry:
        variable = Variable(str(entry["name"]), levels=tuple(map(str, entry["levels"])))
        points, shares = (
            _array(entry, "points", len(variable.levels), None),
            _array(entry, "shares", len(variable.levels), positive=True),
        )
        return Coder(variable, points=points, shares=shares)
    if entry["link"] not in LINKS or not entry["support"]:
        raise ValueError(f"`{entry['name']}` has no such transform or range")
    variable = Variable(str(entry["name"]), entry["link"], support=tuple(map(_interval, entry["support"])))
    return Coder(variable, float(_array(entry, "centre")), float(_array(entry, "spread", positive=True)))


def _knots(entry: Record, fewest: int) -> tuple[Floats, Floats]:
    inputs = _array(entry, "inputs", None)
    outputs = _array(entry, "outputs", len(inputs))
    if len(inputs) < fewest or (np.diff([inputs, outputs]) < 0).any():
        raise ValueError("a map's `inputs` and `outputs` must rise")
    return inputs, outputs


def _shape(entry: Record) -> Shape:
    steps = None if entry["steps"] is None else Steps(*_knots(entry["steps"], 2))
    tail = None if entry["log_tail"] is None else tuple(_array(entry, "log_tail", 2))
    return Shape(_array(entry, "scores", len(SCORES)), _interval(entry["ends"]), steps, tail)


def _layer(entry: Record, coding: Coding) -> Layer:
    warps = tuple(Warp(*_knots(warp, 1), tuple(_array(warp, "slopes", 2, positive=True))) for warp in entry["warps"])
    mixtures = _mixtures(entry, len(coding.owner))
    if len(warps) != len(coding.coders):
        raise ValueError("there must be one of the `warps` for each variable")
    return Layer(warps, mixtures, _array(entry, "weights", len(warps), len(mixtures.sizes)))


def _mixtures(entry: Record, width: int) -> Mixtures:
    sizes = _array(entry, "sizes", None, positive=True).astype(int)
    (first, second), total = np.tril_indices(width), int(sizes.sum())
    triangles, covariances = _array(entry, "covariances", total, len(first)), np.empty((total, width, width))
    covariances[:, first, second] = covariances[:, second, first] = triangles
    try:
        np.linalg.cholesky(covariances)
    except np.linalg.LinAlgError:
        raise ValueError("one of the `covariances` is not positive definite") from None
    counts, means = _array(entry, "counts", total, positive=True), _array(entry, "means", total, width)
    df, prior_rows = float(_array(entry, "df", positive=True)), float(_array(entry, "prior_rows"))
    return Mixtures(sizes, counts, means, covariances, df, prior_rows)
