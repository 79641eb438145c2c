"""A maximum in the data's units: regressions, means and covariances, the log-likelihood, and saved parameters."""

from __future__ import annotations

from typing import Any

import numpy as np

from emdsl.families.normal.estep import Expectation
from emdsl.families.normal.frame import Frame
from emdsl.families.normal.information import Information
from emdsl.families.normal.iterate import Maximum
from emdsl.families.normal.model import Chain
from emdsl.families.normal.structure import plain_piece
from emdsl.inference.estimates import Coefficients, Likelihood, Regression
from emdsl.numerics.arrays import Floats, joined


def regressions(
    chain: Chain, theta: Floats, information: Information | None = None, inflation: Floats | None = None
) -> tuple[Regression, ...]:
    """Each member of a block on the other members and the terms, as the model's equations are written."""
    frame, found = chain.frame, []
    vectors, variances = chain.rows(theta)
    pinned = np.array([link.pinned is not None for link in chain.links])
    for position, block in enumerate(frame.structure.blocks):
        in_block = np.array([link.block == position for link in chain.links])
        precision = (vectors.T * ((in_block & ~pinned) / variances)) @ vectors
        exact = (vectors.T * (in_block & pinned)) @ vectors
        slopes = None if information is None else chain.precision_slopes(theta, in_block)
        for index, equation in zip(np.flatnonzero(in_block), block.equations, strict=False):
            link = chain.links[index]
            own = link.response
            terms = (*(piece.label for piece in block.members if piece != equation.response), *block.terms)
            terms = equation.names if set(terms) == set(equation.names) else terms
            to_raw = -chain.unscaling(link)[[frame.index[name] for name in terms]]
            row = exact[own] / exact[own, own] if exact[own, own] else precision[own] / precision[own, own]
            errors = np.full(len(terms), 0.0 if exact[own, own] else np.nan)
            if information is not None and slopes is not None and inflation is not None and not exact[own, own]:
                change = to_raw @ (slopes[:, own] - np.outer(slopes[:, own, own], row)).T / precision[own, own]
                errors = np.linalg.norm(change @ information.root, axis=1)
                drift = np.linalg.norm(change @ information.open_directions, axis=1)
                errors = np.where(drift > 1e-4 * errors, np.nan, errors * np.sqrt(inflation[index]))
            found.append(Regression(equation.response.label, equation.line, terms, to_raw @ row + 0.0, errors))
    return tuple(found)


def named_coefficients(chain: Chain, theta: Floats) -> Coefficients:
    return {key: value for regression in regressions(chain, theta) for key, value in regression.by_name().items()}


def log_likelihood(maximum: Maximum, theta: Floats, deviance: float) -> float:
    """Of the observed cells and the equalities, on the link scale, without the prior."""
    chain, frame, known = maximum.chain, maximum.chain.frame, maximum.step.known
    responses = [link.response for link in chain.links]
    rows = frame.row_counts @ chain.active
    dimensions = rows[chain.free].sum() - frame.has_equation.sum() + (0 if known is None else len(known.target))
    scales = (rows * np.log(frame.spread[responses]))[chain.free].sum() - np.log(
        frame.cell_spread[frame.has_equation]
    ).sum()
    if frame.root_weights is not None:
        scales -= np.log(frame.root_weights) @ chain.active[:, chain.free].sum(axis=1)[frame.regime]
    prior = chain.penalty(theta, 0 * frame.row_counts)
    return float(-(deviance - prior + dimensions * np.log(2 * np.pi)) / 2 - scales)


def likelihood(maximum: Maximum, with_trace: bool) -> Likelihood:
    steps = maximum.history if with_trace else ()
    traced = trace(maximum.chain, [(theta, -2 * log_likelihood(maximum, theta, deviance)) for theta, deviance in steps])
    found = moments(maximum.chain.frame, unweighted_products(maximum.step))
    return Likelihood(log_likelihood(maximum, *maximum.history[-1]), len(maximum.history) - 1, *found, traced)


def trace(chain: Chain, steps: list[tuple[Floats, float]]) -> tuple[dict[str, Any], ...]:
    """From each iteration's parameters and -2 log-likelihood."""
    return tuple(
        {
            "iteration": iteration,
            "minus_2_log_likelihood": float(deviance),
            "coefficients": {f"{key[1]} ~ {key[2]}": value for key, value in named_coefficients(chain, theta).items()},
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
    chain: Chain, theta: Floats, information: Information | None, df: Floats, inflation: Floats
) -> dict[str, Any]:
    frame = chain.frame
    vectors, variances = chain.rows(theta)
    directions = (
        np.zeros((chain.size, 0)) if information is None else np.hstack([information.root, information.open_directions])
    )
    equations, moves, variance_moves = [], [], []
    for index, link in enumerate(chain.links):
        block = frame.structure.blocks[link.block]
        to_raw, piece = chain.unscaling(link)[link.predictors], frame.pieces[link.response]
        written = [equation for equation in block.equations if equation.response == piece]
        names = [frame.names[j] for j in link.predictors]
        every = [name for equation in written for term in equation.terms for name in (*term.names, *term.baseline)]
        equations.append(
            {
                "line": written[0].line if written else None,
                "response": piece.label,
                "coefficients": dict(zip(names, (-to_raw @ vectors[index] + 0.0).tolist(), strict=True)),
                "baseline": [name for name in every if name not in names],
                "variance": float(variances[index] * frame.spread[link.response] ** 2) * (link.pinned is None),
                "df": float(df[index]),
                "inflation": float(inflation[index]),
                "scale": float(frame.spread[link.response]),
            }
        )
        span = chain.spans.get(index)
        moves.append(
            to_raw[:, link.predictors] @ directions[span] if span else np.zeros((len(names), directions.shape[1]))
        )
        variance_moves.append(directions[span.stop] if span else np.zeros(directions.shape[1]))
    rows = joined([*moves, np.array(variance_moves)]).T.tolist()
    informed = 0 if information is None else information.root.shape[1]
    return {
        "equations": equations,
        "covariance_root": None if information is None else rows[:informed],
        "undetermined": rows[informed:],
    }
