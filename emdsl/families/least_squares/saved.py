"""Impute with saved parameters: nothing is estimated, and their uncertainty comes from the saved covariance."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from emdsl.compile.equations import INTERCEPT
from emdsl.compile.lower import lower
from emdsl.compile.scaling import CellScale, constrained
from emdsl.errors import DataError
from emdsl.families.least_squares.fit import quickly
from emdsl.families.normal.completion import complete
from emdsl.families.normal.estep import Expectation, Known
from emdsl.families.normal.fit import cell_estimates
from emdsl.families.normal.frame import Frame
from emdsl.families.normal.identities import with_identities
from emdsl.families.normal.information import Uncertainty
from emdsl.families.normal.model import Chain
from emdsl.families.normal.structure import Block, Structure, is_single_regression, row_mask, with_covariates
from emdsl.inference.estimates import CellEstimates, PartFit
from emdsl.inference.hessian import cell_spread, summarise
from emdsl.inference.parameters import SavedEquation
from emdsl.ir.problem import Folded
from emdsl.ir.system import Equation, System
from emdsl.notices import Notice
from emdsl.numerics.arrays import Floats, joined
from emdsl.optimise.kkt import Local
from emdsl.optimise.search import Search
from emdsl.settings import Settings


def fit_given(saved: Sequence[SavedEquation], system: System, settings: Settings) -> PartFit:
    if not len(system.cells):
        return PartFit(system, "none", "no cell is missing", np.nan, 0, CellEstimates.bare(np.zeros(0)))
    own = [_saved_for(saved, equation) for equation in system.equations]
    if settings.method == "em" and not is_single_regression(system):
        fit = _normal_model(saved, own, system, settings)
    else:
        fit = _least_squares(own, system, settings)
    if any(equation.root is None and equation.df > 0 for equation in own):
        message = "the fit has too many parameters to save their covariance, so the standard errors leave it out"
        fit = replace(fit, notices=(Notice("approximate_se", message),))
    return fit


def _saved_for(saved: Sequence[SavedEquation], equation: Equation) -> SavedEquation:
    for own in saved:
        if (own.line, own.response) == (equation.line, equation.response.label):
            return own
    raise DataError(
        f"line {equation.line}: this equation had no rows when the fit was saved, so it has no coefficients"
    )


def _check_levels(system: System, equation: Equation, saved: SavedEquation, needed: np.ndarray) -> None:
    """A level that the fit never saw matters only on the rows that are `needed`."""
    for term in equation.terms:
        unseen = np.array([name not in saved.coefficients and name not in saved.baseline for name in term.names])
        if term.codes is not None and len(rows := np.flatnonzero(needed & (term.codes >= 0) & unseen[term.codes])):
            name, row = term.names[term.codes[rows[0]]], system.table_rows[rows[0]] + 1
            raise DataError(
                f"row {row}: the fit never saw the level {name}, so it has no effect for it on `{saved.response}`"
            )


def _open_rows(system: System, equations: Sequence[Equation]) -> np.ndarray:
    found = np.zeros(len(system.table_rows), dtype=bool)
    for column in {piece.column for equation in equations for piece in equation.pieces}:
        found[system.columns[column].missing] = True
    return found


def _directions(saved: Sequence[SavedEquation], names: Sequence[Sequence[str]], field: str) -> list[Floats]:
    """For each equation, its rows of the saved directions: those `names`, then the log variance."""
    tables = [getattr(own, field) for own in saved]
    widths = {own.part: table.shape[1] for own, table in zip(saved, tables, strict=True) if table is not None}
    starts = dict(zip(widths, np.cumsum([0, *widths.values()]), strict=False))
    found = []
    for own, table, wanted in zip(saved, tables, names, strict=True):
        found.append(np.zeros((len(wanted) + 1, sum(widths.values()))))
        if table is not None:
            place = {name: at for at, name in enumerate(own.coefficients)}
            padded = np.vstack([table, np.zeros(table.shape[1])])
            rows = [*(place.get(name, -1) for name in wanted), len(place)]
            found[-1][:, starts[own.part] : starts[own.part] + table.shape[1]] = padded[rows]
    return found


def _least_squares(saved: Sequence[SavedEquation], system: System, settings: Settings) -> PartFit:
    for equation, own in zip(system.equations, saved, strict=True):
        _check_levels(system, equation, own, _open_rows(system, [equation]))
    variances = np.array([own.variance for own in saved])
    reference = variances.max(initial=0.0)  # NaN where the fit had no variance
    relative = np.maximum(variances / reference, 1e-12) if reference > 0 else np.ones(len(saved))
    unit = float(CellScale.of(system).spread.max()) ** 2
    lowered, count = lower(system, list(relative * unit)), len(system.cells)
    whole, names = lowered.problem, [equation.names for equation in system.equations]
    coefficients = joined(
        [[own.coefficients.get(name, 0.0) for name in wanted] for own, wanted in zip(saved, names, strict=True)]
    )
    residuals = whole.residuals.restrict(np.arange(count), np.append(np.zeros(count), coefficients))
    causes = tuple(
        cause for cause in whole.nonlinearities if cause.line in whole.residual_lines[residuals.nonlinear_rows()]
    )
    nothing = Folded(sparse.csr_array((count, count)), np.zeros(count), 0.0, 0)
    problem = constrained(system, lowered.scale, residuals, whole.residual_lines, nothing, whole.start[:count], causes)
    optimum = quickly(lambda own: Search(problem, system, lowered.scale, own).run(thorough=False), settings)

    coupling = Local(whole, np.append(optimum.x, coefficients)).gauss_newton.tocsr()[:count][:, count:]

    def response_to(field: str) -> Floats:
        """The sum of squares of the cells' moves as the coefficients move along each saved direction."""
        directions = np.vstack(
            [np.zeros((0, 0))] if not saved else [rows[:-1] for rows in _directions(saved, names, field)]
        )
        squares = np.zeros(count)
        for first in range(0, directions.shape[1], 32):
            squares += (optimum.kkt.respond(coupling @ directions[:, first : first + 32])[0] ** 2).sum(axis=1)
        return squares * lowered.scale.spread**2

    error_variance = reference / unit
    spread = cell_spread(problem, optimum, lowered.scale, system.cells)
    if error_variance > 0:
        spread = spread.plus(response_to("root") / error_variance)
    spread = replace(
        spread,
        variance=np.where(response_to("undetermined") > 1e-14 * lowered.scale.spread**2, np.nan, spread.variance),
    )
    inflation, df = max((own.inflation for own in saved), default=1.0), min((own.df for own in saved), default=0)
    cells = summarise(spread, system.cells, error_variance * inflation, df, settings.level)
    return PartFit(system, optimum.backend, optimum.reason, np.nan, 0, cells)


