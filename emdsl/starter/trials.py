"""Hide known cells in a sample of the rows, and measure how well a model fills them."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from emdsl.commands.inputs import as_data, as_model
from emdsl.errors import TimeLimitError
from emdsl.numerics.arrays import Ints
from emdsl.output.result import Result
from emdsl.pipeline.run import run
from emdsl.settings import Clock, Settings
from emdsl.starter.columns import Profile
from emdsl.starter.findings import Findings
from emdsl.starter.keys import groups_of
from emdsl.tables import Table
from emdsl.tables.column import Column
from emdsl.tables.stores import ColumnStore

HIDDEN_SHARE = 0.1
SAMPLE_CELLS = 6_000  # in the columns to fill
FEWEST_ROWS, MOST_ROWS = 100, 600
FEWEST_UNITS, MOST_TIMES = 10, 48  # of a panel
FEWEST_KNOWN = 20  # cells of each column in a sample, where the table has them
ENOUGH_HIDDEN, MOST_ROUNDS = 60, 3
FEWEST_SCORED = 8
MOST_SECONDS = 20.0  # of CPU time for one model: several times what a sample should need


@dataclass(frozen=True)
class Score:
    """Errors on the hidden cells, averaged over columns: RMSE in standard deviations, or the share of wrong levels."""

    error: float  # NaN where too few cells could be hidden
    baseline: float  # of the column's mean, or its commonest level
    warnings: frozenset[str]


@dataclass(frozen=True)
class CpuClock(Clock):
    """Also counts this process's CPU time, so that other work on the machine does not change which model is chosen."""

    cpu_started: float = field(default_factory=time.process_time)

    def remaining(self) -> float | None:
        if time.process_time() - self.cpu_started > MOST_SECONDS:
            raise TimeLimitError(f"it took over {MOST_SECONDS:g} s on the sample")
        return super().remaining()


def fit(text: str, table: Table, clock: Clock, on_conflict: str) -> Result:
    model = as_model(text)
    return run(as_data(model, table), Settings(model.method, jobs=1, clock=clock, on_conflict=on_conflict))


def part_of(table: Table, names: Sequence[str], rows: Ints, hidden: Mapping[str, Ints] | None = None) -> Table:
    """A table of these rows and columns, with the `hidden` cells, by position in `rows`, emptied."""
    position_of = {name: at for at, name in enumerate(table.names)}
    columns = []
    for name in names:
        column = table.store.column(position_of[name]).take(rows)
        if hidden and len(hidden.get(name, ())):
            column = Column(column.cells.clone().scatter(hidden[name], None), column.types)
        columns.append(column)
    labels = {at: table.labels[position_of[name]] for at, name in enumerate(names) if position_of[name] in table.labels}
    store = ColumnStore(tuple(columns))
    return Table(
        tuple(names), len(rows), table.source, store, (), table.style, labels=labels, date_order=table.date_order
    )


