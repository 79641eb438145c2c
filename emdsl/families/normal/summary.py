"""A maximum in the data's units: regressions, means and covariances, the log-likelihood, and saved parameters."""

from __future__ import annotations

from typing import Any

import numpy as np

from emdsl.families.normal.estep import Expectation
from emdsl.families.normal.frame import Frame
from emdsl.families.normal.information import Information
from emdsl.families.normal.iterate import Maximum
from emdsl.families.normal.model import FactoredNormal
from emdsl.families.normal.structure import plain_piece
from emdsl.inference.estimates import Coefficients, Likelihood, Regression
from emdsl.numerics.arrays import Floats, joined


def regressions(
    normal: FactoredNormal, theta: Floats, information: Information | None = None, inflation: Floats | None = None
) -> tuple[Regression, ...]:
    """Each member of a block on the other members and the terms, as the model's equations are written."""
    frame, found = normal.frame, []
    vectors, variances = normal.contrasts(theta)
    is_exact = np.array([regression.exact is not None for regression in normal.regressions])
    for position, block in enumerate(frame.structure.blocks):
        in_block = np.array([regression.block == position for regression in normal.regressions])
        precision = (vectors.T * ((in_block & ~is_exact) / variances)) @ vectors
        exact = (vectors.T * (in_block & is_exact)) @ vectors
        slopes = None if information is None else normal.precision_slopes(theta, in_block)
        for index, equation in zip(np.flatnonzero(in_block), block.equations, strict=False):
            regression = normal.regressions[index]
            j = regression.response
            terms = (*(piece.label for piece in block.members if piece != equation.response), *block.terms)
            terms = equation.names if set(terms) == set(equation.names) else terms
            to_raw = -normal.unscaling(regression)[[frame.index[name] for name in terms]]
            row = exact[j] / exact[j, j] if exact[j, j] else precision[j] / precision[j, j]
            errors = np.full(len(terms), 0.0 if exact[j, j] else np.nan)
            if information is not None and slopes is not None and inflation is not None and not exact[j, j]:
                change = to_raw @ (slopes[:, j] - np.outer(slopes[:, j, j], row)).T / precision[j, j]
                errors = np.linalg.norm(change @ information.root, axis=1)
                drift = np.linalg.norm(change @ information.undetermined_directions, axis=1)
                errors = np.where(drift > 1e-4 * errors, np.nan, errors * np.sqrt(inflation[index]))
            found.append(Regression(equation.response.label, equation.line, terms, to_raw @ row + 0.0, errors))
    return tuple(found)


def named_coefficients(normal: FactoredNormal, theta: Floats) -> Coefficients:
    return {key: value for regression in regressions(normal, theta) for key, value in regression.by_name().items()}


def log_likelihood(maximum: Maximum, theta: Floats, deviance: float) -> float:
    """Of the observed cells and the equalities, on the link scale, without the prior."""
    normal, frame, known = maximum.normal, maximum.normal.frame, maximum.step.known
    responses = [regression.response for regression in normal.regressions]
    rows = frame.row_counts @ normal.active
    dimensions = rows[normal.free].sum() - frame.has_equation.sum() + (0 if known is None else len(known.target))
    scales = (rows * np.log(frame.spread[responses]))[normal.free].sum() - np.log(
        frame.cell_spread[frame.has_equation]
    ).sum()
    if frame.root_weights is not None:
        scales -= np.log(frame.root_weights) @ normal.active[:, normal.free].sum(axis=1)[frame.regime]
    prior = normal.penalty(theta, 0 * frame.row_counts)
    return float(-(deviance - prior + dimensions * np.log(2 * np.pi)) / 2 - scales)


def likelihood(maximum: Maximum, with_trace: bool) -> Likelihood:
    steps = maximum.history if with_trace else ()
    traced = trace(
        maximum.normal, [(theta, -2 * log_likelihood(maximum, theta, deviance)) for theta, deviance in steps]
    )
    found = moments(maximum.normal.frame, unweighted_products(maximum.step))
    return Likelihood(log_likelihood(maximum, *maximum.history[-1]), len(maximum.history) - 1, *found, traced)


