"""Read a system's equations as groups of responses that are jointly normal, each given its terms and earlier groups."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from emdsl.compile.equations import INTERCEPT
from emdsl.errors import UsageError
from emdsl.ir.dependence import Constant
from emdsl.ir.system import Equation, Piece, System, Term
from emdsl.ir.transforms import LINKS
from emdsl.notices import Notice, listing
from emdsl.numerics.arrays import Ints, joined, members


@dataclass(frozen=True)
class Group:
    responses: tuple[Piece, ...]
    predictors: tuple[Piece, ...]  # those with holes, each a term of its own
    terms: tuple[Term, ...]  # the complete ones
    rows: Ints  # positions in the columns
    equation: Equation  # the first, whose weights, series and random effects all share
    constant: Constant | None = None  # the responses have one value in each of its groups, and so one row
    implicit: bool = False  # of predictors that the model gave no equation

    @property
    def line(self) -> int:
        return self.equation.line

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for term in self.terms for name in term.names)

    @property
    def key(self) -> str:
        return f"line {self.line}: {', '.join(piece.label for piece in self.responses)}"


def rows_of(system: System, equation: Equation) -> Ints:
    """The rows in which every term has a value."""
    rows, series = equation.select(np.arange(len(system.columns[equation.response.column].values))), equation.series
    return rows[series.earlier(series.longest_lag)[rows] >= 0] if series and series.longest_lag else rows


def plain_piece(term: Term) -> Piece | None:
    return term.pieces[0] if len(term.pieces) == 1 and term.codes is None else None


def with_known_factors(system: System) -> System:
    """A factor whose holes the constraints have all filled, as `constant` does, is an ordinary factor again."""

    def resolved(term: Term) -> Term:
        if not term.given or any(len(system.columns[name].cells) for name, _ in term.given):
            return term
        applies = np.all([system.columns[name].values == value for name, value in term.given], axis=0)
        return replace(term, codes=np.where(applies, 0 if term.codes is None else term.codes, -1), given=())

    if not any(term.given for equation in system.equations for term in equation.terms):
        return system
    equations = (replace(equation, terms=tuple(map(resolved, equation.terms))) for equation in system.equations)
    return replace(system, equations=tuple(equations))


def read_groups(system: System, implicit: Collection[Piece] | None = None) -> list[Group]:
    """`implicit` names the predictors that get an equation; by default, those that have holes and none."""
    equations = system.equations
    _check_forms(system)
    groups = [_joint_group(system, [equations[index] for index in cycle]) for cycle in _cycles(system)]
    implicit = _unexplained_predictors(system, groups) if implicit is None else implicit
    if implicit:
        groups.insert(0, _implicit_group(system, tuple(implicit), groups))
    return [part for group in groups for part in _split_constants(system, group)]


def implicit_notices(groups: Sequence[Group]) -> list[Notice]:
    notices = []
    for group in (group for group in groups if group.implicit):
        terms = [*dict.fromkeys(name.partition("[")[0] for name in group.names if name != INTERCEPT)] or ["1"]
        terms += [
            f"({' + '.join(effect.terms).replace(INTERCEPT, '1')} | {effect.group})"
            for effect in group.equation.random_effects
        ]
        assumed = f"{', '.join(piece.label for piece in group.responses)} ~ {' + '.join(terms)}"
        names = listing(f"`{piece.column}`" for piece in group.responses)
        message = f"line {group.line}: the incomplete predictor {names} has no equation, so it gets `{assumed}`"
        notices.append(Notice("no_equation", message))
    return notices


def _check_forms(system: System) -> None:
    for index, equation in enumerate(system.equations):
        if equation.stacked and equation.series is None:
            raise UsageError(f"line {equation.line}: `twoway` cannot be linked to random effects or `constant`")
        for other in system.equations[:index]:
            shared = {*(other.stacked or [other.response.column])} & {*(equation.stacked or [equation.response.column])}
            rows = (rows_of(system, one) % len(system.table_rows) for one in (other, equation))
            if shared and np.isin(next(rows), next(rows)).any():
                raise UsageError(
                    f"lines {other.line} and {equation.line} both explain `{min(shared)}` on the same rows; "
                    "`method em` needs one equation for each cell"
                )
        for term in (Term((equation.response.label,), (equation.response,)), *equation.terms):
            for piece in term.pieces:
                links = system.cells.link[system.unknown_in(equation, (piece,))]
                alone = plain_piece(term) is not None and piece.power == 1
                if len(links) and not (alone and (links == LINKS.index(piece.transform)).all()):
                    raise UsageError(
                        f"line {equation.line}: `{piece.column}` has missing cells, so under `method em` it must enter "
                        f"each equation as a term of its own, in one form, not as `{(*term.names, piece.label)[0]}`"
                    )


def _cycles(system: System) -> list[Ints]:
    from scipy.sparse.csgraph import connected_components

    equations = system.equations
    uses = np.zeros((len(equations),) * 2, dtype=bool)
    for index, equation in enumerate(equations):
        plain = {plain_piece(term) for term in equation.terms}
        for at, other in enumerate(equations):
            uses[index, at] = other.response in plain and (
                equation.rows is None or other.rows is None or np.isin(equation.rows, other.rows).any()
            )
    return sorted(members(connected_components(sparse.csr_array(uses), connection="strong")[1]), key=min)


def _joint_group(system: System, equations: list[Equation]) -> Group:
    first, responses = equations[0], tuple(equation.response for equation in equations)
    rows = rows_of(system, first)

    def form(equation: Equation) -> tuple[set[str], set[tuple[str, tuple[str, ...]]]]:
        names = {*equation.names, *(name for term in equation.terms for name in term.baseline), equation.response.label}
        return names, {(effect.group, effect.terms) for effect in equation.random_effects}

    for equation in equations[1:]:
        if form(equation) != form(first) or not np.array_equal(rows_of(system, equation), rows):
            lines = listing(map(str, dict.fromkeys(equation.line for equation in equations)))
            raise UsageError(
                f"lines {lines} form a cycle, and under `method em` a cycle must be one joint normal: each names all "
                "the others, with the same terms, random effects and rows. "
                f"Write `{', '.join(piece.label for piece in responses)} ~ ...`, or remove a term to break the cycle"
            )
    terms = [term for term in first.terms if plain_piece(term) not in responses]
    return _with_terms(system, Group(responses, (), (), rows, first), terms)


def _with_terms(system: System, group: Group, terms: list[Term]) -> Group:
    """The group with these terms added, each among the complete terms or the incomplete predictors."""
    for term in terms:
        if any(len(system.columns[piece.column].cells_among(group.rows)) for piece in term.pieces):
            group = replace(group, predictors=(*group.predictors, term.pieces[0]))
        elif term.names:
            group = replace(group, terms=(*group.terms, term))
    return group


def _sources(system: System, group: Group, piece: Piece) -> Piece:
    """The predictor itself, or for a lag, the column that it looks back on."""
    cell = system.columns[piece.column].cells_among(group.rows)[0]
    return replace(piece, column=system.variables[system.cells.variable[cell]])


def _unexplained_predictors(system: System, groups: list[Group]) -> list[Piece]:
    explained = {name for equation in system.equations for name in (equation.response.column, *equation.stacked)}
    found = {_sources(system, group, piece) for group in groups for piece in group.predictors}
    return sorted((piece for piece in found if piece.column not in explained), key=lambda piece: piece.column)


def _implicit_group(system: System, pieces: tuple[Piece, ...], groups: list[Group]) -> Group:
    """Jointly normal given the complete terms that their users share, with the first user's series and effects."""
    users = [group for group in groups if {piece.column for piece in pieces} & set(_reads(system, group))] or groups
    first, responses = users[0], {piece.column for group in groups for piece in group.responses}
    terms = [
        term
        for term in first.terms
        if term.names != (INTERCEPT,)
        and all(term.names[0] in user.names for user in users)
        and all(piece.column in system.variables for piece in term.pieces)
        and not {piece.column for piece in term.pieces} & (responses | {piece.column for piece in pieces})
    ]
    equation, rows = replace(first.equation, weights=None, free_weight_power=False), first.rows
    lagged = any(piece.column not in system.variables for user in users for piece in user.equation.predictors)
    if lagged or not all(np.array_equal(user.rows, rows) for user in users):
        # Factors and effects were coded on one equation's rows alone.
        terms, equation = [term for term in terms if term.codes is None], replace(equation, random_effects=())
        rows = np.arange(len(system.table_rows)) if lagged else np.unique(joined([user.rows for user in users], int))
    for piece in (*pieces, *(piece for term in terms for piece in term.pieces)):
        values = system.columns[piece.column].values[rows]
        rows = rows[np.isfinite(piece.of(values)) | (np.isnan(values) & (piece in pieces))]
    if not any(not term.pieces and not term.baseline for term in terms):
        terms.insert(0, Term((INTERCEPT,)))
    return Group(pieces, (), tuple(terms), rows, equation, implicit=True)


