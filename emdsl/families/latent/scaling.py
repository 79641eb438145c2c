"""Give each amount its map: a plain standardisation, or for a column near the end of its range a learned one."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from emdsl.compile.design import moments
from emdsl.families.latent.scores import Score, learn_score, on_link_scale
from emdsl.families.latent.windows import Window
from emdsl.ir.kinds import Support
from emdsl.ir.system import System
from emdsl.numerics.arrays import Floats, Mask

MOST_ROWS = 10_000  # to learn a map from
ROWS_PER_PREDICTOR = 8


def _amounts(system: System, window: Window, rows: Mask) -> Floats:
    """(rows,): the observed amounts on their link scale; NaN elsewhere."""
    values = system.columns[window.column].values
    linked = on_link_scale(window.piece.transform, values)
    return np.where(rows & np.isfinite(linked) & ~np.isin(values, window.outcomes), linked, np.nan)


def standardised(system: System, window: Window, rows: Mask, centred: bool) -> Window:
    """A censored cell counts at the middle of its interval, or at its one end."""
    if window.score is None:
        return window
    values, censoring = _amounts(system, window, rows), system.kind(window.column).censoring
    if censoring is not None:
        ends = on_link_scale(window.piece.transform, censoring)
        finite = np.isfinite(ends) & rows[:, None]
        with np.errstate(invalid="ignore"):
            values = np.where(np.isnan(values), np.where(finite, ends, 0).sum(axis=1) / finite.sum(axis=1), values)
    centre, spread = moments(values, window.piece.label, centred) if not np.isnan(values).all() else (0.0, 1.0)
    return replace(window, score=Score.linear(window.piece.transform, centre, spread or abs(centre) or 1.0))


def with_learned_scores(
    system: System, windows: Sequence[Window], ranges: Mapping[int, Support], rows: Sequence[Mask], covariates: Floats
) -> list[Window]:
    """Each map is learned by regressing its column on `covariates`, (rows, terms), and on the other columns.

    `ranges` gives the windows that need one. Maps that depend on each other are learned in turn, both from straight
    lines and from maps that ignore the other columns, because either start can hold them.
    """
    if not ranges:
        return list(windows)
    amounts = [_amounts(system, window, explained) for window, explained in zip(windows, rows, strict=True)]
    weights = np.ones(len(covariates)) if system.sample_weights is None else system.sample_weights

    def as_predictors(at: int, window: Window) -> Floats:
        values = system.columns[window.column].values
        parts = [values == value for value in window.outcomes[1:]] if not window.ordered else []
        if window.score is None:
            parts = parts or [values]
        else:
            scores = np.nan_to_num(window.score.of_observed(values), posinf=0.0, neginf=0.0)
            parts = [np.where(np.isnan(amounts[at]), 0.0, scores), *([np.isnan(amounts[at])] * bool(window.outcomes))]
        return np.where(np.isnan(values)[:, None], np.nan, np.array(parts, dtype=float).T)

    chosen = {
        at: _rows_and_predictors(amounts[at], at, covariates, list(map(as_predictors, range(len(windows)), windows)))
        for at in ranges
    }

    def learned(current: list[Window], alone: bool) -> tuple[float, list[Window]]:
        current, fit = list(current), 0.0
        for at, support in ranges.items():
            sample, terms, others = chosen[at]
            design = np.hstack([covariates[:, terms], *(as_predictors(other, current[other]) for other in others)])[
                sample
            ]
            link = current[at].piece.transform
            score = learn_score(link, amounts[at][sample], support, design[:, :0] if alone else design, weights[sample])
            current[at] = replace(current[at], score=score)
            values = system.columns[current[at].column].values[sample]
            design, scores = np.column_stack([np.ones(len(sample)), design]), score.of_observed(values)
            residuals = scores - design @ np.linalg.lstsq(design, scores, rcond=1e-9)[0]
            fit += score.log_slope(values).sum() - len(sample) * np.log(residuals.std() + 1e-12)
        return fit, current

    if not any(other in ranges for _, _, others in chosen.values() for other in others):
        return learned(list(windows), alone=False)[1]
    starts = (list(windows), learned(list(windows), alone=True)[1])
    return max((learned(learned(start, False)[1], False) for start in starts), key=lambda found: found[0])[1]


def _rows_and_predictors(
    amounts: Floats, at: int, covariates: Floats, columns: list[Floats]
) -> tuple[np.ndarray, list[int], list[int]]:
    """The rows to learn from, and the covariates and other windows to use: the most related ones, for as long as
    enough rows have them all."""
    usable = ~np.isnan(amounts)
    candidates = [(index, False, covariates[:, [index]]) for index in range(covariates.shape[1])]
    candidates += [(index, True, values) for index, values in enumerate(columns) if index != at]

    def relatedness(candidate: tuple[int, bool, Floats]) -> float:
        both = np.flatnonzero(usable & ~np.isnan(candidate[2][:, 0]))[:MOST_ROWS]
        if len(both) < 3:
            return 0.0
        x, y = candidate[2][both] - candidate[2][both].mean(axis=0), amounts[both] - amounts[both].mean()
        return float(np.max((y @ x) ** 2 / ((x**2).sum(axis=0) * (y @ y) + 1e-300)))

    fewest, width = max(0.5 * usable.sum(), min(usable.sum(), 40)), 0
    terms: list[int] = []
    others: list[int] = []
    for index, is_window, values in sorted(candidates, key=relatedness, reverse=True):
        left = usable & ~np.isnan(values[:, 0])
        if left.sum() >= max(fewest, ROWS_PER_PREDICTOR * (width + values.shape[1])):
            usable, width = left, width + values.shape[1]
            (others if is_window else terms).append(index)
    rows = np.flatnonzero(usable)
    if len(rows) > MOST_ROWS:
        rows = np.random.default_rng(0).choice(rows, MOST_ROWS, replace=False)
    # The map has to reach the extremes of all rows, not only of those that it is learned from.
    extremes = np.array([np.nanargmin(amounts), np.nanargmax(amounts)])
    return np.union1d(rows, extremes[usable[extremes]]), terms, others
