"""What a fit says of itself: coefficients, variances, autocorrelations and the likelihood."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from emdsl.families.mixed.correlation import correlation, rates
from emdsl.families.mixed.layout import PlacedGroup
from emdsl.inference.estimates import FitSummary, Likelihood, Regression
from emdsl.notices import Notice
from emdsl.numerics.arrays import Floats, Ints, Sparse, from_entries

if TYPE_CHECKING:
    from emdsl.families.mixed.fit import MixedFit

ERRORS = "(errors)"


def summary_of(fit: MixedFit) -> FitSummary:
    notices = []
    if not fit.maximum.converged:
        message = f"the likelihood was still rising after {fit.maximum.iterations:,} iterations; simplify the model"
        notices.append(Notice("not_converged", f"line {fit.layout.groups[0].group.line}: {message}"))
    return FitSummary(
        rss=np.nan,
        df=int(sum(corrections[1].sum() for corrections in fit.small_sample)),
        regressions=tuple(_regressions(fit)),
        notices=tuple(notices),
        likelihood=Likelihood(_log_likelihood(fit), fit.maximum.iterations, (), np.zeros(0), np.zeros((0, 0))),
        diagnostics={"restricted": fit.layout.restricted, "variances": list(_variances(fit))},
    )


def coefficient_map(placed: PlacedGroup, response: int, nodes: int, slopes: Ints | None = None) -> Sparse:
    """(terms and then incomplete predictors, nodes): how the coefficients in the data's units change with the nodes."""
    k, chosen = len(placed.group.responses), placed.coefficients[response]
    found = placed.fixed.to_raw @ from_entries(
        np.ones(len(chosen)), np.arange(len(chosen)), chosen, (len(chosen), nodes)
    )
    if slopes is not None and len(slopes):
        below = from_entries(1 / placed.spread[k:], np.arange(len(slopes)), slopes, (len(slopes), nodes))
        if (at := placed.fixed.intercept) is not None:
            found = found - from_entries(
                placed.centre[k:] / placed.spread[k:], np.full(len(slopes), at), slopes, found.shape
            )
        found = sparse.vstack([found, below], format="csr")
    return found * placed.spread[response]


def _regressions(fit: MixedFit) -> Iterator[Regression]:
    posterior, groups = fit.uncertainty, fit.layout.groups
    maps = [
        coefficient_map(placed, response, posterior.model.nodes, added)
        for placed, slopes in zip(groups, fit.slope_nodes, strict=True)
        for response, added in enumerate(slopes)
    ]
    whole = sparse.vstack(maps, format="csr")
    variances = ((whole[:, posterior.analysis.border] @ posterior.border_loadings()) ** 2).sum(axis=1)
    # A coefficient outside the border is a factor's, which depends on one node alone.
    if len(local := np.flatnonzero(np.diff(whole[:, posterior.analysis.local].indptr))):
        variances[local] = whole[local].power(2) @ posterior.variances()
    errors = iter(np.split(np.sqrt(variances), np.cumsum([rows.shape[0] for rows in maps])))
    for placed, supports in zip(groups, fit.knowledge.supports, strict=True):
        group, table = placed.group, fit.layout.coefficients(placed, fit.parameters, fit.posterior.mean)
        names = (*group.names, *(piece.label for piece in group.predictors))
        for piece, estimate, support in zip(group.responses, table, supports, strict=True):
            unknown = np.pad(support.undetermined, (0, len(group.predictors)))
            yield Regression(piece.label, group.line, names, estimate, np.where(unknown, np.nan, next(errors)))


def _log_likelihood(fit: MixedFit) -> float | None:
    """None where it is only approximate, or is restricted and so depends on an arbitrary prior."""
    knowledge, layout = fit.knowledge, fit.layout
    approximate = not knowledge.is_exact or fit.posterior.analysis.border_root is not None
    if approximate or (layout.restricted and knowledge.open.any()):
        return None
    value = fit.posterior.log_likelihood + knowledge.log_jacobian()
    for placed in layout.groups if layout.restricted else ():
        to_raw, k = placed.fixed.to_raw, len(placed.group.responses)
        mixed = np.flatnonzero(np.diff(to_raw.indptr) > 1)
        volume = np.log(np.abs(np.delete(to_raw.diagonal(), mixed))).sum()
        volume += np.linalg.slogdet(to_raw[mixed][:, mixed].toarray())[1]
        value += k * volume + to_raw.shape[0] * np.log(placed.spread[:k]).sum()
    return value


def _variances(fit: MixedFit) -> Iterator[dict[str, Any]]:
    for placed in fit.layout.groups:
        group, k = placed.group, len(placed.group.responses)
        labels, spread = [piece.label for piece in group.responses], np.diag(placed.spread[:k])
        for placed_effect in placed.effects:
            members = [(label, term) for label in labels for term in placed_effect.effect.terms]
            step = f"{group.key}, {placed_effect.effect.group}, step"
            yield _describe(
                fit, placed_effect.component, members, np.kron(spread, placed_effect.rotation).astype(float), step
            ) | {
                "line": group.line,
                "group": placed_effect.effect.group,
                "levels": len(placed_effect.effect.levels),
            }
        # The errors' variances are those at a weight of 1.
        process = fit.model.components[placed.component].process
        powers = 1 + process.powers(fit.model.split(fit.parameters)[placed.component]) if process.free_power else 1.0
        spread = spread * np.exp(0.5 * powers * fit.layout.scales.known.get(f"{group.key}, weight", [0.0])[0])
        found = _describe(fit, placed.component, [(label, None) for label in labels], spread, f"{group.key}, step")
        for member, power in zip(found["members"], np.broadcast_to(powers, k), strict=True):
            member |= {"weight_power": float(power)} if process.free_power else {}
        yield found | {"line": group.line, "group": ERRORS, "levels": len(placed.rows)}


def _describe(
    fit: MixedFit, component: int, members: Sequence[tuple[str, str | None]], to_raw: Floats, step: str
) -> dict[str, Any]:
    """In a series, the covariance is that of the innovations at one step."""
    process, parameters = fit.model.components[component].process, fit.model.split(fit.parameters)[component]
    covariance = to_raw @ process.covariance(parameters) @ to_raw.T
    found: list[dict[str, Any]] = [
        {"response": response, "term": term, "sd": float(sd)}
        for (response, term), sd in zip(members, np.sqrt(np.diag(covariance)), strict=True)
    ]
    record: dict[str, Any] = {"members": found, "covariance": covariance.tolist()}
    if process.dynamics != "none":
        record["step"] = fit.layout.scales.known[step][0]
        for member, column in zip(found, process.correlations(parameters).T, strict=True):
            member["autocorrelation"] = float(correlation(process.dynamics, column, np.ones(1))[0])
            member["form"] = "ar1" if process.dynamics == "ar1" else "trend" if column[2] < 0 else "noisy level"
            if process.dynamics == "trend":
                member |= dict(zip(("slow_rate", "fast_rate", "rough_share"), map(float, rates(column)), strict=True))
    return record
