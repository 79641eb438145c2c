"""The table's rows as the likelihood sees them.

Where a missing cell is a covariate of another column, or decides which equations and rules apply, its row becomes
several cases, one for each level or interval that the cell can have (the method of weights; Ibrahim, 1990). Within a
case every covariate is known, and every normal variable is either observed or known to lie in an interval.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from emdsl.errors import DataError
from emdsl.families.latent.blocks import Unsupported, key_of, row_mask, two_equations
from emdsl.families.latent.guards import apply_rules, typical
from emdsl.families.latent.model import Model
from emdsl.families.latent.windows import Window
from emdsl.ir.system import Equation, System, Term
from emdsl.numerics.arrays import Floats, Ints, Mask
from emdsl.numerics.intervals import LOG_ROOT_2_PI

MOST_CASES = 400_000  # beyond this, or four for each row, the rows with the most cases keep a random sample of them
FEWEST_SAMPLED = 32

Bounds = tuple[Floats, Floats]  # (rows, windows) each, on the data's scale. They are equal for an observed cell


@dataclass(frozen=True)
class Cases:
    position: Ints  # (cases,): the row, as a position in the system's columns; ascending
    lower: Floats  # (cases, windows): what is known of each cell, on the data's scale
    upper: Floats
    known: Floats  # (cases, width): covariates and observed variables; 0 for the other variables
    exact: Mask  # (cases, size): the observed variables
    low: Floats  # (cases, size): the others lie between low + cuts[low_cut] and high + cuts[high_cut]
    high: Floats
    low_cut: Ints
    high_cut: Ints
    regression: Ints  # (cases, size): the one that explains each variable, or -1
    log_factor: Floats  # (cases,): a part of the log-likelihood that no parameter changes
    precision: Floats | None  # (cases,): from `weights`; it divides the variance of amounts
    sampled: bool

    def __len__(self) -> int:
        return len(self.position)

    @cached_property
    def starts(self) -> Ints:
        """(rows,): each row's first case."""
        return np.flatnonzero(np.diff(self.position, prepend=-1))

    @cached_property
    def row(self) -> Ints:
        """(cases,): into `starts`."""
        return np.cumsum(np.diff(self.position, prepend=-1) > 0) - 1

    @cached_property
    def bounded(self) -> Mask:
        """(cases, size)."""
        return np.isfinite(self.low) | np.isfinite(self.high)

    def normalised(self, logs: Floats) -> tuple[Floats, Floats]:
        """From each case's log-likelihood, its share of its row, (cases,), and each row's log-likelihood, (rows,)."""
        if len(self.starts) == len(self):
            return np.ones(len(self)), logs
        largest = np.maximum.reduceat(logs, self.starts)
        shares = np.exp(logs - largest[self.row])
        totals = np.add.reduceat(shares, self.starts)
        return shares / totals[self.row], largest + np.log(totals)


def cell_bounds(system: System, windows: tuple[Window, ...], censoring_only: bool) -> Bounds:
    """The likelihood sees only censoring. A cell's distribution is cut by every bound on it."""
    lower, upper = (np.full((len(system.table_rows), len(windows)), end) for end in (-np.inf, np.inf))
    for at, window in enumerate(windows):
        if (column := system.columns.get(window.column)) is None:
            continue
        lower[:, at] = upper[:, at] = column.values
        censoring = system.kind(window.column).censoring
        cells = column.missing, at
        if not censoring_only:
            lower[cells], upper[cells] = system.cells.lower[column.cells], system.cells.upper[column.cells]
        else:
            lower[cells], upper[cells] = (-np.inf, np.inf) if censoring is None else censoring[column.missing].T
    return lower, upper


