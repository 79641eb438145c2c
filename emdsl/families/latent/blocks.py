"""Read a system's equations as blocks of columns, each block jointly normal behind its windows, given its terms."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from emdsl.compile.equations import INTERCEPT
from emdsl.errors import UsageError
from emdsl.ir.system import Equation, Piece, System, Term
from emdsl.notices import Notice, listing
from emdsl.numerics.arrays import Mask, members

Key = tuple[int, str]  # an equation's line and its response's column


class Unsupported(UsageError):
    """The equations do not describe one model of this family."""


@dataclass(frozen=True)
class Block:
    members: tuple[Piece, ...]
    terms: tuple[Term, ...]  # that every member is regressed on
    equations: tuple[Key, ...]  # the block applies in the rows of any of these; with none, in every row
    line: int
    implicit: bool = False  # the model gave these columns no equation


def key_of(equation: Equation) -> Key:
    return equation.line, equation.response.column


def columns_in(term: Term) -> set[str]:
    return {piece.column for piece in term.pieces} | {name for name, _ in term.given}


def is_main_effect(term: Term) -> bool:
    return term.codes is None and len(term.pieces) + len(term.given) == 1


def row_mask(system: System, equation: Equation) -> Mask:
    mask = np.zeros(len(system.table_rows), dtype=bool)
    mask[slice(None) if equation.rows is None else equation.rows] = True
    return mask


def block_rows(system: System, keys: tuple[Key, ...]) -> Mask:
    """The rows in which a block may apply."""
    rows = np.full(len(system.table_rows), not keys)
    for equation in system.equations:
        if key_of(equation) in keys:
            rows |= row_mask(system, equation)
    return rows


def read_blocks(system: System) -> list[Block]:
    from scipy.sparse.csgraph import connected_components

    equations = system.equations
    masks = [row_mask(system, equation) for equation in equations]
    _check_responses(system, masks)
    read = [{piece.column for piece in equation.predictors} | _tested(system, equation) for equation in equations]
    uses = np.array([[other.response.column in names for other in equations] for names in read])
    if any(equation.rows is not None for equation in equations):
        uses &= np.array([[(one & other).any() for other in masks] for one in masks])
    cycles = sorted(members(connected_components(sparse.csr_array(uses), connection="strong")[1]), key=min)
    blocks = [_joint([equations[at] for at in cycle], [masks[at] for at in cycle]) for cycle in cycles]
    return [*_implicit(system), *blocks]


def _tested(system: System, equation: Equation) -> set[str]:
    if equation.condition is None or system.rules is None:
        return set()
    return set(system.rules.conditions[equation.condition].columns)


def _check_responses(system: System, masks: list[Mask]) -> None:
    for index, equation in enumerate(system.equations):
        name = equation.response.column
        if equation.stacked:
            raise Unsupported(f"line {equation.line}: `twoway` takes only plain numbers")
        if equation.response.power != 1:
            raise Unsupported(f"line {equation.line}: `method em` cannot model a response under a power")
        for other, mask in zip(system.equations[:index], masks, strict=False):
            if other.response.column != name:
                continue
            if other.response != equation.response:
                raise Unsupported(f"lines {other.line} and {equation.line} explain `{name}` on different scales")
            if (mask & masks[index]).any() and None in (equation.condition, other.condition):
                raise Unsupported(two_equations(other.line, equation.line, name))


def two_equations(one: int, other: int, name: str) -> str:
    return (
        f"lines {one} and {other} both explain `{name}` on the same rows; `method em` needs one equation for each cell"
    )


def _joint(equations: list[Equation], masks: list[Mask]) -> Block:
    pieces = tuple(equation.response for equation in equations)
    inside = {piece.column for piece in pieces}

    def outer_terms(equation: Equation) -> tuple[Term, ...]:
        return tuple(term for term in equation.terms if not columns_in(term) & inside)

    def spanned(equation: Equation) -> set[str]:
        return {name for term in outer_terms(equation) for name in (*term.names, *term.baseline)}

    for equation, mask in zip(equations, masks, strict=True):
        inner = [term for term in equation.terms if columns_in(term) & inside]
        named = {name for term in inner for name in columns_in(term)}
        if (
            named != inside - {equation.response.column}
            or not all(is_main_effect(term) and set(term.pieces) <= set(pieces) for term in inner)
            or spanned(equation) != spanned(equations[0])
            or not np.array_equal(mask, masks[0])
        ):
            lines = listing(map(str, dict.fromkeys(member.line for member in equations)))
            raise Unsupported(
                f"lines {lines} form a cycle, and under `method em` a cycle must be one joint normal: each names all "
                f"the others, with the same terms and rows. Write `{', '.join(p.label for p in pieces)} ~ ...`, or "
                "remove a term to break the cycle"
            )
    return Block(pieces, outer_terms(equations[0]), (key_of(equations[0]),), equations[0].line)


def _implicit(system: System) -> list[Block]:
    """Incomplete predictors without an equation depend on the complete terms that all their equations share."""
    explained = {equation.response.column for equation in system.equations}
    forms: dict[str, Piece] = {}
    for equation in system.equations:
        for piece in equation.predictors:
            if piece.column not in explained and system.has_unknown(equation, (piece,)):
                forms.setdefault(piece.column, Piece(piece.column, piece.transform))
    tested = [name for name in (system.rules.states if system.rules else ()) if name not in explained]
    forms = {name: Piece(name) for name in tested} | forms
    if not forms:
        return []
    users = [user for user in system.equations if any(piece.column in forms for piece in user.predictors)]
    sources = users or list(system.equations)
    shared = [
        term
        for term in sources[0].terms
        if not columns_in(term) & (explained | set(forms))
        and term.names != (INTERCEPT,)
        and all(set(term.names) <= set(source.names) for source in sources)
    ]
    pieces = tuple(forms[name] for name in system.variables if name in forms)
    keys = () if tested else tuple(map(key_of, users))
    return [Block(pieces, (Term((INTERCEPT,)), *shared), keys, sources[0].line, implicit=True)]


def implicit_notices(blocks: list[Block]) -> list[Notice]:
    notices = []
    for block in (block for block in blocks if block.implicit):
        terms = " + ".join(dict.fromkeys(name.partition("[")[0] for term in block.terms[1:] for name in term.names))
        names = listing(f"`{piece.column}`" for piece in block.members)
        assumed = f"{', '.join(piece.label for piece in block.members)} ~ {terms or 1}"
        message = f"no equation explains the incomplete predictor {names}; `{assumed}` is assumed"
        notices.append(Notice("no_equation", f"line {block.line}: {message}"))
    return notices
