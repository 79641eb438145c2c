"""Whether the observed cells can support the model, and how many degrees of freedom each variable has."""

from __future__ import annotations

import numpy as np

from emdsl.errors import EstimationError
from emdsl.families.normal.estep import Known
from emdsl.families.normal.frame import Frame
from emdsl.families.normal.model import Chain, Statistics, inverse_root
from emdsl.notices import count, listing
from emdsl.numerics.arrays import Floats, entry_rows


def observations(frame: Frame, known: Known | None) -> Floats:
    """regimes x variables: the observed cells, and a share of each equality, which is worth one of them."""
    own = frame.has_equation
    slots = frame.regime[frame.cell_row] * frame.k + frame.cell_variable
    counts = -np.bincount(slots[own], minlength=frame.modelled.size).astype(float)
    if known is not None:
        shares = 1 / np.diff(known.matrix.indptr)[entry_rows(known.matrix)]
        counts += np.bincount(slots[known.matrix.indices], shares, frame.modelled.size)
    return (counts.reshape(frame.modelled.shape) + frame.row_counts[:, None]).round(9)


def check_support(frame: Frame) -> None:
    known = Known.of(frame, frame.system.constraints)
    counts = observations(frame, known)
    in_equality = np.zeros(frame.k, dtype=bool)
    in_equality[frame.cell_variable[known.matrix.indices] if known else []] = True
    for position, block in enumerate(frame.structure.blocks):
        regimes = frame.regimes[:, position]
        own = np.array([frame.index[piece.label] for piece in block.members])
        seen = counts[regimes].sum(axis=0)[own]
        if (seen == 0).any():
            raise EstimationError(
                f"line {block.line}: there is no observed value of {_names(frame, own[seen == 0])}, so there is "
                "nothing to estimate from"
            )
        terms = np.array([frame.index[name] for name in block.terms], dtype=int)
        needed = len(own) + len(terms)
        if (seen < needed).any():
            covariates = frame.matrix[np.ix_(regimes[frame.regime], terms)]
            needed = len(own) + inverse_root(covariates.T @ covariates).shape[1]
        if (seen < needed).any():
            raise EstimationError(
                f"line {block.line}: too few observed values of {_names(frame, own[seen < needed])} (as few as "
                f"{seen.min():g}) for {count(needed - 1, 'coefficient')} each. Model fewer columns together"
            )
        if not any(regimes[regime] for regime, _ in frame.complete):
            _check_pairs(frame, regimes, own[~in_equality[own]], block.line)


def _check_pairs(frame: Frame, regimes: np.ndarray, own: np.ndarray, line: int) -> None:
    together = np.zeros((frame.k, frame.k))
    for group in frame.groups:
        if regimes[group.regime]:
            present = np.ones((frame.k, group.patterns.shape[1]))
            np.put_along_axis(present, group.patterns, 0.0, axis=0)
            together += present @ present.T
    apart = np.argwhere(np.triu(together[np.ix_(own, own)] == 0, 1))
    if len(apart):
        pairs = listing(f"`{frame.names[own[one]]}` with `{frame.names[own[other]]}`" for one, other in apart)
        raise EstimationError(
            f"line {line}: no row observes {pairs}, so the data cannot say how they are related. "
            "Give each an equation of its own that leaves the other out"
        )


def _names(frame: Frame, variables: np.ndarray) -> str:
    return listing((f"`{frame.names[j]}`" for j in variables), most=8)


def degrees_of_freedom(chain: Chain, known: Known | None, statistics: Statistics) -> tuple[Floats, Floats]:
    return link_degrees(chain, observations(chain.frame, known), statistics)


def link_degrees(chain: Chain, counts: Floats, statistics: Statistics) -> tuple[Floats, Floats]:
    """For each link: observations less coefficients, and the factor that unbiases a maximum-likelihood variance."""
    sums, ranks = chain.sums(statistics), {}
    for index in chain.free:  # the last link of a block has the most predictors
        ranks[chain.links[index].block] = chain.links[index].predictors
    coefficients = {b: inverse_root(sums[b][0][np.ix_(own, own)]).shape[1] for b, own in ranks.items()}
    seen = np.array([counts[chain.active[:, i], link.response].sum() for i, link in enumerate(chain.links)])
    df = np.maximum(seen - [coefficients.get(link.block, 0) for link in chain.links], 1.0)
    return df, seen / df
