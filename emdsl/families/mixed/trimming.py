"""A model without the rows that say nothing about its parameters: the empty ones at either end of a series.

Panels often start late and end early, so that most of their rows are such. Leaving them out makes each step of the fit
cheaper, and the steps fewer, since less information is missing.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from emdsl.families.mixed.analysis import Analysis
from emdsl.families.mixed.layout import Layout
from emdsl.families.mixed.maximise import posterior_at
from emdsl.families.mixed.model import Component, Model
from emdsl.families.mixed.posterior import Posterior
from emdsl.numerics.arrays import Floats, Mask, joined

LEAST_SHARE = 0.25  # of the values; for fewer, a second analysis of the sparsity costs more than it saves


@dataclass(frozen=True)
class Trimmed:
    """The nodes keep their numbers. Each cell of a row that was left out is an independent standard normal."""

    model: Model
    untrimmed: Model
    added_precision: Floats  # (nodes,)

    def whole(self, fitted: Posterior) -> Posterior:
        """The posterior of every node, at the dynamics, parameters and evidence that a fit of `model` reached."""
        model = self.untrimmed.with_dynamics([component.process.dynamics for component in fitted.model.components])
        evidence = replace(fitted.evidence, precision=fitted.evidence.precision - self.added_precision)
        return posterior_at(Analysis(model), fitted.parameters, evidence)


def trim(layout: Layout, model: Model) -> Trimmed | None:
    evidence, trimmed, added = model.evidence, model, np.zeros(model.nodes)
    held = joined([evidence.equalities.indices, *(component.design.indices for component in model.components)], int)
    # The last entry stands for an observed value.
    is_free = np.append((np.bincount(held, minlength=model.nodes) == 1) & (evidence.precision == 0), False)
    for placed in layout.groups:
        if placed.group.equation.series is not None and placed.group.constant is None:
            component = model.components[placed.component]
            kept = _within_span(np.asarray(~is_free[placed.cells].all(axis=1)), component.gaps)
            if kept.any():
                trimmed = trimmed.with_component(placed.component, _rows_of(component, kept))
                added[placed.cells[~kept]] = 1.0
    if trimmed.values > (1 - LEAST_SHARE) * model.values:
        return None
    return Trimmed(replace(trimmed, evidence=replace(evidence, precision=evidence.precision + added)), model, added)


def _within_span(informative: Mask, gaps: Floats) -> Mask:
    """The rows from each series' first informative one to its last."""
    series, rows = np.cumsum(np.isinf(gaps)) - 1, np.arange(len(gaps))
    first, last = np.full(series[-1] + 1, len(gaps)), np.full(series[-1] + 1, -1)
    np.minimum.at(first, series[informative], rows[informative])
    np.maximum.at(last, series[informative], rows[informative])
    return (first[series] <= rows) & (rows <= last[series])


def _rows_of(component: Component, kept: Mask) -> Component:
    """A series starts anew at its first row that is kept."""
    gaps = np.where(np.roll(kept, 1), component.gaps, np.inf)
    return replace(component, gaps=gaps).take(np.flatnonzero(kept))