def _structure(
    saved: Sequence[SavedEquation], written: list[SavedEquation], system: System
) -> tuple[Structure, list[SavedEquation]]:
    """One block for each saved regression, in the saved order, which is that of the chain."""
    pieces = {piece.label: piece for equation in system.equations for piece in equation.pieces}
    present = {INTERCEPT, *pieces, *(name for equation in system.equations for name in equation.names)}
    needed, blocks, chosen = _open_rows(system, system.equations), [], []
    for own in saved:
        equations = [equation for equation, its in zip(system.equations, written, strict=True) if its is own]
        assumed = [other for other in saved if other.line is None and other.part == own.part]
        if own.line is None and all(other.response in pieces for other in assumed):
            users = [
                eq
                for eq in system.equations
                if any(piece.label == a.response for piece in eq.predictors for a in assumed)
            ]
            rows = np.any([row_mask(system, equation) for equation in users], axis=0)
        elif equations:
            rows = row_mask(system, equations[0])
            _check_levels(system, equations[0], own, needed)
        else:
            continue
        terms = tuple(name for name in own.coefficients if name in present)
        blocks.append(Block((pieces[own.response],), terms, rows, own.line or 0, tuple(equations)))
        chosen.append(own)
    explained = {block.members[0].column for block in blocks}
    for equation in system.equations:
        for piece in equation.predictors:
            if piece.column not in explained and len(cells := system.unknown_in(equation, (piece,))):
                raise DataError(
                    f"{system.cell_name(cells[0])} is missing, but `{piece.column}` was complete when the fit was "
                    f"saved, and has no equation. Name it on the left of line {equation.line} and fit again"
                )
    return with_covariates(system, tuple(blocks)), chosen


def _normal_model(
    saved: Sequence[SavedEquation], written: list[SavedEquation], system: System, settings: Settings
) -> PartFit:
    structure, links = _structure(saved, written, system)
    frame = Frame(system, structure, scaling={own.response: (0.0, own.scale) for own in links})
    chain, names = Chain(frame), [block.terms for block in structure.blocks]
    units = [frame.spread[link.predictors] / frame.spread[link.response] for link in chain.links]
    slopes = [
        np.array([own.coefficients[name] for name in terms]) * unit
        for own, terms, unit in zip(links, names, units, strict=True)
    ]
    for index, own in enumerate(links):
        chain = chain if own.variance > 0 else chain.pin(index, slopes[index])
    variances = [links[index].variance / frame.spread[chain.links[index].response] ** 2 for index in chain.free]
    theta = joined(
        [np.append(slopes[index], np.log(variance)) for index, variance in zip(chain.free, variances, strict=True)]
    )

    def directions(field: str) -> Floats:
        rows = _directions(links, names, field)
        return np.vstack([rows[0][:0], *(rows[index] * np.append(units[index], 1.0)[:, None] for index in chain.free)])

    constraints = with_identities(chain)
    step = Expectation(chain, theta, Known.of(frame, constraints), sums=False)
    uncertainty = Uncertainty(step, settings.clock)
    added = uncertainty.cell_variances(directions("root"))
    undetermined = uncertainty.undetermined(directions("undetermined"), step.variances)
    completion = quickly(lambda own: complete(step, constraints, own), settings)
    df, inflation = (np.array([getattr(own, name) for own in links]) for name in ("df", "inflation"))
    cells = cell_estimates(step, completion, added, undetermined, df, inflation, settings.level)
    return PartFit(system, completion.backend, completion.reason, np.nan, 0, cells)
