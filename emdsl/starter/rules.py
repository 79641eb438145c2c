"""The bounds and row identities that observed values obey, as lines of a model."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from itertools import combinations

import numpy as np

from emdsl.numerics.arrays import Floats
from emdsl.syntax import quote_name

SENTINELS = (-9.0, -99.0, -999.0, -9999.0, 999.0, 9999.0, 99999.0)
SPARE_ROWS = 3
MOST_COLUMNS = 60


def suggested_rules(numbers: Mapping[str, Floats]) -> list[str]:
    known = {name: values[~np.isnan(values)] for name, values in numbers.items()}
    incomplete = {quote_name(name): own for name, own in known.items() if len(own) < len(numbers[name])}
    shares = [name for name, own in incomplete.items() if own.min() >= 0 and own.max() <= 1]
    positive = [name for name, own in incomplete.items() if own.min() >= 0 and name not in shares]
    whole = [name for name, own in incomplete.items() if (own == np.round(own)).all()]
    rules = [
        form.format(", ".join(names))
        for form, names in (("{} >= 0", positive), ("0 <= {} <= 1", shares), ("integer {}", whole))
        if names
    ]
    codes = {code for own in known.values() for code in SENTINELS if _stands_apart(own, code)}
    return [
        *rules,
        *_identities(numbers),
        *(f"missing {code:g}  # this looks like a code, not a value" for code in sorted(codes)),
    ]


def _stands_apart(values: Floats, code: float) -> bool:
    others = values[values != code]
    return 0 < len(others) < len(values) and (others.min() >= 0 if code < 0 else others.max() < code / 2)


def _identities(numbers: Mapping[str, Floats]) -> list[str]:
    """Among all columns, then without those that miss the most, while that leaves more complete rows to judge by."""
    names, found = sorted(numbers, key=lambda name: np.isnan(numbers[name]).sum()), dict[str, None]()
    while len(names) > 1:
        found |= dict.fromkeys(_exact_fits({name: values for name, values in numbers.items() if name in names}))
        complete = ~np.any([np.isnan(numbers[name]) for name in names], axis=0)
        if complete.all() or complete.sum() >= len(names) + 1 + SPARE_ROWS:
            break
        names.pop()
    return list(found | dict.fromkeys(_sums_of_two(numbers)))


def _sums_of_two(numbers: Mapping[str, Floats]) -> Iterator[str]:
    """The commonest identity, which shows in any row that has its three columns."""
    names, table = list(numbers)[:MOST_COLUMNS], np.column_stack(list(numbers.values())[:MOST_COLUMNS])
    for one, other in combinations(range(len(names)), 2):
        first = table[:200]
        close = (
            np.isclose((first[:, one] + first[:, other])[:, None], first, rtol=1e-9, atol=0)
            & (first[:, one] * first[:, other] != 0)[:, None]
        )
        for total in np.flatnonzero(close.sum(axis=0) >= SPARE_ROWS).tolist():
            if _holds(table[:, [one, other, total]], np.array([1.0, 1.0, -1.0])):
                yield _spelled({names[one]: 1.0, names[other]: 1.0, names[total]: -1.0}, 0.0)


def _holds(columns: Floats, weights: Floats) -> bool:
    return not (np.abs(columns @ weights) > 1e-9 * np.abs(columns) @ np.abs(weights)).any()


def _exact_fits(numbers: Mapping[str, Floats]) -> Iterator[str]:
    """Find each on the complete rows, round its weights, and keep it if every row that shows it agrees."""
    names, table = list(numbers), np.column_stack([np.ones(len(next(iter(numbers.values())))), *numbers.values()])
    complete = np.unique(table[~np.isnan(table).any(axis=1)][:2_000], axis=0)
    sizes = np.maximum(np.abs(complete).max(axis=0, initial=0.0), 1e-300)
    basis = [0]
    for column in range(1, table.shape[1]):
        if len(complete) < len(basis) + SPARE_ROWS:
            return
        found = np.linalg.lstsq(complete[:, basis] / sizes[basis], complete[:, column] / sizes[column], rcond=1e-10)[0]
        weights = np.zeros(table.shape[1])
        weights[basis] = [
            -float(f"{weight:.7g}") for weight in found * (np.abs(found) > 1e-9) * sizes[column] / sizes[basis]
        ]
        weights[column] = 1.0
        used = np.flatnonzero(weights)
        if not _holds(table[:, used], weights[used]):
            basis.append(column)
        elif np.count_nonzero(used) > 1:
            yield _spelled(dict(zip(names, weights[1:], strict=True)), -weights[0])


def _spelled(weights: Mapping[str, float], total: float) -> str:
    """The side with more names goes on the left."""
    sides: list[list[str]] = [[], []]
    for name, weight in weights.items():
        if weight:
            sides[int(weight < 0)].append(("" if abs(weight) == 1 else f"{abs(weight):.7g} * ") + quote_name(name))
    if len(sides[1]) > len(sides[0]):
        sides, total = sides[::-1], -total
    if not sides[1]:
        return f"{' + '.join(sides[0])} = {total + 0.0:.7g}"
    return f"{' + '.join(sides[0])} = {' + '.join(sides[1])}" + (
        f" {'-' if total < 0 else '+'} {abs(total):.7g}" if total else ""
    )