def build_cases(system: System, model: Model, bounds: Bounds, positions: Ints) -> Cases:
    """For the rows at these positions."""
    position, lower, upper, sampled = _expand(system, model, bounds, positions)
    log_factor = np.zeros(len(position))
    cut_lower, cut_upper = lower, upper
    if system.rules is not None:
        cut_lower, cut_upper, log_factor = apply_rules(system, model, position, lower, upper)
        kept = log_factor > -np.inf
        position, lower, upper, cut_lower, cut_upper, log_factor = (
            array[kept] for array in (position, lower, upper, cut_lower, cut_upper, log_factor)
        )
    values = {window.column: typical(lower[:, at], upper[:, at]) for at, window in enumerate(model.windows)}
    regression = _regressions(system, model, position, values)
    known = np.zeros((len(position), model.width))
    known[:, model.size :] = _covariates(system, model, position, values)

    exact = np.zeros(regression.shape, dtype=bool)
    low, high = np.full(regression.shape, -np.inf), np.full(regression.shape, np.inf)
    low_cut, high_cut = np.zeros((2, *regression.shape), dtype=np.int32)
    for at, window in enumerate(model.windows):
        bounds_here, first = (lower[:, at], upper[:, at]), model.first[at]
        is_amount = np.ones(len(position), dtype=bool)
        if window.outcome_count:
            outcomes = slice(first, first + window.outcome_count)
            least, most = _outcome_range(window, *bounds_here)
            low[:, outcomes], high[:, outcomes] = _outcome_intervals(window, least, most)
            if window.ordered:
                cuts = np.concatenate([[0], model.cut_points(at), [0]])
                low_cut[:, first], high_cut[:, first] = cuts[least], cuts[most + 1]
            is_amount = (least == most) & np.isnan(window.outcome_values[least])
        if window.score is not None:
            last = model.first[at + 1] - 1
            ends = window.amount_interval(*bounds_here)
            inexact = is_amount & (ends[0] < ends[1]) & ((bounds_here[0] < bounds_here[1]) | window.coarse)
            exact[:, last] = is_amount & ~inexact & np.isfinite(bounds_here[0])
            # A value can lie outside its link's domain only in a row that no equation uses.
            scores = window.score.of_observed(bounds_here[0][exact[:, last]])
            known[exact[:, last], last] = np.nan_to_num(scores, posinf=0.0, neginf=0.0)
            low[inexact, last], high[inexact, last] = ends[0][inexact], ends[1][inexact]

    unexplained = regression < 0
    ignored = unexplained & ~model.dependent
    low[ignored], high[ignored] = -np.inf, np.inf
    if system.rules is not None:
        # A value that an equation explains in one case of its row needs a density in the others: its column's own.
        first = np.flatnonzero(np.diff(position, prepend=-1))
        somewhere = np.repeat(np.logical_or.reduceat(~unexplained, first), np.diff([*first, len(position)]), axis=0)
        log_factor -= ((0.5 * known[:, : model.size] ** 2 + LOG_ROOT_2_PI) * (exact & unexplained & somewhere)).sum(1)
    weights = next((equation.weights for equation in system.equations if equation.weights is not None), None)
    precision = None if weights is None else np.where(weights > 0, weights, 1.0)[position]
    return Cases(
        position, cut_lower, cut_upper, known, exact, low, high, low_cut, high_cut, regression, log_factor, precision,
        sampled,
    )  # fmt: skip


def _states(system: System, model: Model, window: Window) -> tuple[Floats, Floats]:
    """The intervals, (states,) each, over which a missing cell of this column is enumerated."""
    points = window.outcome_values[~np.isnan(window.outcome_values)]
    if window.score is None:
        return points, points
    assert system.rules is not None
    tested = system.rules.states[window.column]
    lower, upper = np.maximum(tested.lower, window.amounts[0][0]), np.minimum(tested.upper, window.amounts[-1][1])
    if window.whole:
        lower, upper = np.ceil(lower), np.floor(upper)
    else:
        lower = np.where(np.isin(lower, points), np.nextafter(lower, np.inf), lower)
        upper = np.where(np.isin(upper, points), np.nextafter(upper, -np.inf), upper)
    wide = np.less(*window.amount_interval(lower, upper)) & (lower <= upper)
    return np.append(points, lower[wide]), np.append(points, upper[wide])


def _expand(system: System, model: Model, bounds: Bounds, positions: Ints) -> tuple[Ints, Floats, Floats, bool]:
    """Each case's position and bounds, and whether any row's cases are only a sample."""
    lower, upper = bounds[0][positions], bounds[1][positions]
    splits = []
    for at, window in enumerate(model.windows):
        unknown = lower[:, at] < upper[:, at]
        if window.column not in model.enumerated:
            conditions = system.rules.conditions if system.rules else ()
            undecided = [condition.undecided for condition in conditions if window.column in condition.columns]
            unknown &= np.isin(positions, np.concatenate(undecided)) if undecided else False
        if len(rows := np.flatnonzero(unknown)):
            starts, ends = _states(system, model, window)
            possible = (starts <= upper[rows, at, None]) & (ends >= lower[rows, at, None])
            if window.score is None:
                possible = window.allowed(lower[rows, at], upper[rows, at])
            some = possible.any(axis=1)
            splits.append((at, rows[some], starts, ends, possible[some]))
    counts = np.ones(len(positions))
    for _, rows, _, _, possible in splits:
        counts[rows] *= possible.sum(axis=1)
    most = float(counts.max(initial=1.0))
    while most > FEWEST_SAMPLED and np.minimum(counts, most).sum() > max(MOST_CASES, 4 * len(positions)):
        most = np.ceil(most / 2)

    kept = np.minimum(counts, most).astype(np.int64)
    row = np.repeat(np.arange(len(positions)), kept)
    number = np.arange(len(row)) - np.repeat(np.cumsum(kept) - kept, kept)  # its digits give each column's state
    sampled, generator = (counts > most)[row], np.random.default_rng(0)
    lower, upper = lower[row], upper[row]
    for at, rows, starts, ends, possible in splits:
        place = np.full(len(positions), -1)
        place[rows] = np.arange(len(rows))
        cases = np.flatnonzero(place[row] >= 0)
        split = place[row[cases]]
        options = possible.sum(axis=1)[split]
        digit = np.where(sampled[cases], generator.integers(options), number[cases] % options)
        number[cases] //= options
        state = np.argsort(~possible, axis=1, kind="stable")[split, digit]
        lower[cases, at] = np.minimum(np.maximum(lower[cases, at], starts[state]), ends[state])
        upper[cases, at] = np.maximum(np.minimum(upper[cases, at], ends[state]), starts[state])
    return positions[row], lower, upper, bool(sampled.any())


