"""Fill new rows with a saved fit.

Coefficients, and the effects of levels that the fit saw, stay at their estimates, and their uncertainty is added to the
cells'. A new level's effect is learned from its own rows. A series that starts after the fitted one ended continues it.
The fitted rows themselves are no new evidence about the effects, so they get the fit's own posterior again.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from emdsl.errors import DataError, UsageError
from emdsl.families.mixed.analysis import Analysis
from emdsl.families.mixed.constants import merge_constants
from emdsl.families.mixed.correlation import PARAMETERS
from emdsl.families.mixed.distribution import CellNormal, MixedDistribution
from emdsl.families.mixed.evidence import VAGUE, Knowledge
from emdsl.families.mixed.fit import MixedFit
from emdsl.families.mixed.layout import Layout, PlacedGroup
from emdsl.families.mixed.maximise import posterior_at
from emdsl.families.mixed.model import Component
from emdsl.families.mixed.piles import with_piles
from emdsl.families.mixed.record import fingerprint
from emdsl.families.mixed.scaling import Scales, gaps_in_steps
from emdsl.families.mixed.structure import Group, read_groups, with_known_factors
from emdsl.family import CellDistribution, Parameters, load_family
from emdsl.ir.dependence import RandomEffect
from emdsl.ir.system import Equation, Piece, System
from emdsl.notices import Notice, listing
from emdsl.numerics.arrays import Floats, Ints, Sparse, from_entries, joined, widened
from emdsl.settings import Settings

UNDETERMINED = 1e-3 / VAGUE  # a scaled variance that only the vague prior can give


def _numbers(values: Any, *shape: int) -> Floats:
    found = np.array(values, dtype=float).reshape(shape)
    if not np.isfinite(found).all():
        raise ValueError("a parameter is not a number")
    return found


@dataclass(frozen=True)
class SavedProcess:
    dynamics: Any
    leading: Floats  # the parameters that come before the slopes
    powers: Floats

    @staticmethod
    def of(record: Mapping[str, Any], size: int) -> SavedProcess:
        covariance = _numbers(record["covariance"], size * (size + 1) // 2)
        correlations = _numbers(record["correlations"], PARAMETERS[record["dynamics"]] * size)
        return SavedProcess(record["dynamics"], np.append(covariance, correlations), _numbers(record["powers"], -1))


@dataclass(frozen=True)
class Known:
    """Estimates by name: the coefficients of terms, the effects of levels, or the last errors of series."""

    names: tuple[str, ...]
    values: Floats  # (names, size)
    loadings: Floats  # (names, size, directions)
    times: Floats | None = None  # (names,)

    @staticmethod
    def of(record: Mapping[str, Any], names: Sequence[str], size: int, loadings: Floats) -> Known:
        rows = loadings[record["first"] :][: len(names) * size].reshape(len(names), size, loadings.shape[1])
        times = None if record["times"] is None else _numbers(record["times"], len(names))
        return Known(tuple(names), _numbers(record["values"], len(names), size), rows, times)

    def find(self, names: Sequence[str]) -> Ints:
        """The place of each of these names, or -1."""
        places = {name: place for place, name in enumerate(self.names)}
        return np.array([places.get(name, -1) for name in names], dtype=int)


class SavedGroup:
    def __init__(self, record: Mapping[str, Any], loadings: Floats) -> None:
        k, terms, estimated = len(record["coefficients"]), record["terms"], record["estimated"]
        rows = loadings[record["first"] :][: k * estimated].reshape(k, estimated, loadings.shape[1]).swapaxes(0, 1)
        rows = np.pad(rows, ((0, len(terms) - estimated), (0, 0), (0, 0)))
        self.coefficients = Known(tuple(terms), _numbers(record["coefficients"], k, len(terms)).T, rows)
        self.baseline, self.directions = set(record["baseline"]), loadings.shape[1]
        self.implicit = [Piece(column, transform) for column, transform in record["implicit"]]
        self.small_sample = _numbers(record["small_sample"], 2, k)
        self.process = SavedProcess.of(record["process"], k)
        self.effects: dict[tuple[str, tuple[str, ...]], tuple[Known, SavedProcess]] = {}
        for effect in record["effects"]:
            size = k * len(effect["terms"])
            known = Known.of(effect, effect["levels"], size, loadings)
            self.effects[effect["group"], tuple(effect["terms"])] = known, SavedProcess.of(effect["process"], size)
        history = record["history"]
        self.history = None if history is None else Known.of(history, history["units"], k, loadings)


class SavedModel(Parameters):
    def __init__(self, records: Sequence[Mapping[str, Any]]) -> None:
        self.scales = Scales({name: scale for record in records for name, scale in record["scales"].items()}).known
        piles = {name: ends for record in records for name, ends in record["piles"].items()}
        self.piles = {
            name: [None if end is None else float(end) for end in (low, high)] for name, (low, high) in piles.items()
        }
        self.groups: dict[str, SavedGroup] = {}
        tables = [np.array(record["loadings"], dtype=float, ndmin=2) for record in records]
        ends = np.cumsum([0, *(table.shape[1] for table in tables)])
        for record, table, first, last in zip(records, tables, ends, ends[1:], strict=False):
            loadings = np.pad(_numbers(table, *table.shape), ((0, 0), (first, ends[-1] - last)))
            self.groups |= {group["key"]: SavedGroup(group, loadings) for group in record["groups"]}
        equations = [equation for record in records for equation in record["equations"]]
        self.baselines = {(equation["line"], equation["response"]): set(equation["baseline"]) for equation in equations}
        self.fitted = {
            record["fingerprint"]: (record["dynamics"], _numbers(record["parameters"], -1)) for record in records
        }
        if not all(form in PARAMETERS for forms, _ in self.fitted.values() for form in forms):
            raise ValueError("a series has an unknown form")

    def conditional(self, system: System, settings: Settings) -> CellDistribution:
        if (refusal := load_family("em.mixed").refusal(system)) is not None:
            raise UsageError(refusal)
        system = with_known_factors(system)
        as_fitted = replace(system, equations=tuple(map(self._with_saved_baseline, system.equations)))
        if (known := self.fitted.get(fingerprint(as_fitted))) is not None:
            return MixedFit(as_fitted, settings, known).conditional(as_fitted, settings)
        inner = with_piles(*merge_constants(system), self.piles)
        system = inner.system
        lines = {f"line {equation.line}" for equation in system.equations}
        implicit = [
            piece
            for key, saved in self.groups.items()
            if key.partition(":")[0] in lines and all(piece.column in system.columns for piece in saved.implicit)
            for piece in saved.implicit
        ]
        groups = [self._with_saved_times(group) for group in read_groups(system, implicit)]
        given = _Given(Layout(system, groups, Scales(self.scales)), [self._saved(group) for group in groups])
        found = MixedDistribution(given.normal(), inner, settings)
        found.notices = [*given.notices(), *inner.notices]
        return found

    def _with_saved_baseline(self, equation: Equation) -> Equation:
        """The equation with the fit's reference levels, where it was bound with a coefficient for every level."""
        baseline = self.baselines.get((equation.line, equation.response.label), set())
        terms = []
        for term in equation.terms:
            kept = np.array([name not in baseline for name in term.names])
            if term.codes is not None and not kept.all():
                names, codes = (
                    np.array(term.names, dtype=object),
                    np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1),
                )
                term = replace(term, names=tuple(names[kept]), codes=codes[term.codes], baseline=tuple(names[~kept]))
            terms.append(term)
        return replace(equation, terms=tuple(terms))

    def _saved(self, group: Group) -> SavedGroup:
        if (saved := self.groups.get(group.key)) is None:
            raise DataError(f"{group.key} was not fitted in this form, so these rows need `emdsl solve`")
        for effect in group.equation.random_effects:
            if (effect.group, effect.terms) not in saved.effects:
                raise DataError(
                    f"line {group.line}: the fit has no variance for {listing(effect.terms)} by {effect.group}. "
                    "A factor in a random slope needs the same levels here as it had there"
                )
        return saved

    def _with_saved_times(self, group: Group) -> Group:
        """Effects that form a series get all the fitted times too, since a new time follows from its neighbours."""

        def extended(effect: RandomEffect) -> RandomEffect:
            known = self._saved(group).effects[effect.group, effect.terms][0]
            if effect.times is None or known.times is None:
                return effect
            absent = ~np.isin(known.times, effect.times)
            names = dict(zip(known.times.tolist(), known.names, strict=True))
            times = np.append(effect.times, known.times[absent])
            levels = tuple(names.get(time, f"time {time}") for time in times.tolist())
            return replace(effect, levels=levels, times=times, incidence=widened(effect.incidence, len(times)))

        effects = tuple(map(extended, group.equation.random_effects))
        return replace(group, equation=replace(group.equation, random_effects=effects))


