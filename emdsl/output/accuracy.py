"""The report's test on hidden cells: `validate` for the one fitted model, in as many rounds as time allows."""

from __future__ import annotations

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from emdsl.errors import EmdslError, TimeLimitError, UsageError
from emdsl.numerics.arrays import Mask
from emdsl.parallel import for_workers
from emdsl.settings import Clock

if TYPE_CHECKING:
    from emdsl.commands.validate import Validation
    from emdsl.compile.data import Data
    from emdsl.output.result import Result

HIDE = 0.1
MOST_ROUNDS = 10
ENOUGH_CELLS = 200  # in the middle column; its average miss is then known to about 5%
FURTHER_ROUNDS_SECONDS = 15.0  # a further round starts only if it should end by then
MOST_SECONDS = 90.0
NO_CELLS = "no filled column that the model predicts has known cells to hide"
MODEL, MEAN, LINE = "model", "column mean", "straight line"


@dataclass(frozen=True)
class ColumnScore:
    """Over one column's hidden cells. Errors are mean absolute ones in its units, or for levels the share wrong."""

    cells: int
    has_levels: bool
    errors: Mapping[str, float]  # by MODEL, MEAN (for levels, the commonest one) and, in a series, LINE
    spread: float  # the column's standard deviation; 1 for levels
    coverage: float | None


@dataclass(frozen=True)
class Accuracy:
    """Either `columns`, by the model's names for them, or the reason that there are none."""

    columns: Mapping[str, ColumnScore]
    rounds: int = 0
    failed_rounds: int = 0
    deduced: int = 0  # hidden cells that the rules gave away or left empty, which are not scored
    why_not: str = ""

    def pooled(self, has_levels: bool) -> ColumnScore | None:
        """Of all columns of numbers, each in its standard deviations, or of all columns of levels."""
        scores = [score for score in self.columns.values() if score.has_levels == has_levels]
        if not scores:
            return None
        cells = [score.cells for score in scores]
        errors = {
            approach: float(np.average([score.errors[approach] / score.spread for score in scores], weights=cells))
            for approach in scores[0].errors
        }
        return ColumnScore(sum(cells), has_levels, errors, 1.0, _mean([score.coverage for score in scores], cells))


def censored_cells(result: Result) -> Mask:
    """(cells,): the filled ones for which the table gave a range."""
    cells = result.cell_table
    censored = np.zeros(len(cells), dtype=bool)
    for at, name in enumerate(result.source.variables):
        if (limits := result.source.limits(name)) is not None:
            censored |= (cells.variable == at) & limits.censored[cells.row]
    return censored & ~cells.has("skipped")


def measure_accuracy(result: Result) -> Accuracy:
    if not result.cell_count:
        return Accuracy({}, why_not="nothing was filled")
    cells = result.cell_table
    # A hidden cell comes with no range, so its error says nothing about a censored one's.
    tested = np.unique(cells.variable[~cells.has("skipped") & ~censored_cells(result)])
    if not len(tested):
        return Accuracy({}, why_not="every filled cell was given as a range, and no known cell is like that")
    if result.fit_seconds is None:
        reason = "these rows were filled from a saved fit. The report on the table that was fitted has that fit's test"
        return Accuracy({}, why_not=reason)
    limit = result.settings.clock.limit
    seconds = MOST_SECONDS if limit is None else min(MOST_SECONDS, limit - result.fit_seconds)
    too_slow = (
        f"a test takes longer than the {max(seconds, 0):.0f} s allowed for it. `emdsl validate` has no such limit"
    )
    # The test's fits take no bootstrap or posterior draws, so a slow fit with those says little about them.
    if seconds <= (result.fit_seconds if result.settings.se == "hessian" else 0):
        return Accuracy({}, why_not=too_slow)
    try:
        rounds = _run_rounds(result, seconds)
    except TimeLimitError:
        return Accuracy({}, why_not=too_slow)
    except UsageError:
        return Accuracy({}, why_not=NO_CELLS)
    except (EmdslError, np.linalg.LinAlgError):  # the filled table is still worth its report
        rounds = []
    solved = [validation for validation in rounds if not validation.records[0]["failed"]]
    if not solved:
        return Accuracy({}, why_not="the model could not be fitted with cells hidden. `emdsl validate` says why")
    columns = _column_scores(result.source, [result.source.variables[at] for at in tested], solved)
    deduced = sum(validation.deduced for validation in solved)
    why_not = "the rules fix every known cell that was hidden, so that nothing was estimated" if deduced else NO_CELLS
    why_not = "" if columns else why_not
    return Accuracy(columns, len(solved), len(rounds) - len(solved), deduced, why_not)


def _run_rounds(result: Result, seconds: float) -> list[Validation]:
    from emdsl.commands.validate import score_on_hidden_cells

    settings = replace(
        for_workers(result.settings), se="hessian", replicates=None, trace=False, ranges=False, clock=Clock(seconds)
    )
    # Hiding a cell of a row that breaks a rule can make a conflict, which should not cost the whole round.
    settings = replace(settings, on_conflict="skip")
    started, rounds = time.perf_counter(), []
    for index in range(MOST_ROUNDS):
        try:
            rounds.append(
                score_on_hidden_cells({MODEL: result.source}, HIDE, 1, replace(settings, seed=settings.seed + index))
            )
        except TimeLimitError:
            if not rounds:
                raise
            break
        cells = np.sum([[score["cells"] for score in done.records[0]["columns"].values()] for done in rounds], axis=0)
        next_ends = (time.perf_counter() - started) * (index + 2) / (index + 1)
        if np.median(cells) >= ENOUGH_CELLS or next_ends > FURTHER_ROUNDS_SECONDS:
            break
    return rounds


def _column_scores(source: Data, names: Sequence[str], rounds: Sequence[Validation]) -> dict[str, ColumnScore]:
    scores = {}
    for name in names:
        column = source.table.resolve(name) or name
        by_approach: dict[str, list[dict[str, Any]]] = {}
        for record in (record for validation in rounds for record in validation.records):
            if column in record["columns"] and record["columns"][column]["cells"]:
                by_approach.setdefault(record["model"], []).append(record["columns"][column])
        if not by_approach:
            continue
        has_levels = "misclassified" in by_approach[MODEL][0]
        spread = 1.0 if has_levels else float(np.nanstd(source.numbers(name), ddof=1)) or 1.0
        cells = [record["cells"] for record in by_approach[MODEL]]
        key = "misclassified" if has_levels else "mae"
        errors = {
            approach: spread * float(np.average([record[key] for record in records], weights=cells))
            for approach, records in by_approach.items()
            if not (has_levels and approach == LINE)
        }
        coverage = None if has_levels else _mean([record["coverage"] for record in by_approach[MODEL]], cells)
        scores[name] = ColumnScore(sum(cells), has_levels, errors, spread, coverage)
    return scores


def _mean(values: Sequence[float | None], weights: Sequence[int]) -> float | None:
    known = [(value, weight) for value, weight in zip(values, weights, strict=True) if value is not None]
    return sum(value * weight for value, weight in known) / sum(weight for _, weight in known) if known else None
