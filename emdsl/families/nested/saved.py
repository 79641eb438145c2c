"""A fit as JSON, and its use on another table.

There the variances are taken as known, and each coefficient and effect starts from its fitted mean and variance, which
the new table's own cells and totals then revise. On the fitted table itself that would count them twice, so it is
known again by a digest, and only the variances are used.
"""

from __future__ import annotations

import hashlib
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from emdsl.compile.design import term_values
from emdsl.conditioning import condition
from emdsl.errors import DataError
from emdsl.families.nested.distribution import NestedDistribution
from emdsl.families.nested.model import Design, Known, NestedModel
from emdsl.family import CellDistribution, Parameters
from emdsl.ir.system import System
from emdsl.settings import Settings

if TYPE_CHECKING:
    from emdsl.families.nested.fit import NestedFit

COEFFICIENTS = ""  # in place of an effect's group


def record_of(fit: NestedFit) -> dict[str, Any]:
    model, equation = fit.model, fit.model.equation
    variances = fit.variances_of(sparse.eye_array(model.nodes, format="csr"))
    nodes: dict[str, dict[str, list[float]]] = {}
    for (group, name), *moments in zip(_node_names(fit.system, model.design), fit.nodes, variances, strict=True):
        nodes.setdefault(group, {})[name] = [float(value) for value in moments]
    entry = {
        "line": equation.line,
        "response": equation.response.label,
        "baseline": [name for term in equation.terms for name in term.baseline],
        "centres": dict(zip(model.design.names, model.design.centres.tolist(), strict=True)),
        "nodes": nodes,
        "log_variances": dict(zip(_groups(fit.system), fit.parameters.tolist(), strict=False)),
        "power": float(fit.parameters[-1]) if model.has_power else None,
        "typical_weight": model.typical_weight,
        "df": fit.df,
        "digest": _digest(fit.system),
    }
    return {"equations": [entry]}


def _groups(system: System) -> list[str]:
    return ["(errors)", *(f"{effect.terms[0]} | {effect.group}" for effect in system.equations[0].random_effects)]


def _node_names(system: System, design: Design) -> list[tuple[str, str]]:
    effects = zip(_groups(system)[1:], system.equations[0].random_effects, strict=True)
    levels = [(group, level) for group, effect in effects for level in effect.levels]
    return [*((COEFFICIENTS, name) for name in design.names), *levels]


def _digest(system: System) -> str:
    """Of the published values and totals, in any order."""
    (equation,), rows = system.equations, system.constraints
    values = term_values(system, equation, (equation.response,))
    totals = (rows.lower - rows.function.constant)[np.isfinite(rows.upper - rows.lower)]
    numbers = np.append(np.sort(np.nan_to_num(values, nan=np.inf)), np.sort(totals)).astype(np.float32) + 0.0
    return hashlib.sha256(numbers.tobytes()).hexdigest()


class _SavedEquation:
    def __init__(self, entry: Mapping[str, Any]) -> None:
        self.baseline, self.digest = frozenset(entry["baseline"]), str(entry["digest"])
        self.centres = {name: float(centre) for name, centre in entry["centres"].items()}
        self.nodes = {
            (group, name): (float(mean), float(variance))
            for group, levels in entry["nodes"].items()
            for name, (mean, variance) in levels.items()
        }
        self.log_variances = {group: float(value) for group, value in entry["log_variances"].items()}
        self.power = [] if entry["power"] is None else [float(entry["power"])]
        self.typical_weight, self.df = float(entry["typical_weight"]), float(entry["df"])
        positive = np.array([self.typical_weight, self.df, *(variance for _, variance in self.nodes.values())])
        others = [*self.centres.values(), *self.log_variances.values(), *self.power, *np.ravel([*self.nodes.values()])]
        if not (np.isfinite([*others, *positive]).all() and (positive > 0).all() and "(errors)" in self.log_variances):
            raise ValueError(f"a number for `{entry['response']}` is out of range")


class SavedNested(Parameters):
    def __init__(self, records: Sequence[Mapping[str, Any]]) -> None:
        entries = (entry for record in records for entry in record["equations"])
        self.equations = {(entry["line"], entry["response"]): _SavedEquation(entry) for entry in entries}

    def conditional(self, system: System, settings: Settings) -> CellDistribution:
        equation = system.equations[0]
        if (
            len(system.equations) > 1
            or system.has_unknown(equation, equation.predictors)
            or system.constraints.function.products
        ):
            raise DataError(
                f"line {equation.line}: this was fitted alone, with complete predictors and linear constraints, and "
                "these rows need more. Use `emdsl solve` on them"
            )
        saved = self.equations[equation.line, equation.response.label]
        design = Design.of(system, saved.centres, without=saved.baseline)
        lacking = [f"the level {name}" for name in design.names if (COEFFICIENTS, name) not in saved.nodes]
        lacking += [f"({group})" for group in _groups(system) if group not in saved.log_variances]
        if lacking:
            raise DataError(f"line {equation.line}: the fit never saw {lacking[0]}, so it has no effect for it")
        known = None
        if _digest(system) != saved.digest:
            moments = [saved.nodes.get(name, (np.nan, np.nan)) for name in _node_names(system, design)]
            known = Known(*np.array(moments).T)
        model = NestedModel(system, design, known, saved.typical_weight)
        latent = model.latent(np.array([*(saved.log_variances[group] for group in _groups(system)), *saved.power]))
        conditioned = condition(latent, model.reduced.cells, model.reduced.constraints, clock=settings.clock)
        return NestedDistribution(model, conditioned, saved.df, settings)
