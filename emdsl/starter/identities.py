"""Relations that hold within each row: sums, other linear identities, and columns computed from another."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, permutations

import numpy as np

from emdsl.notices import count
from emdsl.numerics.arrays import Floats
from emdsl.starter.columns import Profile
from emdsl.starter.lines import Rule, joined
from emdsl.syntax import quote_name

SPARE_ROWS = 3
MOST_COLUMNS, MOST_ROWS = 60, 2_000
CLEAR_ROWS = 8  # with fewer, an identity is a guess
STORED_PRECISION = 2e-6  # statistical packages keep seven digits
LEAST_SHARE = 0.7  # of the rows, for an identity that some of them break
_FORMULAS: dict[str, Callable[[Floats], Floats]] = {"log({})": np.log, "log1p({})": np.log1p, "{}^2": np.square}


@dataclass(frozen=True)
class Identity:
    rule: Rule
    names: tuple[str, ...]
    computed: str | None = None  # the column that the rule gives from another, and that needs no equation


def find_identities(profiles: Sequence[Profile]) -> list[Identity]:
    """Those that involve an incomplete column. Among many columns, the incomplete ones are searched first."""
    usable = [profile for profile in profiles if profile.censored is None and len(profile.distinct) > 1]
    searched = set(sorted(usable, key=lambda profile: not profile.hole_count)[:MOST_COLUMNS])
    numbers = {profile.name: profile.values for profile in usable if profile in searched}
    if len(numbers) < 2:
        return []
    names, table = list(numbers), np.column_stack([*numbers.values(), np.ones(len(usable[0].values))])
    sample = table[:: max(len(table) // MOST_ROWS, 1)]
    identities, accepted = list(_computed(numbers)), np.empty((0, table.shape[1]))
    for weights in [*_sums_of_two(sample[:, :-1]), *_exact_fits(sample)]:
        used = np.flatnonzero(weights)
        if np.linalg.matrix_rank(np.vstack([accepted, weights / np.abs(weights).max()])) == len(accepted):
            continue
        shown, obeyed = _agreement(table[:, used], weights[used])
        if obeyed >= LEAST_SHARE * shown and np.isnan(table[:, used]).any():
            accepted = np.vstack([accepted, weights / np.abs(weights).max()])
            text = _spelled(dict(zip(names, weights[:-1], strict=True)), -weights[-1])
            misses = np.abs(table[:, used] @ weights[used])
            if (
                obeyed < shown
                and not (misses > STORED_PRECISION * np.abs(table[:, used]) @ np.abs(weights[used])).any()
            ):
                text, obeyed = f"{text} within {2 * np.nanmax(misses):.1g}", shown
            identities.append(Identity(_rule(text, shown, obeyed), tuple(names[at] for at in used if at < len(names))))
    return identities


def _rule(text: str, shown: int, obeyed: int) -> Rule:
    if obeyed < CLEAR_ROWS:
        return Rule(
            text, f"This holds in {obeyed} of the {count(shown, 'row')} that show it: too few to be sure.", False
        )
    if obeyed == shown:
        return Rule(text, f"This holds in all {shown:,} rows that show it.")
    evidence = f"`{' '.join(text.replace('`', '').split())}` holds in {obeyed:,} of the {shown:,} rows that show it."
    return Rule(text, f"{evidence} The others may hold errors, which --on-conflict repair replaces.", doubtful=True)


def _agreement(columns: Floats, weights: Floats) -> tuple[int, int]:
    """How many rows hold all the columns, and in how many their weighted sum is zero."""
    misses = np.abs(columns @ weights)
    return int((~np.isnan(misses)).sum()), int((misses <= 1e-9 * np.abs(columns) @ np.abs(weights)).sum())


def _sums_of_two(table: Floats) -> Iterator[Floats]:
    """The commonest identity, which shows in any row that has its three columns. Yields weights, and a last of 0."""
    first = table[:: max(len(table) // 200, 1)]
    for one, other in combinations(range(table.shape[1]), 2):
        telling = first[np.abs(first[:, one] * first[:, other]) > 0]
        sums = (telling[:, one] + telling[:, other])[:, None]
        matches = (np.abs(sums - telling) <= 1e-9 * np.abs(telling)).sum(axis=0)
        shown = (~np.isnan(telling)).sum(axis=0)
        for total in np.flatnonzero((matches >= SPARE_ROWS) & (matches >= LEAST_SHARE * shown)).tolist():
            if len(np.unique(sums)) >= SPARE_ROWS:
                weights = np.zeros(table.shape[1] + 1)
                weights[[one, other, total]] = 1.0, 1.0, -1.0
                yield weights


def _exact_fits(table: Floats) -> Iterator[Floats]:
    """Regress each column on those before it, the fullest first, and round the weights. The last column is ones."""
    holes = np.isnan(table)
    basis = [table.shape[1] - 1]
    for column in np.argsort(holes[:, :-1].sum(axis=0), kind="stable").tolist():
        while len(rows := np.flatnonzero(~holes[:, [*basis, column]].any(axis=1))) < len(basis) + SPARE_ROWS:
            if len(basis) == 1:
                break
            basis.pop(1)  # too few complete rows are left: a column's partners tend to be its neighbours
        complete = np.unique(table[rows[:400]][:, [*basis, column]], axis=0)
        if len(complete) >= len(basis) + SPARE_ROWS:
            sizes = np.maximum(np.abs(complete).max(axis=0), 1e-300)
            slopes = np.linalg.lstsq(complete[:, :-1] / sizes[:-1], complete[:, -1] / sizes[-1], rcond=1e-10)[0]
            weights = np.zeros(table.shape[1])
            weights[basis] = [
                -float(f"{slope:.7g}") for slope in slopes * (abs(slopes) > 1e-9) * sizes[-1] / sizes[:-1]
            ]
            weights[column] = 1.0
            used = np.flatnonzero(weights)
            shown, obeyed = _agreement(table[:, used], weights[used])
            if shown == obeyed and weights[:-1].nonzero()[0].size > 1:
                yield weights
                continue
        basis.append(column)


def _computed(numbers: Mapping[str, Floats]) -> Iterator[Identity]:
    """Columns that are the log or the square of another, to the seven digits that statistical packages store."""
    taken: set[str] = set()
    with np.errstate(all="ignore"):
        for form, formula in _FORMULAS.items():
            results = {name: formula(values) for name, values in numbers.items()}
            for source, name in permutations(numbers, 2):
                expected, values = results[source], numbers[name]
                if (np.abs(expected[:50] - values[:50]) > 1e-5 * (1 + np.abs(values[:50]))).any():
                    continue
                shown = ~np.isnan(values + numbers[source])
                if shown.all() or {source, name} & taken or len(np.unique(values[shown])) < CLEAR_ROWS:
                    continue
                if not np.isfinite(expected[~np.isnan(numbers[source])]).all():
                    continue  # a zero has no log, so the rule cannot hold in its row
                if np.allclose(expected[shown], values[shown], rtol=STORED_PRECISION, atol=STORED_PRECISION):
                    taken.add(name)
                    text = f"{quote_name(name)} = {form.format(quote_name(source))}"
                    if not np.allclose(expected[shown], values[shown], rtol=1e-10, atol=1e-12):
                        text += f" within {2 * np.abs(expected - values)[shown].max():.1g}"
                    yield Identity(_rule(text, int(shown.sum()), int(shown.sum())), (name, source), name)


def _spelled(weights: Mapping[str, float], total: float) -> str:
    """The side with more names goes on the left."""
    sides: list[list[str]] = [[], []]
    least = min(abs(weight) for weight in weights.values() if weight)
    if all(float(f"{weight / least:.6g}").is_integer() for weight in weights.values()):
        weights, total = {name: round(weight / least) for name, weight in weights.items()}, total / least
    for name, weight in weights.items():
        if weight:
            sides[int(weight < 0)].append(("" if abs(weight) == 1 else f"{abs(weight):.7g} * ") + quote_name(name))
    if len(sides[1]) > len(sides[0]):
        sides, total = sides[::-1], -total
    left, right = (joined(side, " +") for side in sides)
    if not right:
        return f"{left} = {total + 0.0:.7g}"
    return f"{left} = {right}" + (f" {'-' if total < 0 else '+'} {abs(total):.7g}" if total else "")
