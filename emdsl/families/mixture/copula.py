"""How the missing cells of one row depend on each other, apart from each one's own distribution.

Everything here is in normal scores. A factor is taken as a number: its point, projected on the direction that the
other variables predict best.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.special import ndtr, ndtri

from emdsl.families.mixture.coding import Coding
from emdsl.families.mixture.components import Block, Conditioner, Mixtures, blocks_of, inverted
from emdsl.families.mixture.ensemble import Ensemble, warped_rows
from emdsl.families.mixture.predictions import Joint, Rows
from emdsl.numerics.arrays import Floats, Ints, Sparse, from_entries

LARGEST_CORRELATION = 0.9999


def directions_of(coding: Coding, normal: Mixtures) -> Floats:
    """(coordinates,): 1 for a number, and each factor's first canonical direction under this normal model."""
    directions, covariance = np.ones(len(coding.owner)), normal.covariances[0]
    precision = np.linalg.inv(covariance) if coding.factors else covariance
    for span in (coding.spans[at] for at in coding.factors):
        directions[span] = np.linalg.eigh(covariance[span, span] - np.linalg.inv(precision[span, span]))[1][:, -1]
    return directions


def _projection(coding: Coding, directions: Floats, block: Block) -> Floats:
    """(missing, missing, rows): gives each coordinate the projected value of its whole variable."""
    owners = coding.owner[block.missing]
    return (owners[:, None] == owners[None]) * directions[block.missing]


def _projected(joint: Joint, projection: Floats) -> tuple[Floats, Floats]:
    """Means and standard deviations, (missing, rows, components) each."""
    if len(projection) < 20:
        moved = np.einsum("abr,bdrc->adrc", projection, joint.covariances)
    else:
        by_row = projection.transpose(2, 0, 1)[:, None] @ joint.covariances.transpose(2, 3, 0, 1)
        moved = by_row.transpose(2, 3, 0, 1)
    variances = np.einsum("adrc,adr->arc", moved, projection)
    return np.einsum("abr,brc->arc", projection, joint.means), np.sqrt(variances)


def draw_scores(ensemble: Ensemble, directions: Floats, known: Rows, generator: np.random.Generator) -> Floats:
    """(rows, variables): standard normal scores, with the dependence that one mixture, picked at random, gives them."""
    coding, matrix = ensemble.coding, known.matrix
    scores = generator.standard_normal((len(matrix), len(coding.coders)))
    rows = np.flatnonzero(np.isnan(matrix[:, [span.start for span in coding.spans]]).sum(axis=1) > 1)
    shares = np.concatenate([layer.weights.mean(axis=0) for layer in ensemble.layers])
    members = [(layer, at) for layer in ensemble.layers for at in range(len(layer.mixtures.sizes))]
    layer, member = members[generator.choice(len(members), p=shares / shares.sum())]
    conditioner = Conditioner(layer.mixtures.take(np.arange(len(layer.mixtures.sizes)) == member))
    known = warped_rows(coding, layer.warps, known.take(rows))
    for block in blocks_of(known.matrix, len(conditioner.counts)):
        joint, each = Joint.of(conditioner, block, known), np.arange(len(block.rows))
        chosen = (np.log(joint.weights) + generator.gumbel(size=joint.weights.shape)).argmax(axis=1)
        roots = np.linalg.cholesky(joint.covariances[:, :, each, chosen].transpose(2, 0, 1))
        drawn = joint.means[:, each, chosen] + np.einsum(
            "rab,br->ar", roots, generator.standard_normal(block.missing.shape)
        )
        projection = _projection(coding, directions, block)
        means, deviations = _projected(joint, projection)
        values = np.einsum("abr,br->ar", projection, drawn)
        below = (ndtr((values[:, :, None] - means) / deviations) * joint.weights).sum(axis=2)
        scores[rows[block.rows], coding.owner[block.missing]] = ndtri(np.clip(below, 1e-9, 1 - 1e-9))
    return scores


def normal_moments(coding: Coding, directions: Floats, normal: Mixtures, known: Rows) -> Floats:
    """(2, rows, variables): each missing cell's mean and standard deviation under one normal model; else 0 and 1."""
    shape = len(known.matrix), len(coding.coders)
    table = np.stack([np.zeros(shape), np.ones(shape)])
    conditioner, known = Conditioner(normal), known.unfitted()
    for block in blocks_of(known.matrix, 1):
        joint = Joint.of(conditioner, block, known)
        moments = _projected(joint, _projection(coding, directions, block))
        table[:, block.rows, coding.owner[block.missing]] = np.array(moments)[..., 0]
    return table


def score_precision(ensemble: Ensemble, known: Rows, index: Ints, size: int) -> Sparse:
    """(size, size): the inverse correlation matrix of some numeric cells, under all the mixtures together.

    `index`, (rows, variables), gives each such cell's place in the result, and is -1 elsewhere.
    """
    coding, rows = ensemble.coding, np.flatnonzero((index >= 0).any(axis=1))
    most = max(len(layer.mixtures.counts) for layer in ensemble.layers)
    by_layer = [warped_rows(coding, layer.warps, known.take(rows)) for layer in ensemble.layers]
    entries: list[tuple[Floats, Ints, Ints]] = []
    for blocks in zip(*(blocks_of(warped.matrix, most) for warped in by_layer), strict=True):
        places = index[rows[blocks[0].rows], coding.owner[blocks[0].missing]]
        covariance = np.zeros((len(places), *places.shape))
        for layer, warped, block in zip(ensemble.layers, by_layer, blocks, strict=True):
            joint, shares = Joint.of(layer.conditioner, block, warped), layer.weights.mean(axis=0)
            weights = joint.weights * shares[layer.mixtures.owner]
            spread = joint.means - (joint.means * weights).sum(axis=2, keepdims=True) / shares.sum()
            covariance += np.einsum("abrc,rc->abr", joint.covariances + spread[:, None] * spread[None], weights)
        deviations, both = np.sqrt(np.einsum("aar->ar", covariance)), (places[:, None] >= 0) & (places[None] >= 0)
        correlation = np.where(both, LARGEST_CORRELATION * covariance / deviations[:, None] / deviations[None], 0.0)
        correlation[np.diag_indices(len(places))] = 1.0
        first, second, row = np.nonzero(both)
        entries.append((inverted(correlation)[0][both], places[first, row], places[second, row]))
    if not entries:
        return sparse.csr_array((size, size))
    values, rows_of, columns_of = map(np.concatenate, zip(*entries, strict=True))
    return from_entries(values, rows_of, columns_of, (size, size))
