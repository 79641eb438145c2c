"""A column's range, and observed values that pile up on its ends, as zeros do on `y >= 0`.

A column with a range is a normal variable cut off there (Tobin, 1958), so a missing cell lies on a bound with some
probability. Conditioning on the range instead would take each hole as evidence: a long run of them at the end of a
series would pull the cells before it, and the shared effects, towards the middle. Where values pile up on a bound,
each of them becomes a censored cell.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from emdsl.inference.estimates import CellEstimates
from emdsl.ir.kinds import censored_in_system
from emdsl.ir.system import HELPER, Cells, Column, System
from emdsl.ir.transforms import FUNCTIONS, LINKS, to_data, to_working
from emdsl.notices import Notice, count, number
from emdsl.numerics.arrays import Floats, Ints, Mask, widened

LEAST_COUNT, LEAST_SHARE = 3, 0.02  # of the observed values
QUANTILES = 400
FAR = 10.0  # times a column's observed span, beyond its ends

Piles = Mapping[str, Sequence[float | None]]  # for each column, the lower and upper bound that has a pile, if any


def find_piles(system: System) -> dict[str, list[float | None]]:
    found = {}
    for equation in system.equations:
        name, piece = equation.response.column, equation.response
        values = equation.select(system.columns[name].values)
        support = system.kind(equation.stacked[0] if equation.stacked else name).support
        domain, seen = FUNCTIONS[piece.transform].domain, int(np.isfinite(values).sum())
        ends = max(support[0][0], domain[0]), min(support[-1][1], domain[1])
        piled = [max(LEAST_COUNT, LEAST_SHARE * seen) <= (values == end).sum() < seen for end in ends]
        if any(piled):
            found[name] = [float(end) if chosen else None for end, chosen in zip(ends, piled, strict=True)]
    return found


@dataclass(frozen=True)
class InnerCells:
    """The system that is modelled, and the way back to the cells of the one that was given."""

    system: System
    index: Ints  # (given cells,): each one's place in `system`
    limits: Floats | None = None  # (2, inner cells): where each is cut off
    notices: tuple[Notice, ...] = ()

    def values(self, inner: Floats) -> Floats:
        return (inner if self.limits is None else np.clip(inner, *self.limits))[self.index]

    def estimates(self, inner: CellEstimates, level: float, point: str) -> CellEstimates:
        inner = inner if self.limits is None else _cut_off(inner, self.system.cells, self.limits, level, point)
        if len(self.index) == len(inner.value):
            return inner
        arrays: dict[str, Any] = {field.name: getattr(inner, field.name) for field in fields(inner)}
        arrays |= {name: array[self.index] for name, array in arrays.items() if isinstance(array, np.ndarray)}
        return CellEstimates(**arrays)


def with_piles(system: System, index: Ints, piles: Piles) -> InnerCells:
    inner = InnerCells(system, index)
    for name, ends in piles.items():
        equations = [equation for equation in system.equations if equation.response.column == name]
        if not equations:
            continue
        if (obstacle := _obstacle(inner.system, name, ends)) is None:
            inner = _censor(inner, name, ends)
            continue
        bound = next(end for end in ends if end is not None)
        message = (
            f"line {equations[0].line}: `{name}` is exactly {number(bound)} in "
            f"{count(int((system.columns[name].values == bound).sum()), 'row')}, and the fit cannot give that value a "
            f"probability of its own, because {obstacle}. Fills near it are biased, and their intervals leave it out"
        )
        inner = replace(inner, notices=(*inner.notices, Notice("censoring_ignored", message)))
    return _with_ranges(inner)


def _with_ranges(inner: InnerCells) -> InnerCells:
    """Cut off, not bound, the cells that have only their column's range: no constraint, and no limit of their own."""
    system, cells = inner.system, inner.system.cells
    ranges = [(support[0][0], support[-1][1]) for support in (system.kind(name).support for name in system.variables)]
    bounds = np.array([cells.lower, cells.upper])
    domains = np.array([FUNCTIONS[link].domain for link in LINKS])[cells.link].T
    is_plain = (cells.variable != HELPER) & ~_tied(system)
    for name in set(system.variables) & set(system.columns):
        is_plain[censored_in_system(system, name)] = False
    cut = is_plain & (bounds == np.array(ranges)[cells.variable].T) & (bounds != domains)
    if not cut.any():
        return inner
    limits = np.where(cut, bounds, [[-np.inf], [np.inf]] if inner.limits is None else inner.limits)
    lower, upper = np.where(cut, domains, bounds)
    return replace(inner, system=replace(system, cells=replace(cells, lower=lower, upper=upper)), limits=limits)


def _tied(system: System) -> Mask:
    """(cells,): those in a constraint, unless that holds even far outside the observed values."""
    low, high = np.full((2, len(system.cells)), np.nan)
    for column in (system.columns[name] for name in system.variables if name in system.columns):
        least, most = np.fmin.reduce(column.values), np.fmax.reduce(column.values)
        reach = FAR * (most - least) or np.nan
        low[column.cells], high[column.cells] = least - reach, most + reach
    rows = system.constraints
    return rows.function.pattern().T @ ~rows.hold_throughout(low, high) > 0


