"""Whether the observed cells can support the model, and how many degrees of freedom each variable has."""

from __future__ import annotations

import numpy as np

from emdsl.errors import EstimationError
from emdsl.families.normal.estep import KnownTotals
from emdsl.families.normal.frame import Frame
from emdsl.families.normal.model import FactoredNormal, Statistics, inverse_root
from emdsl.families.normal.structure import Structure
from emdsl.ir.system import System
from emdsl.notices import count, listing
from emdsl.numerics.arrays import Floats, Mask, entry_rows

MANY_DEGREES = 500  # beyond this the t distribution is as good as normal


def observations(frame: Frame, known: KnownTotals | None) -> Floats:
    """(regimes, k): the observed cells, and a share of each equality, which is worth one of them."""
    modelled = frame.has_equation
    slots = frame.regime[frame.cell_row] * frame.k + frame.cell_variable
    counts = -np.bincount(slots[modelled], minlength=frame.modelled.size).astype(float)
    if known is not None:
        shares = 1 / np.diff(known.matrix.indptr)[entry_rows(known.matrix)]
        counts += np.bincount(slots[known.matrix.indices], shares, frame.modelled.size)
    return (counts.reshape(frame.modelled.shape) + frame.row_counts[:, None]).round(9)


def check_support(system: System, structure: Structure) -> None:
    """Refuse a model with too few observed cells, or with two variables that no row observes together."""
    incomplete = np.zeros(len(system.table_rows), dtype=bool)
    for piece in structure.pieces:
        incomplete[system.columns[piece.column].missing] = True
    blocks = structure.blocks
    if all((block.rows & ~incomplete).sum() >= len(block.members) + len(block.terms) for block in blocks):
        return
    frame = Frame(system, structure)
    known = KnownTotals.of(frame, frame.system.constraints)
    counts = observations(frame, known)
    in_equality = np.zeros(frame.k, dtype=bool)
    in_equality[frame.cell_variable[known.matrix.indices] if known else []] = True
    for position, block in enumerate(frame.structure.blocks):
        regimes = frame.regimes[:, position]
        members = np.array([frame.index[piece.label] for piece in block.members])
        seen = counts[regimes].sum(axis=0)[members]
        if (seen == 0).any():
            raise EstimationError(
                f"line {block.line}: there is no observed value of {_names(frame, members[seen == 0])}, so there is "
                "nothing to estimate from"
            )
        terms = np.array([frame.index[name] for name in block.terms], dtype=int)
        needed = len(members) + len(terms)
        if (seen < needed).any():
            covariates = frame.matrix[np.ix_(regimes[frame.regime], terms)]
            needed = len(members) + inverse_root(covariates.T @ covariates).shape[1]
        if (seen < needed).any():
            raise EstimationError(
                f"line {block.line}: too few observed values of {_names(frame, members[seen < needed])} (as few as "
                f"{seen.min():g}) for {count(needed - 1, 'coefficient')} each. Model fewer columns together"
            )
        if not any(regimes[regime] for regime, _ in frame.complete):
            _check_pairs(frame, regimes, members[~in_equality[members]], block.line)


def _check_pairs(frame: Frame, regimes: np.ndarray, members: np.ndarray, line: int) -> None:
    check_observed_together(frame, observed_together(frame, regimes), members, line)


def observed_together(frame: Frame, regimes: Mask | None = None) -> Floats:
    """(k, k): how many rows of these regimes, by default all, observe both of two variables."""
    together = np.zeros((frame.k, frame.k))
    for regime, modelled in enumerate(frame.modelled * 1.0):
        if regimes is None or regimes[regime]:
            # Rows that miss neither: all rows, less those that miss each, plus those that miss both.
            both = np.zeros(frame.k**2)
            for group in (group for group in frame.groups if group.regime == regime):
                pairs = group.patterns[:, None] * frame.k + group.patterns[None]
                both += np.bincount(pairs.ravel(), np.broadcast_to(group.repeats, pairs.shape).ravel(), len(both))
            each = both[:: frame.k + 1]
            neither = frame.row_counts[regime] - each - each[:, None] + both.reshape(frame.k, frame.k)
            together += neither * modelled * modelled[:, None]
    return together


