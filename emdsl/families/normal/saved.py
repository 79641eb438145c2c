"""Rebuild a normal model from a saved fit, on new rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from emdsl.compile.equations import INTERCEPT
from emdsl.errors import DataError
from emdsl.families.least_squares.saved import SavedLeastSquares
from emdsl.families.normal.cells import NormalCells, ParameterUncertainty
from emdsl.families.normal.estep import Expectation, KnownTotals
from emdsl.families.normal.frame import Frame
from emdsl.families.normal.identities import with_identities
from emdsl.families.normal.information import Uncertainty
from emdsl.families.normal.model import FactoredNormal
from emdsl.families.normal.structure import Block, Structure, is_single_regression, row_mask, with_covariates
from emdsl.families.saved_equations import (
    SavedEquation,
    check_levels,
    covariance_notices,
    incomplete_rows,
    saved_directions,
    saved_for,
)
from emdsl.family import CellDistribution, Parameters
from emdsl.ir.system import System
from emdsl.numerics.arrays import Floats, joined
from emdsl.optimise.least_squares import direct_first
from emdsl.settings import Settings


@dataclass(frozen=True)
class SavedNormal(Parameters):
    equations: Sequence[SavedEquation]

    def conditional(self, system: System, settings: Settings) -> CellDistribution:
        if is_single_regression(system):
            return SavedLeastSquares(self.equations).conditional(system, settings)
        structure, saved = _structure(self.equations, system)
        frame = Frame(system, structure, scaling={equation.response: (0.0, equation.scale) for equation in saved})
        normal, names = FactoredNormal(frame), [block.terms for block in structure.blocks]
        units = [frame.spread[one.predictors] / frame.spread[one.response] for one in normal.regressions]
        theta = []
        for index, equation in enumerate(saved):
            slopes = np.array([equation.coefficients[name] for name in names[index]]) * units[index]
            if equation.variance > 0:
                theta.append(np.append(slopes, np.log(equation.variance / equation.scale**2)))
            else:
                normal = normal.with_identity(index, slopes)

        def directions(field: str) -> Floats:
            rows = saved_directions(saved, names, field)
            return np.vstack([rows[0][:0], *(rows[at] * np.append(units[at], 1.0)[:, None] for at in normal.free)])

        constraints = with_identities(normal)
        step = Expectation(normal, joined(theta), KnownTotals.of(frame, constraints))
        df, inflation = (np.array([getattr(equation, name) for equation in saved]) for name in ("df", "inflation"))
        with_others = {equation.response: equation.observed_with for equation in saved}
        variables = frame.names[: frame.k]
        together = np.array([[with_others[one].get(other, np.inf) for other in variables] for one in variables])
        parameters = ParameterUncertainty(directions("root"), directions("undetermined"), df, inflation, together)
        uncertainty, notices = Uncertainty(step, settings.clock), covariance_notices(saved)
        return direct_first(lambda chosen: NormalCells(uncertainty, constraints, parameters, chosen, notices), settings)


def _structure(saved: Sequence[SavedEquation], system: System) -> tuple[Structure, list[SavedEquation]]:
    """One block for each saved regression that this system uses, in the saved order."""
    pieces = {piece.label: piece for equation in system.equations for piece in equation.pieces}
    present = {INTERCEPT, *pieces, *(name for equation in system.equations for name in equation.names)}
    needed, blocks, chosen = incomplete_rows(system, system.equations), [], []
    for regression in saved:
        written = [equation for equation in system.equations if saved_for(saved, equation) is regression]
        assumed = {other.response for other in saved if other.line is None and other.part == regression.part}
        if regression.line is None and assumed <= set(pieces):
            users = [equation for equation in system.equations if assumed & {p.label for p in equation.predictors}]
            rows = np.any([row_mask(system, equation) for equation in users], axis=0)
        elif written:
            rows = row_mask(system, written[0])
            check_levels(system, written[0], regression, needed)
        else:
            continue
        terms = tuple(name for name in regression.coefficients if name in present)
        blocks.append(Block((pieces[regression.response],), terms, rows, regression.line or 0, tuple(written)))
        chosen.append(regression)
    explained = {block.members[0].column for block in blocks}
    for equation in system.equations:
        for piece in equation.predictors:
            if piece.column not in explained and len(cells := system.unknown_in(equation, (piece,))):
                raise DataError(
                    f"{system.cell_name(cells[0])} is missing, but `{piece.column}` was complete when the fit was "
                    f"saved, and has no equation. Name it on the left of line {equation.line} and fit again"
                )
    return with_covariates(system, tuple(blocks)), chosen
