"""What the rules with an undecided `where` say about each case of a row."""

from __future__ import annotations

import numpy as np

from emdsl.errors import ConflictError
from emdsl.families.latent.model import Model
from emdsl.ir.rules import ALWAYS
from emdsl.ir.system import Constraints, System
from emdsl.numerics.arrays import Floats, Ints, Mask, entry_rows

# An observed value that a rule dictates in one case has probability 1 there, against a mere density in the others.
DICTATED = np.log(1e4)


def typical(lower: Floats, upper: Floats) -> Floats:
    """Some value within each interval."""
    return np.where(np.isfinite(lower), lower, np.where(np.isfinite(upper), upper, 0.0))


def apply_rules(
    system: System, model: Model, position: Ints, lower: Floats, upper: Floats
) -> tuple[Floats, Floats, Floats]:
    """The cases' bounds, (cases, windows) each, narrowed by the rules on single cells; and a log factor, (cases,),
    which is -inf for a case in which a rule cannot hold."""
    assert system.rules is not None
    values = {name: typical(lower[:, model.index[name]], upper[:, model.index[name]]) for name in system.rules.states}
    log_factor = np.zeros(len(position))
    if system.rules.guarded is not None:
        lower, upper, log_factor = _apply_guards(system, model, position, values, lower, upper)
    for condition, log_ratio in system.rules.evidence:
        undecided = np.isin(position, system.rules.conditions[condition].undecided)
        # Evidence may be overwhelming, but is never allowed to leave a row with no case.
        ratio = np.maximum(log_ratio[position], -1e4)
        log_factor += np.where(undecided & system.rules.holds(condition, position, values), ratio, 0.0)
    return lower, upper, log_factor


def _apply_guards(
    system: System, model: Model, position: Ints, values: dict[str, Floats], lower: Floats, upper: Floats
) -> tuple[Floats, Floats, Floats]:
    assert system.rules is not None and system.rules.guarded is not None
    guarded = system.rules.guarded
    rows = guarded.rows
    usable = np.flatnonzero((guarded.choice == ALWAYS) & ~rows.function.nonlinear_rows())
    first, stop = (np.searchsorted(position, rows.place[usable], side=side) for side in ("left", "right"))
    rule = np.repeat(usable, stop - first)
    case = np.arange(len(rule)) + np.repeat(stop - np.cumsum(stop - first), stop - first)
    values = {name: column[case] for name, column in values.items()}
    in_force = system.rules.each_holds(guarded.condition[rule], position[case], values)
    rule, case = rule[in_force], case[in_force]

    applying = rows.take(rule)
    matrix = applying.function.linear
    matrix.eliminate_zeros()
    pair, weight, lengths = entry_rows(matrix), matrix.data, np.diff(matrix.indptr)
    windows = np.array([model.index.get(name, -1) for name in system.variables])
    window = windows[system.cells.variable[matrix.indices]]
    lower, upper = lower.copy(), upper.copy()
    single = (lengths[pair] == 1) & (window >= 0)
    ends = (
        np.array([applying.lower - applying.function.constant, applying.upper - applying.function.constant])[:, pair]
        / weight
    )
    np.maximum.at(lower, (case[pair[single]], window[single]), ends.min(axis=0)[single])
    np.minimum.at(upper, (case[pair[single]], window[single]), ends.max(axis=0)[single])

    # The likelihood's cases know only of censoring, so the cells' other bounds come in here.
    least = np.maximum(system.cells.lower[matrix.indices], np.where(window >= 0, lower[case[pair], window], -np.inf))
    most = np.minimum(system.cells.upper[matrix.indices], np.where(window >= 0, upper[case[pair], window], np.inf))
    broken = _out_of_reach(applying, pair, weight, least, most)
    log_factor = np.zeros(len(position))
    log_factor[case[applying.is_equality & (lengths == 0)]] = DICTATED
    log_factor[case[broken]] = -np.inf

    impossible = ~np.isin(position[case], position[log_factor > -np.inf]) & broken
    if impossible.any():
        at = position[case[np.argmax(impossible)]]
        lines = np.unique(applying.lines[impossible & (position[case] == at)])
        raise ConflictError(
            f"row {system.table_rows[at] + 1}: however its missing cells are filled, it breaks "
            + " or ".join(f"line {line}" for line in lines)
        )
    return lower, np.maximum(lower, upper), log_factor


def linear_reach(rows: Constraints, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """The least and greatest value of each row for cells within these bounds; infinite for a nonlinear row."""
    matrix, curved = rows.function.linear, rows.function.nonlinear_rows()
    low, high = _reach(rows, entry_rows(matrix), matrix.data, lower[matrix.indices], upper[matrix.indices])
    return np.where(curved, -np.inf, low), np.where(curved, np.inf, high)


def _reach(rows: Constraints, owner: Ints, weight: Floats, least: Floats, most: Floats) -> tuple[Floats, Floats]:
    low, high = np.where(weight == 0, 0.0, np.where(weight > 0, [least, most], [most, least])) * weight
    constant = rows.function.constant
    return constant + np.bincount(owner, low, len(rows)), constant + np.bincount(owner, high, len(rows))


def _out_of_reach(rows: Constraints, owner: Ints, weight: Floats, least: Floats, most: Floats) -> Mask:
    """The linear rows that no values within these bounds, one pair for each entry, can meet."""
    low, high = _reach(rows, owner, weight, least, most)
    crossed = np.bincount(owner, least > most + rows.tolerance[owner], len(rows)) > 0
    return crossed | (low > rows.upper + rows.tolerance) | (high < rows.lower - rows.tolerance)