def check_observed_together(frame: Frame, together: Floats, variables: np.ndarray, line: int) -> None:
    """`together`, (k, k), is positive where some row observes both variables."""
    apart = np.argwhere(np.triu(together[np.ix_(variables, variables)] == 0, 1))
    if len(apart):
        pairs = listing(f"`{frame.names[one]}` with `{frame.names[other]}`" for one, other in variables[apart])
        raise EstimationError(
            f"line {line}: no row observes {pairs}, so the data cannot say how they are related. "
            "Give each an equation of its own that leaves the other out"
        )


def _names(frame: Frame, variables: np.ndarray) -> str:
    return listing((f"`{frame.names[j]}`" for j in variables), most=8)


def degrees_of_freedom(
    normal: FactoredNormal, known: KnownTotals | None, statistics: Statistics
) -> tuple[Floats, Floats]:
    return regression_degrees(normal, observations(normal.frame, known), statistics)


def regression_degrees(normal: FactoredNormal, counts: Floats, statistics: Statistics) -> tuple[Floats, Floats]:
    """For each regression: observations less coefficients, and the factor that unbiases its variance."""
    sums, ranks = normal.sums(statistics), {}
    for index in normal.free:  # the last regression of a block has the most predictors
        ranks[normal.regressions[index].block] = normal.regressions[index].predictors
    coefficients = {b: inverse_root(sums[b][0][np.ix_(widest, widest)]).shape[1] for b, widest in ranks.items()}
    seen = np.array(
        [counts[normal.active[:, i], regression.response].sum() for i, regression in enumerate(normal.regressions)]
    )
    df = np.maximum(seen - [coefficients.get(regression.block, 0) for regression in normal.regressions], 1.0)
    return df, seen / df


def effective_pairs(together: Floats, counts: Floats) -> Floats:
    """(k, k), with the equalities' share of `counts`, (regimes, k), added for both variables."""
    seen = counts.sum(axis=0)
    extra = np.maximum(seen - np.diag(together), 0.0)
    return together + extra + extra[:, None]


def _related(normal: FactoredNormal) -> Mask:
    """(k, k): the pairs of variables that stand together in some regression."""
    k, related = normal.frame.k, np.zeros((normal.frame.k,) * 2, dtype=bool)
    for regression in normal.regressions:
        members = np.append(regression.predictors[regression.predictors < k], regression.response)
        related[np.ix_(members, members)] = True
    return related


def _fewer_rows(df: Floats, inflation: Floats, rows: Floats) -> tuple[Floats, Floats]:
    """The degrees of freedom and inflation with at most this many rows, and the same coefficients."""
    seen = df * inflation
    rows = np.minimum(seen, np.where(rows - (seen - df) < MANY_DEGREES, rows, np.inf))
    fewer = np.maximum(rows - (seen - df), 1.0)
    return np.where(rows < seen, fewer, df), np.where(rows < seen, np.maximum(rows / fewer, inflation), inflation)


def coefficient_inflation(normal: FactoredNormal, df: Floats, inflation: Floats, together: Floats) -> Floats:
    """(regressions,): a coefficient rests on the rows that observe its response and its predictor together."""
    rows = np.where(_related(normal), together, np.inf).min(axis=1)
    return _fewer_rows(df, inflation, rows[[regression.response for regression in normal.regressions]])[1]


def cell_degrees(normal: FactoredNormal, df: Floats, inflation: Floats, together: Floats) -> tuple[Floats, Floats]:
    """(cells,) each, from those of the regressions.

    A cell is predicted from the related variables that its row observes, so it counts only the rows that observe its
    own variable together with the rarest of those.
    """
    frame, regression = normal.frame, normal.regression_of_cells()
    together = np.where(_related(normal), together, np.inf)
    if together.min() - (df * (inflation - 1)).max() >= MANY_DEGREES:
        return df[regression], inflation[regression]
    rows = np.full(len(regression), np.inf)
    for group in frame.groups:
        for variables, cells in zip(group.patterns, group.cells, strict=True):
            with_observed = together[variables]  # (patterns, k)
            np.put_along_axis(with_observed, group.patterns.T, np.inf, axis=1)
            rows[cells] = with_observed.min(axis=1)[group.pattern]
    return _fewer_rows(df[regression], inflation[regression], rows)
