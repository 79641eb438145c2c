"""`method em` with one pass over the pieces for each E-step, and one more before it where there are totals."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from emdsl.compile.data import Data
from emdsl.compile.equations import INTERCEPT
from emdsl.errors import EstimationError
from emdsl.families.normal import summary
from emdsl.families.normal.cells import Completion, cell_estimates, unconstrained
from emdsl.families.normal.estep import Expectation, KnownTotals, TotalMoments
from emdsl.families.normal.frame import Frame
from emdsl.families.normal.information import (
    MOST_PARAMETERS,
    Information,
    RowPairs,
    Uncertainty,
    decompose,
    differenced,
    louis,
)
from emdsl.families.normal.iterate import NotConverged, complete_statistics, first_parameters, first_statistics, iterate
from emdsl.families.normal.model import FactoredNormal, Statistics, ZeroVariance
from emdsl.families.normal.structure import Structure, implicit_notice, read_structure
from emdsl.families.normal.support import (
    cell_degrees,
    check_observed_together,
    coefficient_inflation,
    effective_pairs,
    observations,
    observed_together,
    regression_degrees,
)
from emdsl.inference.estimates import CellEstimates, Likelihood
from emdsl.ir.system import System, Term
from emdsl.notices import Notice
from emdsl.numerics.arrays import NO_INDEX, Floats, Sparse, scaled
from emdsl.numerics.factor import Factor
from emdsl.outofcore.fitted import REASON, PartitionedTable
from emdsl.outofcore.pieces import Piece
from emdsl.outofcore.survey import bound
from emdsl.outofcore.totals import Totals, refusal
from emdsl.output.result import Part
from emdsl.settings import Clock
from emdsl.syntax import Model


@dataclass(frozen=True)
class Reader:
    """Reads a piece into a frame with the columns and units of the skeleton's."""

    model: Model
    totals: Totals
    structure: Structure
    scaling: dict[str, tuple[float, float]]

    def read(self, piece: Piece) -> tuple[Data, FactoredNormal, Sparse]:
        data, system = bound(self.model, piece.table())
        height = len(system.table_rows)
        present = {
            name: (term, at)
            for equation in system.equations
            for term in equation.terms
            for at, name in enumerate(term.names)
        }
        absent = (Term(("",), (), np.full(height, -1, dtype=np.int8)), 0)
        structure = Structure(
            tuple(replace(block, rows=np.ones(height, dtype=bool)) for block in self.structure.blocks),
            {
                name: covariate if name == INTERCEPT else present.get(name, absent)
                for name, covariate in self.structure.covariates.items()
            },
        )
        return (
            data,
            FactoredNormal(Frame(system, structure, scaling=self.scaling)),
            self.totals.matrix(self.model, data, system),
        )


@dataclass(frozen=True)
class Point:
    """Parameters, and the totals' covariance and shortfall under them."""

    reader: Reader
    theta: Floats
    totals: TotalMoments | None = None

    def expect(self, piece: Piece) -> tuple[Data, Expectation, Sparse]:
        data, normal, matrix = self.reader.read(piece)
        if self.totals is None:
            return data, Expectation(normal, self.theta, None, iterating=True), matrix
        in_frame = scaled(matrix, columns=normal.frame.cell_spread)
        known = KnownTotals(in_frame, self.totals.shortfall, NO_INDEX, np.ones(1, dtype=bool))
        return data, Expectation(normal, self.theta, known, totals=self.totals), matrix


def _first_sums(reader: Reader, piece: Piece) -> tuple[Any, ...]:
    _, normal, matrix = reader.read(piece)
    frame = normal.frame
    statistics, observed = first_statistics(frame), observations(frame, None)
    weights = np.ones(len(frame.order)) if frame.root_weights is None else frame.root_weights
    log_weights = frame.k * np.log(weights).sum() - np.log(weights[frame.cell_row]).sum()
    by_variable = (matrix != 0).astype(float) @ np.eye(frame.k)[frame.cell_variable]
    return statistics, complete_statistics(frame), observed, observed_together(frame), by_variable, log_weights


def _total_sums(point: Point, piece: Piece) -> tuple[Any, ...]:
    _, step, matrix = point.expect(piece)
    frame = step.frame
    in_frame = scaled(matrix, columns=frame.cell_spread)
    return in_frame @ step.free_covariance @ in_frame.T, matrix @ frame.cell_centre + in_frame @ step.means


def _statistics(point: Point, piece: Piece) -> tuple[Any, ...]:
    return point.expect(piece)[1].summarise()


def _last_sums(point: Point, piece: Piece) -> tuple[Any, ...]:
    step = point.expect(piece)[1]
    variance = RowPairs(step).score_variance() if point.totals is None else 0.0
    return variance, step.sums(None)[0], summary.unweighted_products(step)


def _total_moves(point: Point, directions: Floats, piece: Piece) -> tuple[Any, ...]:
    """How the totals' means move along each direction of the parameters."""
    step = point.expect(piece)[1]
    assert step.known is not None
    gradients = Uncertainty(step, Clock()).gradients(directions)
    return (np.array([step.known.matrix @ (step.free_covariance @ gradient) for gradient in gradients]),)


