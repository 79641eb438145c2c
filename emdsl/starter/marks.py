"""What stands in a column of numbers in place of a value: texts such as `(D)` and `n.d.`, and codes such as -999."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from emdsl.errors import DataError
from emdsl.notices import count, listing
from emdsl.numerics.arrays import Floats, Ints
from emdsl.starter.lines import Rule, literal, named, quoted
from emdsl.syntax import quote_name
from emdsl.tables import Table

MOST_MARKS = 4  # in one column
NO_ANSWER = re.compile(
    r"(?i)\?+|n\.? ?a\.?|missing|suppressed|withheld|confidential|unknown|unk|no (data|answer|response)|refus(ed|al)"
    r"|not (available|reported|recorded|stated|measured|known|ascertained)|do(n'?t| not) know|dk|#[a-z/0]+[!?]"
)
_SYMBOL = re.compile(r"[(\[][A-Za-z]{1,2}[)\]]|[A-Za-z]|[*#x_/]{1,3}|(?i:n[./]?[rsp]\.?)")
_DASH = re.compile(r"[-–—]{1,3}")
_ZERO = re.compile(r"(?i)nil|none|zero")
_UNDETECTED = re.compile(r"(?i)n[./]? ?d\.?|b\.?d\.?l?\.?|bl[oq]q?|<\s*(lo[dqr]|m?dl|rl)|tr\.?|trace|not detected")
_NINES = re.compile(r"-?9*[789]|-?(77+|88+)|-1|-?9+\.9+")


@dataclass
class Marks:
    """The texts among a table's numbers, and how the model is to read them."""

    missing: list[str] = field(default_factory=list)
    codes: dict[str, tuple[float, float, bool]] = field(default_factory=dict)  # as `Table.with_codes` takes them
    columns: dict[str, list[str]] = field(default_factory=dict)  # the marks in each column that has any
    rules: list[Rule] = field(default_factory=list)


def read_marks(table: Table, names: Sequence[str]) -> Marks:
    marks, numbers = Marks(), dict[str, dict[str, Floats]]()
    for name in names:
        if table.kind(name) != "text":
            continue
        levels = table.categories(name)[1]
        words = [level for level in levels if not re.search(r"[1-9]|^0", level)]
        if (values := _numbers_beside(table, name, words, len(levels))) is not None:
            marks.columns[name] = words
            for word in words:
                numbers.setdefault(word, {})[name] = values[~np.isnan(values)]
        elif "?" in words:
            numbers.setdefault("?", {})[name] = np.empty(0)
    for word, columns in numbers.items():
        cells = count(sum(int(table.rows_with(name, word).sum()) for name in columns), "cell")
        _interpret(marks, word, columns, f"{quoted(word)}, in {cells} of {named(columns)},")
    return marks


def _numbers_beside(table: Table, name: str, words: Sequence[str], level_count: int) -> Floats | None:
    """The column's numbers, if all else in it is marks. A letter among a few numbers is a category's level."""
    telling = [any(kind.fullmatch(word) for kind in (NO_ANSWER, _DASH, _ZERO, _UNDETECTED)) for word in words]
    if not 0 < len(words) <= MOST_MARKS or level_count < len(words) + 2:
        return None
    if not all(tells or _SYMBOL.fullmatch(word) for word, tells in zip(words, telling, strict=True)):
        return None
    if not all(telling) and level_count < 4 * len(words):
        return None
    counts = np.bincount(table.categories(name)[0] + 1)[1:]
    if not all(telling) and counts.min() >= max(3, counts.max() / 2):  # codes, each of which has its rows
        return None
    try:
        return table.limits(name, words).values
    except DataError:
        return None


