"""Terms that hold a factor which is itself a variable, and so may be missing in any row."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np

from emdsl.compile.coding import levels_of
from emdsl.compile.data import Data
from emdsl.ir.system import Term
from emdsl.numerics.arrays import Ints
from emdsl.syntax import nodes


def by_level(data: Data, term: nodes.Term, rest: Term, contrasted: set[str], rows: Ints | None) -> Iterator[Term]:
    """One term for each combination of the levels of the term's hidden factors.

    `rest` is the term without them. Those in `contrasted` have a reference level: their first that these rows hold.
    """
    hidden = [atom.name for atom in term if is_hidden(data, atom)]
    choices, references = [], {}
    for name in hidden:
        levels, codes = levels_of(data)[name], data.categories(name)[0]
        codes = codes if rows is None else codes[rows]
        references[name] = codes[codes >= 0].min(initial=len(levels.names) - 1) if name in contrasted else -1
        choices.append(range(len(levels.names)))

    def named(names: tuple[str, ...], codes: dict[str, int]) -> tuple[str, ...]:
        found = []
        for parts in (iter(_split(name, term, hidden)) for name in names):
            labels = (
                f"{atom.name}[{levels_of(data)[atom.name].names[codes[atom.name]]}]"
                if atom.name in codes
                else next(parts)
                for atom in term
            )
            found.append(":".join(labels))
        return tuple(found)

    combinations = [dict(zip(hidden, codes, strict=True)) for codes in product(*choices)]
    kept = [
        combination for combination in combinations if all(combination[name] != references[name] for name in hidden)
    ]
    baseline = tuple(
        name
        for combination in combinations
        for name in named(rest.baseline if combination in kept else (*rest.names, *rest.baseline), combination)
    )
    for combination in kept:
        given = tuple((name, levels_of(data)[name].values[code]) for name, code in combination.items())
        yield replace(rest, names=named(rest.names, combination), baseline=baseline, given=given)
        baseline = ()
    if not kept:  # a factor with one level has no coefficient, but the equation still reads it
        yield Term((), rest.pieces, baseline=baseline, given=tuple((name, np.nan) for name in hidden))


def is_hidden(data: Data, atom: nodes.Atom) -> bool:
    return atom.name in data.factors and atom.name in data.variables


def _split(name: str, term: nodes.Term, hidden: list[str]) -> list[str]:
    """The parts of a coefficient's name, one for each other atom. A level may itself hold a colon."""
    parts = []
    others = [atom for atom in term if atom.name not in hidden]
    for following in others[1:]:
        at = name.index(f":{following.label}", 1)
        parts.append(name[:at])
        name = name[at + 1 :]
    return [*parts, name]