def _reads(system: System, group: Group) -> Iterator[str]:
    yield from (piece.column for piece in group.equation.predictors)
    yield from (_sources(system, group, piece).column for piece in group.predictors)


def _split_constants(system: System, group: Group) -> Iterator[Group]:
    """A constant response is modelled once for each of its groups. The other responses are then given it."""
    constants = {constant.column: constant for constant in system.constants}
    earlier: list[Term] = []
    for line in dict.fromkeys(constants[piece.column].line for piece in group.responses if piece.column in constants):
        responses = tuple(
            piece for piece in group.responses if piece.column in constants and constants[piece.column].line == line
        )
        constant = constants[responses[0].column]
        count = len(np.unique(constant.group[group.rows]))
        effects = tuple(
            effect
            for effect in group.equation.random_effects
            if len(effect.levels) < count and effect.terms == (INTERCEPT,) and effect.times is None
        )
        equation = replace(group.equation, series=None, weights=None, free_weight_power=False, random_effects=effects)
        yield _with_terms(system, replace(group, responses=responses, equation=equation, constant=constant), earlier)
        earlier += [Term((piece.label,), (piece,)) for piece in responses]
    if rest := tuple(piece for piece in group.responses if piece.column not in constants):
        yield _with_terms(system, replace(group, responses=rest), earlier)