def trace(normal: FactoredNormal, steps: list[tuple[Floats, float]]) -> tuple[dict[str, Any], ...]:
    """From each iteration's parameters and -2 log-likelihood."""
    return tuple(
        {
            "iteration": iteration,
            "minus_2_log_likelihood": float(deviance),
            "coefficients": {f"{key[1]} ~ {key[2]}": value for key, value in named_coefficients(normal, theta).items()},
        }
        for iteration, (theta, deviance) in enumerate(steps)
    )


def unweighted_products(step: Expectation) -> Floats:
    filled, covariances = step.sums(None if step.frame.root_weights is None else step.frame.root_weights**-2.0)
    return filled + covariances


def moments(frame: Frame, unweighted: Floats) -> tuple[tuple[str, ...], Floats, Floats]:
    """Expected means and covariances of the numeric columns, over the rows that are in every equation."""
    full = np.flatnonzero(frame.regimes.all(axis=1))
    if not len(full):
        return (), np.zeros(0), np.zeros((0, 0))
    pieces = dict(enumerate(frame.pieces)) | {
        frame.index[name]: piece
        for name, (term, _) in frame.structure.covariates.items()
        if (piece := plain_piece(term))
    }
    chosen = sorted(pieces, key=lambda position: frame.system.variables.index(pieces[position].column))
    products = unweighted[full[0]] / unweighted[full[0], frame.k, frame.k]
    means, spread = products[frame.k, chosen], frame.spread[chosen]
    covariances = (products[np.ix_(chosen, chosen)] - np.outer(means, means)) * np.outer(spread, spread)
    return tuple(frame.names[j] for j in chosen), frame.centre[chosen] + spread * means, covariances


def saved_parameters(
    normal: FactoredNormal,
    theta: Floats,
    information: Information | None,
    df: Floats,
    inflation: Floats,
    together: Floats,
) -> dict[str, Any]:
    frame = normal.frame
    vectors, variances = normal.contrasts(theta)
    directions = (
        np.zeros((normal.size, 0))
        if information is None
        else np.hstack([information.root, information.undetermined_directions])
    )
    equations, moves, variance_moves = [], [], []
    for index, regression in enumerate(normal.regressions):
        block = frame.structure.blocks[regression.block]
        to_raw, piece = normal.unscaling(regression)[regression.predictors], frame.pieces[regression.response]
        written = [equation for equation in block.equations if equation.response == piece]
        names = [frame.names[j] for j in regression.predictors]
        every = [name for equation in written for term in equation.terms for name in (*term.names, *term.baseline)]
        equations.append(
            {
                "line": written[0].line if written else None,
                "response": piece.label,
                "coefficients": dict(zip(names, (-to_raw @ vectors[index] + 0.0).tolist(), strict=True)),
                "baseline": [name for name in every if name not in names],
                "variance": float(variances[index] * frame.spread[regression.response] ** 2)
                * (regression.exact is None),
                "df": float(df[index]),
                "inflation": float(inflation[index]),
                "observed_with": dict(zip(frame.names, together[regression.response].tolist(), strict=False)),
                "scale": float(frame.spread[regression.response]),
            }
        )
        span = normal.spans.get(index)
        moves.append(
            to_raw[:, regression.predictors] @ directions[span] if span else np.zeros((len(names), directions.shape[1]))
        )
        variance_moves.append(directions[span.stop] if span else np.zeros(directions.shape[1]))
    rows = joined([*moves, np.array(variance_moves)]).T.tolist()
    informed = 0 if information is None else information.root.shape[1]
    return {
        "equations": equations,
        "covariance_root": None if information is None else rows[:informed],
        "undetermined": rows[informed:],
    }


def residual_squares(normal: FactoredNormal, theta: Floats, filled: Floats) -> float:
    """The filled table's sum of squared residuals, from its products, (regimes, width, width)."""
    vectors, _ = normal.contrasts(theta)
    squares = sum(
        active * ((vectors @ products) * vectors).sum(axis=1)
        for active, products in zip(normal.active, filled, strict=True)
    )
    responses = [regression.response for regression in normal.regressions]
    return float(np.maximum(squares, 0.0) @ normal.frame.spread[responses] ** 2)
