"""The report's first screen, in plain words: what was filled, what was left, how accurately, and what to distrust.

Backticks mark a name or a command, which the page sets as code.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np

from emdsl.compile.coding import dates_of, levels_of, reading_of
from emdsl.compile.names import column_names
from emdsl.notices import count, listing
from emdsl.numerics.arrays import Ints
from emdsl.output.accuracy import HIDE, LINE, MEAN, MODEL, Accuracy, ColumnScore, censored_cells
from emdsl.output.layout import figure
from emdsl.output.ranges import NARROW
from emdsl.output.summary import NOTABLE_SKEW

if TYPE_CHECKING:
    from emdsl.output.result import Result

MOST_NAMES = 4
FEWEST_TO_JUDGE = 20  # hidden cells
LEAST_GAIN = 0.05  # a smaller share of the baseline's error saved is called no better
MOSTLY_FILLED = 0.4  # of a column's cells
# A warning that is not here is shown in its own words.
PLAIN_WARNINGS = {
    "observed_violation": "Some values that were already in the table break a rule",
    "not_unique": "Some fills are arbitrary: other values would fit equally well",
    "multiple_optima": "Another, different set of fills also fits the data",
    "differs_from_em": "A sounder method, `method em`, gives quite different fills",
    "not_compared": "The fills may be biased, since the columns that predict them have holes too",
    "negative_fills": "Some fills are negative, though no known value is",
    "constant_fills": "All of a column's estimates are one and the same number",
    "no_equation": "The model does not say how to predict some columns",
    "no_degrees_of_freedom": "There are too few known values to say how uncertain the fills are",
    "no_rows": "A line of the model applies to no row",
    "similar_levels": "Some categories may be one category, spelled in two ways",
    "regularised": "There are too few known values for a model this large, so it was restrained",
    "not_converged": "The fit stopped before it had settled",
    "outliers_ignored": "Some known values look like gross errors. They were kept, but not used to fill others",
    "never_together": "Some columns are never known in the same row, so the link between them is a guess",
    "wide_table": "There are many columns for so few rows, so the model was simplified",
    "shrunk": "Some category is too rare, or too easily predicted, to be estimated well",
    "approximate_se": "The intervals are approximate",
    "slow_mixing": "The simulation behind the intervals may not have settled",
    "censoring_ignored": "Cells known only to lie beyond a limit were not allowed for in the fit",
    "never_measured": "A column is known only to lie beyond a limit, so its fills are guesses",
    "totals_skipped": "The model's totals were not enforced on these rows",
    "approximate_ranges": "The least and greatest possible values may be too far apart",
    "repaired": "Some values that were already in the table were changed, and they may not be the wrong ones",
    "file": "Something had to be guessed in reading the file",
}
SAID_UNDER_LEFT = ("conflict_skipped", "empty_column")


def filled_counts(result: Result) -> dict[str, int]:
    """For each variable with a filled cell."""
    cells, names = result.cell_table, result.source.variables
    counts = np.bincount(cells.variable[~cells.has("skipped")], minlength=len(names))
    return {name: int(amount) for name, amount in zip(names, counts, strict=True) if amount}


def rows_in_use(result: Result) -> Ints:
    """The rows of the table that `keep` selects, ascending."""
    source = result.source
    return source.rows if source.model.keep is None else np.sort(np.concatenate([part.rows for part in source.split()]))


def what_was_filled(result: Result) -> Iterator[str]:
    cells, counts = result.cell_table, filled_counts(result)
    if not counts:
        yield "Nothing was filled."
        return
    rows = len(np.unique(cells.row[~cells.has("skipped")]))
    all_rows = count(len(rows_in_use(result)), "row")
    yield f"{count(result.cell_count, 'cell')} in {rows:,} of {all_rows}{_by_column(counts)}."
    if deduced := int(cells.has("deduced").sum()):
        rest = " The rest are estimates." if deduced < result.cell_count else ""
        yield f"{deduced:,} of them {_agree(deduced, 'follows', 'follow')} from the model's rules alone.{rest}"
    if amount := int(censored_cells(result).sum()):
        yield f"For {amount:,} of them the table gave a range, such as “below 5”, and the fill lies within it."
    if result.cell_ranges:
        yield _disclosure(result.cell_ranges.counts())
    if changed := len(result.repaired):
        yield f"{changed:,} had a value, which was replaced so that the rules can hold. No other known value changed."
    else:
        yield "No known value was changed."


def _disclosure(counts: Mapping[str, int]) -> str:
    classes = {
        "exact": "exactly",
        "narrow": f"to within {NARROW:.0%}",
        "wide": "only to a wider range",
        "unbounded": "to no closed range",
    }
    found = listing(f"{counts[name]:,} {words}" for name, words in classes.items() if counts[name])
    return f"With no estimate at all, the rules pin down {found}."


def what_was_left(result: Result) -> Iterator[str]:
    source, cells = result.source, result.cell_table
    in_use, filled = rows_in_use(result), filled_counts(result)
    not_applying = Counter(source.variables[at] for at in cells.variable[cells.has("skipped")])
    conflicting = Counter(record["variable"] for record in result.skipped)
    reasons: dict[str, dict[str, int]] = {
        "where the question does not apply": not_applying,
        "where the known values make the rules impossible to meet": conflicting,
    }
    reasons["in rows where the model has no use for them"] = {
        name: int(np.isnan(source.numbers(name)[in_use]).sum())
        - sum(tally.get(name, 0) for tally in (filled, not_applying, conflicting))
        for name in source.variables
    }
    named = {source.table.resolve(name) for name in column_names(result.model)}
    empty = {source.table.resolve(name) for name in reading_of(source).empty}
    for name, holes in result.unfilled.items():
        if len(in_use) < source.table.n_rows:
            holes = int((source.table.categories(name, result.model.missing_codes)[0][in_use] < 0).sum())
        if name in empty or holes == len(in_use):
            reason = "in columns with no known value to learn from"
        elif name in named:
            reason = "in columns that the model reads, but does not fill"
        else:
            reason = "in columns that are not in the model"
        reasons.setdefault(reason, {})[name] = holes
    sentences = [
        f"{count(sum(holes.values()), 'cell')} {reason}{_by_column(holes)}."
        for reason, holes in reasons.items()
        if any(holes.values())
    ]
    if left_out := source.table.n_rows - len(in_use):
        sentences.append(f"{count(left_out, 'row')} that the model's `keep` line leaves out, copied unchanged.")
    yield from sentences or ["Nothing: the table has no holes left."]


def how_accurate(result: Result, accuracy: Accuracy) -> Iterator[str]:
    if not accuracy.columns:
        yield f"Not measured: {accuracy.why_not}."
        return
    numbers, levels = accuracy.pooled(has_levels=False), accuracy.pooled(has_levels=True)
    tested = sum(score.cells for score in accuracy.columns.values())
    few = " That is too few to go by." if tested < FEWEST_TO_JUDGE else ""
    repeats = ", counting repeats" if accuracy.rounds > 1 else ""
    verb = _agree(tested, "was", "were")
    yield f"As a test, {count(tested, 'known cell')} {verb} hidden and filled again{repeats}.{few}"
    if numbers is not None:
        sentence = f"For numbers, the average miss was {_against(numbers, MEAN)} the column mean's"
        if LINE in numbers.errors:
            sentence += f", and {_against(numbers, LINE)} that of a straight line through the gap"
        filled = filled_counts(result)
        hidden = {name: score.cells for name, score in accuracy.columns.items() if not score.has_levels}
        name = max(hidden, key=lambda name: (hidden[name] >= FEWEST_TO_JUDGE, filled[name]))
        model, mean = (error_text(result, name, accuracy.columns[name], approach) for approach in (MODEL, MEAN))
        yield f"{sentence}. In `{name}` it was {model}, against the mean's {mean}."
    if levels is not None:
        model, commonest = (f"{1 - levels.errors[approach]:.0%}" for approach in (MODEL, MEAN))
        yield f"Categories were right {model} of the time, against {commonest} for each column's commonest one."
    if numbers is not None and numbers.coverage is not None:
        yield f"The {level_text(result)} intervals held the true number {numbers.coverage:.0%} of the time."


def what_to_distrust(result: Result, accuracy: Accuracy) -> Iterator[str]:
    yield from _warnings(result)
    yield from _failed_tests(result, accuracy)
    cells, source, filled = result.cell_table, result.source, filled_counts(result)
    known = {name: int(np.isfinite(source.numbers(name)).sum()) for name in filled}
    shares = {name: amount / (amount + known[name]) for name, amount in filled.items()}
    if mostly := sorted((name for name in shares if shares[name] >= MOSTLY_FILLED), key=lambda name: -shares[name]):
        columns = listing((f"{shares[name]:.0%} of `{name}`" for name in mostly), most=MOST_NAMES)
        yield f"Much of some columns is filled, not known: {columns}."
    if outside := Counter(source.variables[at] for at in cells.variable[cells.has("extrapolated")]):
        amount = sum(outside.values())
        verb = _agree(amount, "lies", "lie")
        yield f"{count(amount, 'fill')} {verb} outside the range of the known values{_by_column(outside)}."
    if doubtful := _doubtful_levels(result):
        yield f"In {count(doubtful, 'cell')} the category filled in is the likeliest, yet more likely wrong than right."
    if skewed := [name for name, ratio in result.mean_over_median.items() if ratio > 1 + NOTABLE_SKEW]:
        yield f"The fills of {_names(skewed)} are middle values, so sums of them will tend to be too low."


def accuracy_method(accuracy: Accuracy) -> str:
    text = (
        f"Up to {HIDE:.0%} of the known cells were hidden, in patterns like the table's own holes, and the model was "
        f"fitted again without them. The test had {count(accuracy.rounds, 'round')}."
    )
    if accuracy.failed_rounds:
        text += f" In {count(accuracy.failed_rounds, 'further round')} the model could not be fitted."
    if accuracy.deduced:
        text += f" Not counted: {count(accuracy.deduced, 'hidden cell')} that the rules settle."
    return text


def error_text(result: Result, name: str, score: ColumnScore, approach: str) -> str:
    error = score.errors[approach]
    if score.has_levels:
        return f"{error:.0%} wrong"
    dates = dates_of(result.source).get(name)
    return figure(float(f"{error:.3g}"), 3) + (f" {dates.unit}" if dates else "")


def level_text(result: Result) -> str:
    return f"{100 * result.settings.level:g}%"


def _against(score: ColumnScore, approach: str) -> str:
    error, baseline = score.errors[MODEL], score.errors[approach]
    if abs(error - baseline) <= 0.005 * baseline:
        return "the same as"
    if error < baseline:
        return f"{min(1 - error / baseline, 0.99):.0%} smaller than"
    return f"{error / baseline - 1:.0%} larger than" if error < 10 * baseline else "far larger than"


def _warnings(result: Result) -> Iterator[str]:
    messages: dict[str, list[str]] = {}
    for warning in result.warnings:
        if warning.code not in SAID_UNDER_LEFT:
            messages.setdefault(warning.code, []).append(warning.message)
    for code, texts in messages.items():
        if code in PLAIN_WARNINGS:
            cited = set(re.findall("`([^`]+)`", " ".join(texts)))
            columns = [name for name in result.source.variables if name in cited]
            yield PLAIN_WARNINGS[code] + (f" ({_names(columns)})." if columns else ".")
        else:
            more = f" ({len(texts) - 1:,} more like this)" if len(texts) > 1 else ""
            yield f"{texts[0][:1].upper()}{texts[0][1:]}{more}."


def _failed_tests(result: Result, accuracy: Accuracy) -> Iterator[str]:
    from scipy.special import bdtr

    level = result.settings.level
    judged = {name: score for name, score in accuracy.columns.items() if score.cells >= FEWEST_TO_JUDGE}
    for approach, has_levels, baseline in (
        (MEAN, False, "the column mean"),
        (MEAN, True, "the commonest category"),
        (LINE, False, "a straight line through the gap"),
    ):
        # A line is hard to beat, so only a clear loss to it is worth a word.
        factor, verdict = (1 + 4 * LEAST_GAIN, "worse") if approach == LINE else (1 - LEAST_GAIN, "hardly or no better")
        weak = [
            name
            for name, score in judged.items()
            if score.has_levels == has_levels and score.errors[MODEL] > factor * score.errors.get(approach, np.inf)
        ]
        if weak:
            yield f"In the test, the fills of {_names(weak)} were {verdict} than {baseline}."
    narrow = [
        name
        for name, score in judged.items()
        if score.coverage is not None
        and score.coverage < level - 0.05
        and bdtr(round(score.coverage * score.cells), score.cells, level) < 0.01 / len(judged)
    ]
    if narrow:
        yield f"In the test, the intervals of {_names(narrow)} were too narrow."
    cells = result.cell_table
    estimated = np.unique(cells.variable[~cells.has("deduced") & ~cells.has("skipped")])
    untested = [name for at in estimated if (name := result.source.variables[at]) not in accuracy.columns]
    if untested and accuracy.columns:
        yield f"The fills of {_names(untested)} could not be tested."


def _doubtful_levels(result: Result) -> int:
    """How many filled cells of unordered categories have no level with a probability of a half."""
    cells, source = result.cell_table, result.source
    filled, levels = cells.take(~cells.has("skipped")).by_column(source.variables), levels_of(source)
    return sum(
        int(((found.probabilities.max(axis=1) < 0.5) & np.isin(found.rows, filled[found.column][0])).sum())
        for found in result.level_probabilities
        if found.column in levels and not levels[found.column].ordered
    )


def _by_column(counts: Mapping[str, int]) -> str:
    """The end of a sentence about these cells."""
    names = sorted((name for name in counts if counts[name]), key=lambda name: -counts[name])
    if len(names) == 1:
        return f", {'all in' if counts[names[0]] > 1 else 'in'} `{names[0]}`"
    shown = names if len(names) <= MOST_NAMES + 1 else names[:MOST_NAMES]
    parts, rest = [f"{counts[name]:,} in `{name}`" for name in shown], names[len(shown) :]
    parts += [f"{sum(counts[name] for name in rest):,} in {len(rest):,} other columns"] if rest else []
    return f": {listing(parts)}"


def _names(names: Iterable[str]) -> str:
    return listing((f"`{name}`" for name in names), most=MOST_NAMES)


def _agree(amount: int, singular: str, plural: str) -> str:
    return singular if amount == 1 else plural
