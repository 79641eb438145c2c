"""Questions that do not apply: columns that are empty whenever another column has some value."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from emdsl.numerics.arrays import Mask
from emdsl.starter.columns import Profile
from emdsl.starter.lines import Rule, Speller, named
from emdsl.syntax import quote_name

MOST_ANSWERS = 6  # of a filter question
MOST_FILTERS = 200
FEWEST_ROWS = 8
CHANCE = 1e-6  # that so many rows would all be empty if the filter had nothing to do with it
CLEAR_SHARE = 0.7  # of the other rows have an answer


@dataclass(frozen=True)
class Skip:
    rule: Rule
    names: tuple[str, ...]
    question: str
    rows: Mask


def find_skips(targets: Sequence[Profile], others: Sequence[Profile], speller: Speller) -> list[Skip]:
    """For each target, the filter that accounts for most of its holes."""
    filters = [(profile, answers) for profile in others if (answers := _answers(profile)) is not None][:MOST_FILTERS]
    followers: dict[tuple[Profile, tuple[int, ...], bool], list[Profile]] = {}
    for target in targets:
        if target.hole_count < FEWEST_ROWS or target.censored is not None:
            continue
        best: tuple[int, Profile, tuple[int, ...], bool] | None = None
        for question, answers in filters:
            rows = np.bincount(answers + 1, minlength=MOST_ANSWERS + 1)[1:]
            empty = np.bincount(answers[target.holes] + 1, minlength=MOST_ANSWERS + 1)[1:]
            skipping = (rows == empty) & (rows >= FEWEST_ROWS / 2)
            if len(question.distinct) > MOST_ANSWERS:
                skipping[1:] = False
            skipped, asked = int(rows[skipping].sum()), int(rows[~skipping].sum())
            if skipped < max(FEWEST_ROWS, target.hole_count / 3) or not asked:
                continue
            if (empty.sum() / rows.sum()) ** skipped < CHANCE and (best is None or skipped > best[0]):
                clear = bool(empty[~skipping].sum() <= (1 - CLEAR_SHARE) * asked)
                best = skipped, question, tuple(np.flatnonzero(skipping).tolist()), clear
        if best is not None:
            followers.setdefault(best[1:], []).append(target)
    return [_skip(*key, group, speller) for key, group in followers.items()]


def _answers(profile: Profile) -> np.ndarray | None:
    """(rows,): a code for each answer, and -1 for none. An amount has two answers, zero and more."""
    if profile.kind == "date" or profile.censored is not None or len(profile.distinct) < 2:
        return None
    if len(profile.distinct) <= MOST_ANSWERS:
        return profile.codes
    return np.minimum(profile.codes, 1) if profile.kind == "number" and profile.distinct[0] == 0 else None


def _skip(question: Profile, codes: tuple[int, ...], clear: bool, targets: list[Profile], speller: Speller) -> Skip:
    answers, names = [question.spelled(code) for code in codes], tuple(target.name for target in targets)
    test = f"== {answers[0]}" if len(answers) == 1 else f"in ({', '.join(answers)})"
    condition, rows = f"{quote_name(question.name)} {test}", np.isin(question.codes, codes)
    evidence = f"There is no value of {named(names)} in any of the {int(rows.sum()):,} rows where {condition}"
    if clear:
        evidence += ", so it is taken not to apply there, and stays empty. To fill those cells, remove the `skip` line."
    else:
        evidence += ". It may not apply there; but many other rows lack it too, so all are filled."
    return Skip(
        Rule(f"skip {speller.listed(names)} where {condition}", evidence, clear, True), names, question.name, rows
    )