@dataclass(frozen=True)
class NormalModel:
    point: Point
    information: Information
    probes: Floats  # a few of the directions that the data leave open
    moves: Floats | None
    df: Floats
    inflation: Floats
    together: Floats
    level: float
    point_estimate: str
    rows: float
    parts: list[Part]
    notices: list[Notice]

    def cells(self, piece: Piece) -> tuple[Data, System, CellEstimates, Sparse]:
        data, step, matrix = self.point.expect(piece)
        uncertainty, root = Uncertainty(step, Clock()), self.information.root
        if self.moves is None:
            added, drift = uncertainty.cell_variances(root), uncertainty.cell_variances(self.probes, by_pairs=False)
        else:
            added, drift = np.zeros((2, len(step.frame.cell_row)))
            for at, gradient in enumerate(uncertainty.gradients(np.hstack([root, self.probes]))):
                squares = added if at < root.shape[1] else drift
                squares += step.covariance_times(gradient, self.moves[at]) ** 2
        undetermined = drift > 1e-8 * np.maximum(step.variances, 1e-12) / self.rows
        degrees = cell_degrees(step.normal, self.df, self.inflation, self.together)
        completion = Completion(unconstrained(step))
        cells = cell_estimates(step, completion, added, undetermined, *degrees, self.level, self.point_estimate)
        return data, step.frame.system, replace(cells, deduced=cells.se == 0), matrix


def fit_normal_model(table: PartitionedTable) -> NormalModel:
    model, skeleton, survey, totals, passes = table.model, table.skeleton, table.survey, table.totals, table.passes
    line = skeleton.equations[0].line
    for equation in model.equations:
        if equation.where is not None:
            raise refusal(equation.span.line, "with several incomplete columns, every row must be in every equation")
    structure = read_structure(skeleton)
    centred = all(INTERCEPT in block.terms for block in structure.blocks)
    scaling = {name: survey.scaling(name, centred) for name in survey.moments if name != INTERCEPT}
    normal, reader = (
        FactoredNormal(Frame(skeleton, structure, scaling=scaling)),
        Reader(model, totals, structure, scaling),
    )
    if normal.size > MOST_PARAMETERS:
        raise refusal(line, f"it has {normal.size:,} parameters, and the limit is {MOST_PARAMETERS:,}")
    frame, points = normal.frame, list[Point]()
    start, complete, observed, together, by_variable, log_weights = passes.sums(
        "Starting", partial(_first_sums, reader)
    )
    counts = start.counts
    seen = observed + (by_variable / by_variable.sum(axis=1, keepdims=True)).sum(axis=0)
    if len(few := np.flatnonzero(seen[0] < frame.width - 1)):
        raise EstimationError(f"line {line}: too few observed values of `{frame.names[few[0]]}` for its coefficients")

    for block in structure.blocks:
        members = np.array([frame.index[piece.label] for piece in block.members])
        check_observed_together(frame, together, members[seen[0, members] == observed[0, members]], block.line)
    together = effective_pairs(together, seen)

    def expect(theta: Floats) -> tuple[Statistics, float]:
        point, extra = Point(reader, theta), 0.0
        if totals.index:
            covariance, means = passes.sums("E-step", partial(_total_sums, point))
            point = Point(reader, theta, TotalMoments(factor := Factor(covariance.tocsr()), totals.target - means))
            extra = factor.log_determinant
        points[:] = [point]
        statistics, deviance = passes.sums("E-step", partial(_statistics, point))
        return statistics, deviance + extra

    try:
        statistics, history = iterate(
            normal, first_parameters(normal, complete, lambda: start), expect, passes.settings.clock
        )
    except (ZeroVariance, NotConverged) as error:
        name = (
            f"`{frame.names[normal.regressions[error.regression].response]}`"
            if isinstance(error, ZeroVariance)
            else "some column"
        )
        raise EstimationError(
            f"line {line}: {name} is constant or all but fixed by the others; leave it out of the equation"
        ) from None
    point, (theta, deviance) = points[0], history[-1]
    score_variance, filled, unweighted = passes.sums("Standard errors", partial(_last_sums, point))
    directions, aliased = normal.whitening(theta, statistics)
    if totals.index:
        curvature = differenced(normal, theta, directions, counts.sum(), lambda at: expect(at)[0])
    else:
        curvature = louis(normal, theta, directions, statistics, score_variance)
    information = decompose(curvature, directions, aliased)
    if information.ascent is not None:
        raise refusal(line, "the likelihood has a saddle point")
    probes = information.undetermined_directions
    probes = probes @ np.random.default_rng(0).standard_normal((probes.shape[1], min(probes.shape[1], 2)))
    both = np.hstack([information.root, probes])
    moves = passes.sums("Standard errors", partial(_total_moves, point, both))[0] if totals.index else None

    df, inflation = regression_degrees(normal, seen.round(9), statistics)
    constant = (observed.sum() + len(totals.index)) * np.log(2 * np.pi) + 2 * (
        observed[0] @ np.log(frame.spread[: frame.k]) - log_weights
    )
    trace = summary.trace(normal, [(at, value + constant) for at, value in history]) if passes.settings.trace else ()
    likelihood = Likelihood(-(deviance + constant) / 2, len(history) - 1, *summary.moments(frame, unweighted), trace)
    part = Part(
        group={},
        family=table.family,
        backend="none",
        reason=REASON,
        cell_count=round(frame.k * counts.sum() - observed.sum()),
        rss=summary.residual_squares(normal, theta, filled),
        df=round(df.sum()),
        regressions=summary.regressions(
            normal, theta, information, coefficient_inflation(normal, df, inflation, together)
        ),
        likelihood=likelihood,
        parameters=partial(summary.saved_parameters, normal, theta, information, df, inflation, together),
    )
    return NormalModel(
        point,
        information,
        probes,
        moves,
        df,
        inflation,
        together,
        passes.settings.level,
        passes.settings.point,
        counts.sum(),
        [part],
        implicit_notice(structure),
    )
