"""Read a system's equations as one normal model: joint blocks, each given complete terms and earlier blocks."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from emdsl.compile.equations import INTERCEPT
from emdsl.errors import EstimationError, UsageError
from emdsl.ir.system import Equation, Piece, System, Term
from emdsl.notices import Notice, listing
from emdsl.numerics.arrays import Ints, Mask, members

MOST_TERMS = 12_000  # their sums of products are dense


class NotNormal(UsageError):
    """The equations do not describe one normal distribution."""


@dataclass(frozen=True)
class Block:
    """Variables that are jointly normal, given the same terms, on the same rows."""

    members: tuple[Piece, ...]
    terms: tuple[str, ...]  # the names of the columns that all members are regressed on
    rows: Mask
    line: int
    equations: tuple[Equation, ...] = ()  # none for predictors that the model gave no equation


@dataclass(frozen=True)
class Structure:
    blocks: tuple[Block, ...]
    covariates: dict[str, tuple[Term, int]]  # complete columns by name: a term and one of its levels

    @cached_property
    def pieces(self) -> tuple[Piece, ...]:
        return tuple(dict.fromkeys(piece for block in self.blocks for piece in block.members))

    @property
    def implicit(self) -> tuple[Piece, ...]:
        return tuple(piece for block in self.blocks if not block.equations for piece in block.members)


def row_mask(system: System, equation: Equation) -> Mask:
    """(rows,). Do not write to it."""
    if equation.rows is None:
        if "all rows" not in system.memo:
            system.memo["all rows"] = np.ones(len(system.table_rows), dtype=bool)
        return system.memo["all rows"]
    mask = np.zeros(len(system.table_rows), dtype=bool)
    mask[equation.rows] = True
    return mask


def plain_piece(term: Term) -> Piece | None:
    return term.pieces[0] if len(term.pieces) == 1 and term.codes is None else None


def is_single_regression(system: System) -> bool:
    """One equation with complete predictors, where least squares is maximum likelihood (Theorems 3 to 5)."""
    if len(system.equations) != 1:
        return not system.equations
    equation = system.equations[0]
    return not system.has_unknown(equation, equation.predictors)


def read_structure(system: System) -> Structure:
    if "normal structure" not in system.memo:
        system.memo["normal structure"] = _read_structure(system)
    return system.memo["normal structure"]


def implicit_notice(structure: Structure) -> list[Notice]:
    if not (pieces := structure.implicit):
        return []
    block = structure.blocks[0]
    terms = " + ".join(dict.fromkeys(name.partition("[")[0] for name in block.terms[1:])) or "1"
    names, responses = listing(f"`{piece.column}`" for piece in pieces), ", ".join(piece.label for piece in pieces)
    message = f"no equation explains the incomplete predictor {names}; `{responses} ~ {terms}` is assumed"
    return [Notice("no_equation", f"line {block.line}: {message}")]


def _read_structure(system: System) -> Structure:
    equations = system.equations
    for equation in equations:
        if len(equation.names) > MOST_TERMS:
            widest = max(equation.terms, key=lambda term: len(term.names))
            raise EstimationError(
                f"line {equation.line}: this equation has {len(equation.names):,} terms, {len(widest.names):,} of them "
                f"levels such as {widest.names[0]}. With several incomplete columns `method em` takes {MOST_TERMS:,}. "
                "Merge levels, use `split by`, or make the factor a random effect"
            )
        if equation.stacked:
            raise NotNormal(f"line {equation.line}: `method em` cannot link `twoway` to other equations")
    masks = [row_mask(system, equation) for equation in equations]
    _check_one_equation_each(equations, masks)
    implicit = _implicit_predictors(system)
    blocks = [_joint_block(equations, masks, group) for group in _cycles(equations, masks)]
    if implicit:
        users = [index for index, equation in enumerate(equations) if set(equation.predictors) & set(implicit)]
        modelled = {piece.label for piece in (*implicit, *(equation.response for equation in equations))}
        shared = [name for name in equations[users[0]].names if all(name in equations[i].names for i in users)]
        terms = tuple(dict.fromkeys([INTERCEPT, *(name for name in shared if name not in modelled)]))
        rows = np.any([masks[index] for index in users], axis=0)
        blocks.insert(0, Block(implicit, terms, rows, equations[users[0]].line))
    return with_covariates(system, tuple(blocks))


def with_covariates(system: System, blocks: tuple[Block, ...]) -> Structure:
    modelled = {piece.label for block in blocks for piece in block.members}
    covariates = {INTERCEPT: (Term((INTERCEPT,)), 0)}
    for equation in system.equations:
        rows = row_mask(system, equation)
        for term in equation.terms:
            for level, name in enumerate(term.names):
                if name not in modelled:
                    covariates[name] = _merged(covariates.get(name), term, level, rows)
    structure = Structure(blocks, covariates)
    _check_missing_predictors(system, structure)
    return structure


def _merged(earlier: tuple[Term, int] | None, term: Term, level: int, rows: Mask) -> tuple[Term, int]:
    """Equations code a level on their own rows only, so one column for it has to cover them all."""
    if earlier is None or term.codes is None or earlier[0].codes is None:
        return term, level
    either = (earlier[0].codes == earlier[1]) | ((term.codes == level) & rows)
    return Term((term.names[level],), term.pieces, either.astype(np.int8) - 1), 0


def _check_one_equation_each(equations: tuple[Equation, ...], masks: list[Mask]) -> None:
    for index, equation in enumerate(equations):
        for other, mask in zip(equations[:index], masks, strict=False):
            if other.response.column == equation.response.column and (mask & masks[index]).any():
                raise NotNormal(
                    f"lines {other.line} and {equation.line} both explain `{equation.response.column}` on the same "
                    "rows; `method em` needs one equation for each cell"
                )


def _implicit_predictors(system: System) -> tuple[Piece, ...]:
    responses = {equation.response for equation in system.equations}
    found = {piece for equation in system.equations for piece in equation.predictors if piece not in responses}
    found = {
        piece
        for piece in found
        if piece.power == 1
        and not any(response.column == piece.column for response in responses)
        and any(piece in eq.predictors and system.has_unknown(eq, (piece,)) for eq in system.equations)
    }
    by_column = {piece.column: piece for piece in sorted(found, key=lambda piece: piece.transform)}
    return tuple(by_column[name] for name in system.variables if name in by_column)


def _check_missing_predictors(system: System, structure: Structure) -> None:
    forms = {piece.column: piece for piece in structure.pieces}
    unexplained = {piece: system.columns[piece.column].missing for piece in structure.pieces}
    for block in structure.blocks:
        unexplained |= {piece: unexplained[piece][~block.rows[unexplained[piece]]] for piece in block.members}
    for equation in system.equations:
        if equation.response.power != 1 and system.has_unknown(equation, (equation.response,)):
            raise NotNormal(f"line {equation.line}: `method em` cannot impute a response under a power")
        rows = row_mask(system, equation)
        for term, piece in ((whole, piece) for whole in equation.terms for piece in whole.pieces):
            if not system.has_unknown(equation, (piece,)):
                continue
            name = f"line {equation.line}: `{piece.column}` has missing cells"
            if plain_piece(term) is None or (piece.column in forms and piece not in unexplained) or piece.power != 1:
                form = forms[piece.column].label if piece.column in forms else piece.column
                raise NotNormal(
                    f"{name}, so under `method em` it must enter each equation as a term of its own, in one form "
                    f"({form}), not as `{term.names[0] if term.names else piece.label}`. "
                    "`method ancova` takes products and powers of incomplete columns"
                )
            missing = unexplained.get(piece, system.columns[piece.column].missing)
            if len(missing := missing[rows[missing]]):
                raise NotNormal(
                    f"{name}, and no fitted equation explains it in row {system.table_rows[missing[0]] + 1}"
                )


def _cycles(equations: tuple[Equation, ...], masks: list[Mask]) -> list[Ints]:
    plain = [{plain_piece(term) for term in equation.terms} for equation in equations]
    uses = np.array([[other.response in predictors for other in equations] for predictors in plain])
    if any(equation.rows is not None for equation in equations):
        uses &= np.array([[(one & other).any() for other in masks] for one in masks])
    if (uses | np.eye(len(uses), dtype=bool)).all():  # one joint statement, which need not load csgraph
        return [np.arange(len(uses))]
    from scipy.sparse.csgraph import connected_components

    groups = members(connected_components(sparse.csr_array(uses), connection="strong")[1])
    return sorted(groups, key=lambda group: group[0])


def _joint_block(equations: tuple[Equation, ...], masks: list[Mask], group: Ints) -> Block:
    cycle = tuple(equations[index] for index in group)
    labels = {equation.response.label for equation in cycle}
    terms = tuple(name for name in cycle[0].names if name not in labels)

    def spanned(equation: Equation) -> set[str]:
        return {*equation.names, *(name for term in equation.terms for name in term.baseline), equation.response.label}

    for index, equation in zip(group, cycle, strict=True):
        same_rows = masks[index] is masks[group[0]] or np.array_equal(masks[index], masks[group[0]])
        if spanned(equation) != spanned(cycle[0]) or not same_rows:
            lines = listing(map(str, dict.fromkeys(equation.line for equation in cycle)))
            names = ", ".join(equation.response.label for equation in cycle)
            raise NotNormal(
                f"lines {lines} form a cycle, and under `method em` a cycle must be one joint normal: each names all "
                f"the others, with the same terms and rows. Write `{names} ~ ...`, or remove a term to break the cycle"
            )
    return Block(tuple(equation.response for equation in cycle), terms, masks[group[0]], cycle[0].line, cycle)