def _regressions(system: System, model: Model, position: Ints, values: Mapping[str, Floats]) -> Ints:
    def applies(equation: Equation) -> Mask:
        rows = row_mask(system, equation)[position]
        if equation.condition is None or system.rules is None:
            return rows
        return rows & system.rules.holds(equation.condition, position, values)

    active = np.zeros((len(model.blocks), len(position)), dtype=bool)
    for block, keys in enumerate(model.blocks):
        active[block] = np.any(
            [applies(equation) for equation in system.equations if key_of(equation) in keys], axis=0
        ) | (not keys)
    found = np.full((model.size, len(position)), -1, dtype=np.int32)
    for index, regression in enumerate(model.regressions):
        if (earlier := found[regression.variable, active[regression.block]].max(initial=-1)) >= 0:
            one, other = (model.blocks[model.regressions[clash].block][0][0] for clash in (earlier, index))
            raise Unsupported(two_equations(one, other, model.windows[model.window_of[regression.variable]].column))
        found[regression.variable, active[regression.block]] = index
    return np.ascontiguousarray(found.T)


def term_values(system: System, term: Term, position: Ints, values: Mapping[str, Floats]) -> Floats:
    """(cases,): the term without its `codes`. `values` overrides the system's columns."""

    def read(name: str) -> Floats:
        return values[name] if name in values else system.columns[name].values[position]

    product = np.ones(len(position))
    with np.errstate(all="ignore"):
        for piece in term.pieces:
            product = product * piece.of(read(piece.column))
    for name, value in term.given:
        product = np.where(read(name) == value, product, 0.0)
    return product


def _covariates(system: System, model: Model, position: Ints, values: Mapping[str, Floats]) -> Floats:
    covariates = model.covariates
    place = {name: at for at, name in enumerate(covariates.names)}
    design = np.zeros((len(place), len(position)))
    design[0] = 1.0
    values = {name: values[name] for name in model.enumerated}
    done: set[tuple[tuple[str, ...], int]] = set()
    for equation in system.equations:
        for term in equation.terms:
            if (key := (term.names, id(equation.rows))) in done or not any(name in place for name in term.names):
                continue
            done.add(key)
            product, rows = term_values(system, term, position, values), row_mask(system, equation)[position]
            if (holes := np.isnan(product) & rows).any():
                raise DataError(
                    f"line {equation.line}: `{term.names[0]}` is missing in row "
                    f"{system.table_rows[position[np.argmax(holes)]] + 1}, and the fit has no model for it"
                )
            # Other rows matter only to the equation of an incomplete predictor.
            usable = np.isfinite(product) if term.codes is None else rows
            for level, name in enumerate(term.names):
                if name in place:
                    counted = usable if term.codes is None else usable & (term.codes[position] == level)
                    design[place[name], counted] = product[counted]
    for name, (column, value) in covariates.indicators.items():
        design[place[name]] = values[column] == value
    return (design.T - covariates.centre) / covariates.spread


def _outcome_range(window: Window, lower: Floats, upper: Floats) -> tuple[Ints, Ints]:
    """The first and last outcome that each cell can have."""
    least, most = np.zeros(len(lower), dtype=np.int64), np.full(len(lower), len(window.outcomes) - 1)
    seen = lower == upper
    distinct, inverse = np.unique(lower[seen], return_inverse=True)
    least[seen] = most[seen] = window.outcome_of(distinct)[inverse]
    if len(rest := np.flatnonzero(~seen & (np.isfinite(lower) | np.isfinite(upper)))):
        allowed = window.allowed(lower[rest], upper[rest])
        least[rest], most[rest] = np.argmax(allowed, axis=1), most[rest] - np.argmax(allowed[:, ::-1], axis=1)
    return least, most


def _outcome_intervals(window: Window, least: Ints, most: Ints) -> tuple[Floats, Floats]:
    """(cases, outcome variables) each, before the cut points are added."""
    least, most = least[:, None], most[:, None]
    if window.ordered:
        return np.where(least > 0, 0.0, -np.inf), np.where(most < len(window.outcomes) - 1, 0.0, np.inf)
    step = np.arange(window.outcome_count)
    return np.where((step == least) & (step == most), 0.0, -np.inf), np.where(step < least, 0.0, np.inf)