class Trial:
    """Every model meets the same rows and the same hidden cells. Without `hide`, it only has to solve."""

    def __init__(self, findings: Findings, clock: Clock, hide: bool = True) -> None:
        self.findings, self.clock, generator = findings, clock, np.random.default_rng(0)
        self.rows = _sample(findings, generator)
        eligible = findings.row_totals.finest if findings.row_totals else findings.kept
        self.rounds: list[dict[str, Ints]] = []
        while not self.rounds or (len(self.rounds) < MOST_ROUNDS and 0 < self.hidden_count < ENOUGH_HIDDEN):
            hidden = {}
            for target in findings.targets if hide else ():
                known = np.flatnonzero((eligible & ~target.holes)[self.rows])
                if len(known) >= 10 and len(target.distinct) > 1:
                    hidden[target.name] = np.sort(generator.choice(known, round(HIDDEN_SHARE * len(known)), False))
            self.rounds.append(hidden)
        names = [name for name, repeats in Counter(findings.table.names).items() if repeats == 1]
        self.tables = [part_of(findings.table, names, self.rows, hidden) for hidden in self.rounds]

    @property
    def hidden_count(self) -> int:
        return sum(len(cells) for hidden in self.rounds for cells in hidden.values())

    def score(self, text: str) -> Score:
        """Raises what `solve` raises."""
        losses: dict[str, list[np.ndarray]] = {}
        warnings, clock = set[str](), CpuClock(self.clock.limit, self.clock.started)
        # Hiding a cell in a row that breaks a rule can leave that row with no solution.
        on_conflict = "skip" if any(identity.rule.doubtful for identity in self.findings.identities) else "stop"
        for table, hidden in zip(self.tables, self.rounds, strict=True):
            result = fit(text, table, clock, on_conflict)
            warnings |= {warning.code for warning in result.warnings}
            fills = result.cell_table.by_column(result.source.variables)
            for name, cells in hidden.items():
                profile, filled = self.findings.profiles[name], np.full(len(self.rows), np.nan)
                if profile.kind == "category":
                    codes, levels = result.table.categories(name, result.model.missing_codes)
                    position_of = {level: at for at, level in enumerate(profile.levels)}
                    filled = np.array([*(position_of.get(level, np.nan) for level in levels), np.nan])[codes]
                elif name in fills:
                    filled[fills[name][0]] = fills[name][1]
                losses.setdefault(name, []).append(self._losses(profile, cells, filled[cells]))
        if self.hidden_count < FEWEST_SCORED:
            return Score(np.nan, np.nan, frozenset(warnings))
        errors = []
        for name, rounds in losses.items():
            means = np.hstack(rounds).mean(axis=1)
            errors.append(means if self.findings.profiles[name].kind == "category" else np.sqrt(means))
        error, baseline = np.mean(errors, axis=0)
        return Score(float(error), float(baseline), frozenset(warnings))

    def _losses(self, profile: Profile, cells: Ints, filled: np.ndarray) -> np.ndarray:
        """(2, cells): the model's losses and the baseline's. A cell that stayed empty counts as the baseline's."""
        values = profile.values[self.rows]
        truth, others = values[cells], np.delete(values, cells)
        others = others[~np.isnan(others)]
        plain = np.bincount(others.astype(int)).argmax() if profile.kind == "category" else others.mean()
        guesses = np.array([np.where(np.isnan(filled), plain, filled), np.full(len(cells), plain)])
        return guesses != truth if profile.kind == "category" else ((guesses - truth) / profile.known.std()) ** 2


def _sample(findings: Findings, generator: np.random.Generator) -> Ints:
    """Rows in the table's order. Totals keep their parts, and series their neighbours."""
    rows, panel, totals = findings.table.n_rows, findings.long_panel, findings.row_totals
    size = int(np.clip(SAMPLE_CELLS // max(len(findings.targets), 1), FEWEST_ROWS, MOST_ROWS))
    if rows <= 1.25 * size:
        return np.arange(rows)
    if panel and not panel.units:
        return np.sort(panel.order[-2 * size :])
    if totals:
        groups = groups_of([profile for profile in totals.key if profile not in totals.over], rows)
        known = np.bincount(groups, totals.finest & ~findings.profiles[totals.names[0]].holes)
        sizes = np.bincount(groups)
        order = np.lexsort((sizes, known < FEWEST_KNOWN))
        return np.flatnonzero(np.isin(groups, order[: np.searchsorted(np.cumsum(sizes[order]), size) + 1]))
    groups = panel.unit_of if panel else np.arange(rows)
    order = generator.permutation(groups.max() + 1)
    taken = max(int(np.searchsorted(np.cumsum(np.bincount(groups)[order]), size)) + 1, FEWEST_UNITS)
    chosen = np.isin(groups, order[:taken])
    if panel and chosen.sum() > 1.25 * size:  # long series give their latest stretch
        periods = groups_of(panel.time, rows)
        chosen &= periods >= np.unique(periods[chosen])[-MOST_TIMES:][0]
    for target in (target for target in findings.targets if target.name not in findings.pooled):
        if (lacking := FEWEST_KNOWN - (chosen & ~target.holes).sum()) > 0:
            further = np.flatnonzero(~chosen & ~target.holes)
            further = further[np.argsort(order[groups[further]], kind="stable")][:lacking]
            chosen |= np.isin(groups, groups[further])
    return np.flatnonzero(chosen)