def _interpret(marks: Marks, word: str, columns: Mapping[str, Floats], place: str) -> None:
    """A reading that could be wrong is marked as doubtful, and its comment gives the other one."""
    text, seen = quoted(word), [values for values in columns.values() if len(values)]
    positive = bool(seen) and all(values.min() > 0 for values in seen)
    if _ZERO.fullmatch(word) or (_DASH.fullmatch(word) and positive and _reach_zero(seen)):
        marks.codes[word] = (0.0, 0.0, False)
        why = "" if _ZERO.fullmatch(word) else ", since 0 is never written and small values are"
        evidence = f"{place} is read as 0{why}. Those cells stay as they are. To fill them, write `missing {text}`."
        marks.rules.append(Rule(f"code {text} = 0", evidence, doubtful=True))
    elif _UNDETECTED.fullmatch(word) and positive and _reach_zero(seen):
        limit = max(float(values.min()) for values in seen)
        marks.codes[word] = (-np.inf, limit, True)
        whose = "the least value seen" if len(seen) == 1 else "the greatest of those columns' least values"
        evidence = (
            f"{place} is read as below detection, with {whose}, {literal(limit)}, as the limit. "
            f"Give the true limit, or write `missing {text}` if it means no data."
        )
        marks.rules.append(
            Rule(f'code {text} = "<{np.format_float_positional(limit, trim="-")}"', evidence, True, True)
        )
    else:
        marks.missing.append(word)
        evidence = f"{place} is read as missing, and those cells are filled."
        if doubtful := not NO_ANSWER.fullmatch(word):
            evidence += f' If it means zero or a small amount, write `code {text} = 0` or `code {text} = "<LIMIT"`.'
        marks.rules.append(Rule(f"missing {text}", evidence, doubtful=doubtful))


def _reach_zero(columns: Sequence[Floats]) -> bool:
    """Whether most columns have values so small that zero would not be out of place."""
    return bool(np.mean([values.min() <= 0.25 * np.median(values) or values.min() == 1 for values in columns]) >= 0.5)


def numeric_codes(
    name: str, distinct: Floats, counts: Ints, labels: Mapping[str, str]
) -> tuple[list[float], Rule | None]:
    """The numbers that clearly stand for no value, and the statement for them or for those that only may.

    `distinct` holds the column's values in ascending order, `counts` how often each occurs, and `labels` their labels.
    """
    labelled = {level: label for level, label in labels.items() if NO_ANSWER.fullmatch(label.strip())}
    if codes := [float(value) for value in distinct if literal(value) in labelled]:
        meanings = listing(f"{literal(code)} as {quoted(labelled[literal(code)])}" for code in codes)
        return codes, Rule(_hiding(name, codes), f"The file labels {meanings}.")
    ends = np.unique(np.r_[distinct[:3], distinct[-3:]])
    suspects = [float(value) for value in ends if _NINES.fullmatch(literal(value))]
    low = [value for value in suspects if value < 0]
    high = [value for value in suspects if value > 0]
    while high and (others := distinct[~np.isin(distinct, high)]).size and high[0] < 1.25 * others[-1]:
        high.pop(0)
    others = distinct[~np.isin(distinct, low + high)]
    if len(others) < 2 or others[-1] <= 0:
        return [], None
    spread, usual = others[-1] - others[0], counts[np.isin(distinct, others)]
    low = [value for value in low if value < others[0] - spread or (others[0] >= 0 and len(others) > 3)]
    if not (codes := low + high):
        return [], None
    cells = int(counts[np.isin(distinct, codes)].sum())
    gaps = [(others[0] - code if code < 0 else code - others[-1]) / spread for code in codes]
    clear = usual.sum() >= 10 and all(
        abs(code) >= 77 and (gap > (1 if cells > 1 else 5) or (code < 0 <= others[0] and cells > 2))
        for code, gap in zip(codes, gaps, strict=True)
    )
    if not clear and cells < 3:
        return [], None
    evidence = (
        f"{quote_name(name)} is {' or '.join(map(literal, codes))} in {count(cells, 'row')}, and otherwise from "
        f"{others[0]:.6g} to {others[-1]:.6g}. "
    )
    evidence += "That is read as a code, and those cells are filled." if clear else "It may be a code for no value."
    return codes if clear else [], Rule(_hiding(name, codes), evidence, active=clear, doubtful=True)


def _hiding(name: str, codes: Sequence[float]) -> str:
    test = f"== {literal(codes[0])}" if len(codes) == 1 else f"in ({', '.join(map(literal, codes))})"
    return f"missing {quote_name(name)} where {quote_name(name)} {test}"
