"""A fit as JSON.

`scales` and each group's `process` are in the scaled units of `Layout`. `estimates` lists what new rows take as known:
coefficients, the effect of each level, and the last few errors of each series. Their covariance is F F', where F is
`loadings`. It is exact for the dense border, and for the rest if they are few; else it holds posterior draws.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from emdsl.families.mixed.layout import PlacedGroup
from emdsl.families.mixed.piles import find_piles
from emdsl.families.mixed.structure import plain_piece, with_known_factors
from emdsl.families.mixed.summary import coefficient_map
from emdsl.ir.system import System
from emdsl.numerics.arrays import Floats, Sparse, from_entries

if TYPE_CHECKING:
    from emdsl.families.mixed.fit import MixedFit

MOST_LOADINGS = 1_000_000
LEAST_DRAWS, MOST_DRAWS = 8, 128


def record_of(fit: MixedFit) -> dict[str, Any]:
    layout, groups = fit.layout, []
    maps: list[Sparse] = []  # from the nodes to each estimate that has a row of the loadings
    for placed, small_sample in zip(layout.groups, fit.small_sample, strict=True):
        group, first = placed.group, sum(rows.shape[0] for rows in maps)
        for piece in filter(None, map(plain_piece, group.terms)):
            layout.moments(group, piece)  # new rows may have holes where these had none
        table = layout.coefficients(placed, fit.parameters, fit.posterior.mean)
        maps += [coefficient_map(placed, at, fit.model.nodes) / placed.spread[at] for at in range(len(table))]
        record = {
            "key": group.key,
            "implicit": [[piece.column, piece.transform] for piece in group.responses] if group.implicit else [],
            "terms": [*group.names, *(piece.label for piece in group.predictors)],
            "baseline": [name for term in group.terms for name in term.baseline],
            "coefficients": table.tolist(),
            "first": first,
            "estimated": len(group.names),
            "small_sample": small_sample.tolist(),
            "process": _process(fit, placed.component),
            "effects": list(_effects(fit, placed, maps)),
            "history": _history(fit, placed, maps),
        }
        groups.append(record)
    return {
        "equations": [
            {
                "line": equation.line,
                "response": equation.response.label,
                "baseline": [name for term in equation.terms for name in term.baseline],
            }
            for equation in fit.system.equations
        ],
        "fingerprint": fingerprint(with_known_factors(fit.system)),
        "dynamics": [component.process.dynamics for component in fit.model.components],
        "parameters": fit.parameters.tolist(),
        "piles": find_piles(fit.system),
        "scales": layout.scales.known,
        "groups": groups,
        "loadings": _loadings(fit, sparse.vstack(maps, format="csr")),
    }


def fingerprint(system: System) -> str:
    """A digest of all that the likelihood reads, by which the fitted table is known again."""
    rows = system.constraints
    digest = hashlib.sha256(rows.lower[rows.is_equality].tobytes())
    for equation in system.equations:
        digest.update(repr((equation.line, equation.response.label, equation.names)).encode())
        arrays = [equation.rows, equation.weights, *(system.columns[piece.column].values for piece in equation.pieces)]
        arrays += [term.codes for term in equation.terms]
        arrays += [equation.series.unit, equation.series.time] if equation.series else []
        arrays += [
            array for effect in equation.random_effects for array in (effect.incidence.indices, effect.covariates)
        ]
        for array in (*arrays, *(constant.group for constant in system.constants)):
            digest.update(b"" if array is None else np.nan_to_num(array.astype(float), nan=np.inf).tobytes())
    return digest.hexdigest()


def _process(fit: MixedFit, component: int) -> dict[str, Any]:
    process, parameters = fit.model.components[component].process, fit.model.split(fit.parameters)[component]
    return {
        "dynamics": process.dynamics,
        "covariance": parameters[: process.covariance_size].tolist(),
        "correlations": process.correlations(parameters).tolist(),
        "powers": process.powers(parameters).tolist(),
    }


def _effects(fit: MixedFit, placed: PlacedGroup, maps: list[Sparse]) -> Iterator[dict[str, Any]]:
    """Each one's `first` is its first row of the loadings. It appends those rows to `maps`."""
    for placed_effect in placed.effects:
        effect = placed_effect.effect
        # A wide table's rows are known only by their numbers, which mean nothing in another table.
        nodes = (
            placed_effect.nodes[:0] if placed.group.equation.stacked and effect.times is None else placed_effect.nodes
        )
        yield {
            "group": effect.group,
            "terms": list(effect.terms),
            "levels": list(effect.levels[: len(nodes)]),
            "times": None if effect.times is None else effect.times.tolist(),
            "values": fit.posterior.mean[nodes].tolist(),
            "first": sum(rows.shape[0] for rows in maps),
            "process": _process(fit, placed_effect.component),
        }
        maps.append(
            from_entries(np.ones(nodes.size), np.arange(nodes.size), nodes.ravel(), (nodes.size, fit.model.nodes))
        )


def _history(fit: MixedFit, placed: PlacedGroup, maps: list[Sparse]) -> dict[str, Any] | None:
    """The errors of each series' last rows, from which later rows go on."""
    series, component = placed.group.equation.series, fit.model.components[placed.component]
    if series is None or placed.group.equation.stacked:
        return None
    process, unit = component.process, series.unit[placed.rows]
    last = np.flatnonzero(np.append(unit, np.full(process.order, -1))[process.order :] != unit)
    errors = np.hstack(
        [np.eye(process.responses), -process.slopes(fit.model.split(fit.parameters)[placed.component]).T]
    )
    to_errors = sparse.kron(sparse.eye_array(component.rows, format="csr")[last], errors, format="csr")
    first = sum(rows.shape[0] for rows in maps)
    maps.append(to_errors @ component.design)
    values = maps[-1] @ fit.posterior.mean + to_errors @ component.offset
    return {
        "units": [series.units[number] for number in unit[last].tolist()],
        "times": series.time[placed.rows[last]].tolist(),
        "values": values.reshape(len(last), -1).tolist(),
        "first": first,
    }


def _loadings(fit: MixedFit, functions: Sparse) -> list[list[float]]:
    count, generator = functions.shape[0], np.random.default_rng(0)
    room = MOST_LOADINGS // max(count, 1)
    columns = [functions @ run for run in fit.posterior.loadings(probes=len(fit.posterior.analysis.border) > room)]
    varying = np.flatnonzero(np.diff(functions[:, fit.posterior.analysis.local].indptr))
    if 0 < len(varying) <= MOST_DRAWS:
        rows = functions[varying]
        values, vectors = np.linalg.eigh([rows @ fit.posterior.solve_given_border(row.toarray()) for row in rows])
        columns.append(np.zeros((count, len(varying))))
        columns[-1][varying] = vectors * np.sqrt(np.maximum(values, 0.0))
    elif len(varying):
        draws = int(np.clip(room, LEAST_DRAWS, MOST_DRAWS))
        columns += [
            functions @ fit.posterior.deviation(generator, given_border=True) / np.sqrt(draws) for _ in range(draws)
        ]
    return _shortened(np.column_stack([np.zeros((count, 0)), *columns])).tolist()


def _shortened(values: Floats) -> Floats:
    """Rounded to eight digits of each row's largest, which halves the file."""
    scale = 10.0 ** np.clip(7 - np.floor(np.log10(np.abs(values).max(axis=1, initial=1e-300))), 0, 22)[:, None]
    return np.round(values * scale) / scale