class _Given:
    """A layout of new rows, with the saved parameters put in place."""

    def __init__(self, layout: Layout, saved: Sequence[SavedGroup]) -> None:
        self.layout, self.knowledge = layout, Knowledge(layout, estimating=False)
        self.model = replace(layout.model, evidence=self.knowledge.exact_evidence())
        self.parameters = self.model.split(layout.start.copy())
        self._held: list[tuple[Ints, Floats, Floats]] = []
        self.corrections = np.array([[1.0], [np.inf]]).repeat(len(layout.cell_centre), axis=1)
        for placed, group in zip(layout.groups, saved, strict=True):
            self._set_process(placed.component, group.process, self._hold_coefficients(placed, group))
            for effect in placed.effects:
                known, process = group.effects[effect.effect.group, effect.effect.terms]
                self._hold(effect.nodes, known, known.find(effect.effect.levels))
                self._set_process(effect.component, process, np.zeros(0))
            if group.history is not None:
                self._continue_series(placed, group.history)
            rows, responses = np.nonzero(placed.cells >= 0)
            self.corrections[:, placed.cells[rows, responses]] = group.small_sample[:, responses]

    def _hold(self, nodes: Ints, known: Known, places: Ints, scale: Floats | float = 1.0) -> None:
        """`nodes` is (names, size), and those whose place is -1 stay free."""
        chosen = places[places >= 0]
        loadings = known.loadings[chosen].reshape(len(chosen) * nodes.shape[1], known.loadings.shape[2])
        self._held.append((nodes[places >= 0].ravel(), (known.values[chosen] / scale).ravel(), loadings))

    def _set_process(self, index: int, saved: SavedProcess, slopes: Floats) -> None:
        component = self.model.components[index]
        process = replace(component.process, dynamics=saved.dynamics, free_power=bool(len(saved.powers)))
        self.model = self.model.with_component(index, replace(component, process=process))
        self.parameters[index] = np.concatenate([saved.leading, slopes.ravel(), saved.powers])

    def _hold_coefficients(self, placed: PlacedGroup, saved: SavedGroup) -> Floats:
        """Returns the scaled slopes of the predictors that have holes here, (predictors, responses)."""
        group, known, k = placed.group, saved.coefficients, len(placed.group.responses)
        nodes, places = placed.coefficients.T, known.find(group.names)
        self._hold(nodes, known, places, placed.spread[:k])
        baseline = np.array([name in saved.baseline for name in group.names], dtype=bool) & (places < 0)
        zeros = np.zeros((baseline.sum() * k, saved.directions))
        self._held.append((nodes[baseline].ravel(), np.zeros(len(zeros)), zeros))
        unseen = np.flatnonzero((places < 0) & ~baseline)
        needed = placed.fixed.matrix[np.flatnonzero((placed.cells >= 0).any(axis=1))][:, unseen].tocoo()
        if needed.nnz:
            name, system = group.names[unseen[needed.col[0]]], self.layout.system
            row = system.table_rows[placed.rows[(placed.cells >= 0).any(axis=1)][needed.row[0]]] + 1
            raise DataError(
                f"row {row}: the fit never saw the level {name}, so it has no effect for it on "
                f"`{group.responses[0].label}`. A random effect, `(1 | {name.partition('[')[0]})`, fills new levels"
            )
        self.model.evidence.precision[nodes[unseen]] += VAGUE
        slopes = known.values[known.find([piece.label for piece in group.predictors])]
        return slopes * placed.spread[k:, None] / placed.spread[:k]

    def _continue_series(self, placed: PlacedGroup, history: Known) -> None:
        """Put a series' saved last errors before its new rows, if all of those come later."""
        series = placed.group.equation.series
        assert series is not None and history.times is not None
        unit, time = series.unit[placed.rows], series.time[placed.rows]
        numbers = {name: number for number, name in enumerate(series.units)}
        owner = np.array([numbers.get(name, -1) for name in history.names], dtype=int)
        begins, ended = np.full((2, len(numbers) + 1), [[np.inf], [-np.inf]])
        np.minimum.at(begins, unit, time)
        np.maximum.at(ended, owner, history.times)
        if not len(used := np.flatnonzero((np.isfinite(begins) & (begins > ended))[owner])):
            return
        k, first = history.values.shape[1], self.model.nodes
        self.model = self.model.with_nodes(len(used) * k, shared=False)
        old, nodes = self.model.components[placed.component], first + np.arange(len(used) * k).reshape(-1, k)
        self._hold(nodes, history, used)
        channels = old.process.channels
        places = np.arange(len(used))[:, None] * channels + np.arange(k)
        earlier = from_entries(
            np.ones(nodes.size), places.ravel(), nodes.ravel(), (len(used) * channels, self.model.nodes)
        )
        unit, time = np.append(unit, owner[used]), np.append(time, history.times[used])
        order = np.lexsort((time, unit))
        values, starts = (
            (order[:, None] * channels + np.arange(channels)).ravel(),
            np.diff(unit[order], prepend=-1) != 0,
        )
        component = Component(
            old.process,
            sparse.vstack([old.design, earlier], format="csr")[values],
            np.pad(old.offset, (0, earlier.shape[0]))[values],
            gaps_in_steps(time[order], starts, series.in_days, self.layout.scales, f"{placed.group.key}, step"),
            np.pad(old.log_weights, (0, len(used)))[order],
        )
        self.model = self.model.with_component(placed.component, component)

    def normal(self) -> CellNormal:
        model, count, parameters = self.model, len(self.layout.cell_centre), joined(self.parameters)
        nodes, loadings = joined([entry[0] for entry in self._held], int), np.vstack([entry[2] for entry in self._held])
        held, values = np.zeros(model.nodes, dtype=bool), np.zeros(model.nodes)
        held[nodes], values[nodes] = True, joined([entry[1] for entry in self._held])
        posterior, precision = posterior_at(Analysis(model, held), parameters, held=values), model.precision(parameters)
        coupling, added = precision[:, nodes], np.zeros(count)
        for first in range(0, loadings.shape[1], 16):
            added += (posterior.solve(coupling @ loadings[:, first : first + 16])[:count] ** 2).sum(axis=1)
        inflation, df = self.corrections

        def prior() -> tuple[Floats, Sparse]:
            mean, free = posterior.mean, np.flatnonzero(~held)
            if len(model.evidence.targets):
                plain = replace(model, evidence=model.evidence.without_equalities())
                mean = posterior_at(Analysis(plain, held), parameters, held=values).mean
            return mean[free], precision[free][:, free] / inflation.mean()

        variance = posterior.variances()[:count] * inflation
        return CellNormal(self.knowledge, posterior.mean, variance, df, added > UNDETERMINED, prior, added * inflation)

    def notices(self) -> list[Notice]:
        system, layout = self.layout.system, self.layout
        if not len(cells := np.flatnonzero(layout.modelled & ~layout.explained & ~layout.opening)):
            return []
        message = (
            f"the fit has no equation for {listing(map(system.cell_name, cells), len(cells))}, so their own "
            "columns' means and variances stand in for one"
        )
        return [Notice("no_equation", message)]