def _obstacle(system: System, name: str, ends: Sequence[float | None]) -> str | None:
    pieces = {piece for equation in system.equations for piece in equation.pieces}
    transform = next(piece.transform for piece in pieces if piece.column == name)
    if name not in system.variables:
        return "the series runs across columns"
    values = system.columns[name].values
    if len(np.setdiff1d(values[np.isfinite(values)], np.array(ends, dtype=float))) < 2:
        return "it takes too few other values to show its spread"
    if any(end in FUNCTIONS[transform].domain for end in ends):
        return f"{transform} has no values beyond it. Use log1p, or no transform, with a bound"
    if _tied(system)[system.columns[name].cells].any():
        return "a constraint ties its cells to others"
    forms = {
        piece for piece in pieces if piece.column == name or piece.column.startswith((f"lag({name})", f"lag({name},"))
    }
    products = (
        term
        for equation in system.equations
        for term in equation.terms
        if len(term.pieces) > 1 or term.codes is not None
    )
    if len(forms) > 1 or any(forms & set(term.pieces) for term in products):
        return "it also enters an equation in another form"
    return "it is `constant`" if any(constant.column == name for constant in system.constants) else None


def _censor(inner: InnerCells, name: str, ends: Sequence[float | None]) -> InnerCells:
    system, (floor, ceiling) = inner.system, (np.nan if end is None else end for end in ends)
    column, cells, kind = system.columns[name], system.cells, system.kind(name)
    equations = [equation for equation in system.equations if equation.response.column == name]
    least, most = FUNCTIONS[equations[0].response.transform].domain
    explained = np.zeros(len(column.values), dtype=bool)
    for equation in equations:
        explained[slice(None) if equation.rows is None else equation.rows] = True
    rows = np.flatnonzero(explained & ((column.values == floor) | (column.values == ceiling)))
    low, size = column.values[rows] == floor, len(cells) + len(rows)

    added: dict[str, Any] = {
        "variable": system.variables.index(name),
        "row": system.table_rows[rows],
        "link": LINKS.index(equations[0].response.transform),
        "lower": np.where(low, least, ceiling),
        "upper": np.where(low, floor, most),
        "start": np.nan,
    }
    arrays = {field.name: getattr(cells, field.name) for field in fields(cells)}
    more = {key: np.broadcast_to(added.get(key, 0), len(rows)).astype(array.dtype) for key, array in arrays.items()}
    grown = Cells(**{key: np.append(array, more[key]) for key, array in arrays.items()})
    limits = np.array([[-np.inf], [np.inf]]).repeat(size, axis=1)
    limits[:, : len(cells)] = limits[:, : len(cells)] if inner.limits is None else inner.limits
    for bounds, limit, end, beyond in ((grown.lower, limits[0], floor, least), (grown.upper, limits[1], ceiling, most)):
        cut = column.cells[bounds[column.cells] == end]
        bounds[cut], limit[cut] = beyond, end

    numbers, values = column.cells_at(None).copy(), column.values.copy()
    numbers[rows], values[rows] = len(cells) + np.arange(len(rows)), np.nan
    censoring = np.tile([-np.inf, np.inf], (len(values), 1)) if kind.censoring is None else kind.censoring.copy()
    censoring[rows] = np.column_stack([more["lower"], more["upper"]])
    function = replace(system.constraints.function, linear=widened(system.constraints.function.linear, size))
    system = replace(
        system,
        cells=grown,
        columns={**system.columns, name: Column(values, np.flatnonzero(numbers >= 0), numbers[numbers >= 0])},
        kinds={**system.kinds, name: replace(kind, censoring=censoring)},
        constraints=replace(system.constraints, function=function),
    )
    return replace(inner, system=system, limits=limits)


def _cut_off(inner: CellEstimates, cells: Cells, limits: Floats, level: float, point: str) -> CellEstimates:
    """Each half of a cell's distribution is taken as normal on its link scale, with the spread of its interval."""
    scores = ndtri((np.arange(QUANTILES) + 0.5) / QUANTILES) / ndtri((1 + level) / 2)
    median = inner.value if inner.median is None else inner.median
    low, middle, high = (to_working(cells.link, numbers) for numbers in (inner.lower, median, inner.upper))
    with np.errstate(invalid="ignore", over="ignore"):
        least, most = to_data(cells.link, middle + np.array([scores[0] * (middle - low), scores[-1] * (high - middle)]))
    at = np.flatnonzero((least < limits[0]) | (most > limits[1]))
    link, low, middle, high = cells.link[at], low[at], middle[at], high[at]
    first, second = np.zeros((2, 2, len(at)))  # moments about the median: as it is, and cut off
    for score in scores:
        whole = to_data(link, middle + score * (high - middle if score > 0 else middle - low))
        changes = np.array([whole, np.clip(whole, *limits[:, at])]) - median[at]
        first, second = first + changes / QUANTILES, second + changes**2 / QUANTILES
    # The quantiles give only the change, so that a bound that is barely within reach barely matters.
    variances = np.maximum(second - first**2, 0.0)
    mean, se = (inner.value if inner.mean is None else inner.mean).copy(), inner.se.copy()
    mean[at] += first[1] - first[0]
    se[at] *= np.sqrt(variances[1] / np.maximum(variances[0], 1e-300))
    mean = np.clip(mean, *limits)
    value, median = np.clip(inner.value, *limits), np.clip(median, *limits)
    value[at] = np.where((link == 0) | (point == "mean"), mean[at], median[at])
    ends = np.clip([inner.lower, inner.upper], *limits)
    return replace(
        inner,
        value=value,
        se=se,
        lower=np.minimum(ends[0], value),
        upper=np.maximum(ends[1], value),
        mean=mean,
        median=median,
    )
