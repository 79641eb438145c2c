"""Turn a system's groups of equations into the components of a `Model`, and remember what each node stands for."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from emdsl.families.mixed.correlation import Dynamics
from emdsl.families.mixed.model import Component, Evidence, Model
from emdsl.families.mixed.process import Process
from emdsl.families.mixed.scaling import (
    FixedDesign,
    Scales,
    covariate_rotation,
    fixed_design,
    gaps_in_steps,
    piece_moments,
    rough_values,
)
from emdsl.families.mixed.structure import Group
from emdsl.ir.dependence import RandomEffect, Series
from emdsl.ir.system import Equation, Piece, System
from emdsl.numerics.arrays import Floats, Ints, Mask, Sparse, entry_rows, from_entries, joined, scaled, widened

LARGEST_SHARED_TERM = 600  # nodes
MOST_MAXIMISED = 1_000
EFFECT_PRIOR = 0.02  # with several responses, one pseudo-level of this share of their variance keeps effects regular


@dataclass(frozen=True)
class PlacedEffect:
    effect: RandomEffect
    component: int
    nodes: Ints  # (levels, responses * terms)
    rotation: Floats  # (terms, terms): the terms' own effects from the scaled ones


@dataclass(frozen=True)
class PlacedGroup:
    group: Group
    component: int
    rows: Ints  # the position of each of the component's rows; for a constant, of the first row in each group
    fixed: FixedDesign
    coefficients: Ints  # nodes, (responses, coefficients)
    effects: tuple[PlacedEffect, ...]
    centre: Floats  # (channels,)
    spread: Floats  # (channels,)
    cells: Ints  # (rows, responses); -1 where the value is observed


class Layout:
    """With `saved` scales the parameters are given: terms stay raw, and nothing is centred."""

    def __init__(self, system: System, groups: Sequence[Group], saved: Scales | None = None) -> None:
        self.system, self.scales, self.raw = system, saved or Scales(), saved is not None
        self.rough = rough_values(system)
        count = len(system.cells)
        self.cell_centre, self.cell_spread = np.zeros(count), np.ones(count)
        self.modelled = np.zeros(count, dtype=bool)
        self.explained = np.zeros(count, dtype=bool)
        for group in groups:
            for piece in (*group.predictors, *group.responses):
                cells = system.columns[piece.column].cells_among(group.rows)
                self.cell_centre[cells], self.cell_spread[cells] = self.moments(group, piece)
                self.modelled[cells] = True
                self.explained[cells] |= piece in group.responses
        self.opening = np.zeros(count, dtype=bool)  # cells of the rows that are too early to have an equation's lags
        for equation in system.equations:
            if equation.series is not None and equation.series.longest_lag:
                self._start_series(equation, equation.series)
        self.log_jacobian = float(np.log(self.cell_spread).sum())  # from the scaled likelihood to the data's

        self._components: list[Component] = []
        self._starts: list[Floats] = []
        self._shared, self._fixed = [np.zeros(count, dtype=bool)], [np.zeros(count, dtype=bool)]
        is_panel = any(_units(group) > 1 for group in groups)
        # Maximum likelihood ignores that coefficients are estimated, which matters where there is one for each unit.
        self.restricted = is_panel or sum(len(g.names) * len(g.responses) for g in groups) > MOST_MAXIMISED
        self.groups = [self._place(group) for group in groups]

        shared, fixed = joined(self._shared, bool), joined(self._fixed, bool)
        nodes = len(shared)
        # A cell that no equation explains is normal with its own centre and spread.
        alone = np.pad(~self.explained, (0, nodes - count)).astype(float)
        self.model = Model(
            tuple(replace(component, design=widened(component.design, nodes)) for component in self._components),
            Evidence(alone, np.zeros(nodes), sparse.csr_array((0, nodes)), np.zeros(0)),
            shared,
            fixed & (not self.restricted),
        )
        self.start = joined(self._starts)
        del self._components

    def _start_series(self, equation: Equation, series: Series) -> None:
        """A cell that no row's equation reads is taken to be a random walk back from its series' next value."""
        order = series.order(np.arange(len(series.unit)))
        unit, time = series.unit[order], series.time[order]
        for piece in equation.pieces:
            column = self.system.columns[piece.column]
            cells = column.cells_at(None)[order]
            early = np.isin(cells, column.cells_among(equation.rows))
            early[early] = ~self.explained[cells[early]]
            self.opening[cells[early]] = True
            if not len(lone := np.flatnonzero(early)[~self.modelled[cells[early]]]):
                continue
            values, name = piece.of(column.values[order]), f"line {equation.line}: {piece.label}"
            centre, spread = self.scales.get(name, partial(piece_moments, self.system, piece, order, self.rough))
            seen = np.append(np.flatnonzero(np.isfinite(values)), -1)
            pairs = np.flatnonzero(np.diff(unit[seen[:-1]]) == 0)
            squares = np.diff(values[seen[:-1]])[pairs] ** 2 / np.diff(time[seen[:-1]])[pairs]
            following = seen[np.searchsorted(seen[:-1], lone)]
            near = (following >= 0) & (unit[following] == unit[lone]) & (len(pairs) > 2) & squares.any()
            walk = np.sqrt(squares.sum() / max(len(pairs), 1) * np.abs(time[following] - time[lone]))
            self.cell_centre[cells[lone]] = np.where(near, values[following], centre)
            self.cell_spread[cells[lone]] = np.where(near, walk, spread)
            self.modelled[cells[lone]] = True

    def moments(self, group: Group, piece: Piece) -> list[float]:
        name = f"line {group.line}: {piece.label}"
        return self.scales.get(name, lambda: piece_moments(self.system, piece, group.rows, self.rough))

    def working(self, nodes: Floats) -> Floats:
        """The cells on their link scale."""
        return self.cell_centre + self.cell_spread * nodes[: len(self.cell_centre)]

    def coefficients(self, placed: PlacedGroup, parameters: Floats, nodes: Floats) -> Floats:
        """(responses, terms and then incomplete predictors), in the data's units."""
        k, process = len(placed.group.responses), self.model.components[placed.component].process
        slopes = process.slopes(self.model.split(parameters)[placed.component]).T / placed.spread[k:]
        found = np.hstack([(placed.fixed.to_raw @ nodes[placed.coefficients].T).T, slopes]) * placed.spread[:k, None]
        if placed.fixed.intercept is not None:
            found[:, placed.fixed.intercept] += placed.centre[:k] - placed.spread[:k] * (slopes @ placed.centre[k:])
        return found

    def _new_nodes(self, shared: Mask, fixed: bool) -> Ints:
        first = sum(map(len, self._shared))
        self._shared.append(shared.ravel())
        self._fixed.append(np.full(shared.size, fixed))
        return first + np.arange(shared.size).reshape(shared.shape)

    def _add(self, component: Component, variances: Floats | float) -> int:
        process = component.process
        start = process.with_covariance(np.zeros(process.size), variances * np.eye(process.responses))
        process.correlations(start)[:] = 1.5
        self._components.append(component)
        self._starts.append(start)
        return len(self._components) - 1

    def _place(self, group: Group) -> PlacedGroup:
        equation, k, pieces = group.equation, len(group.responses), (*group.responses, *group.predictors)
        rows, gaps = self._in_order(group)
        fixed = fixed_design(self.system, group, rows, self.raw)
        centre, spread = np.array([self.moments(group, piece) for piece in pieces]).T
        centre = centre * (fixed.intercept is not None)
        shared = [np.full(len(term.names), self._is_shared(group, rows, term.codes)) for term in group.terms]
        coefficients = self._new_nodes(np.tile(joined(shared, bool), (k, 1)), fixed=True)
        effects = [self._place_effect(group, rows, effect) for effect in equation.random_effects]

        cells = np.column_stack([self.system.columns[piece.column].cells_at(None)[rows] for piece in pieces])
        values = np.column_stack([piece.of(self.system.columns[piece.column].values[rows]) for piece in pieces])
        known = ((values - centre) / spread)[:, :k]
        variances = _first_variances(known, gaps, bool(effects))
        values[cells >= 0] = self.cell_centre[cells[cells >= 0]]
        offset, log_weights = ((values - centre) / spread).ravel(), np.zeros(len(rows))
        design = self._design(cells, spread, [(fixed.matrix, coefficients), *_effect_designs(effects, rows)])

        if equation.weights is not None:
            log_weights = np.log(equation.weights[rows])
            log_weights -= self.scales.get(f"{group.key}, weight", lambda: [log_weights.mean()])[0]
            roots = np.repeat(np.exp(log_weights / 2), len(pieces))
            design, offset = scaled(design, rows=roots), offset * roots
        if group.constant is not None:
            _, first, codes = np.unique(group.constant.group[rows], return_index=True, return_inverse=True)
            means = from_entries(1 / np.bincount(codes)[codes], codes, np.arange(len(rows)), (len(first), len(rows)))
            by_channel = sparse.kron(means, sparse.eye_array(len(pieces)), format="csr")
            design, offset = by_channel @ design, by_channel @ offset
            fixed = replace(fixed, matrix=means @ fixed.matrix)
            rows, gaps, log_weights, cells, known = (array[first] for array in (rows, gaps, log_weights, cells, known))
        self.log_jacobian += 0.5 * k * log_weights.sum() - len(rows) * np.log(spread[:k]).sum()

        process = _error_process(group, known, variances)
        index = self._add(Component(process, design, offset, gaps, log_weights), variances)
        return PlacedGroup(group, index, rows, fixed, coefficients, tuple(effects), centre, spread, cells[:, :k])

    def _in_order(self, group: Group) -> tuple[Ints, Floats]:
        """The group's rows in order of unit and time, and each one's gap from the row before."""
        if (series := group.equation.series) is None:
            return group.rows, np.full(len(group.rows), np.inf)
        rows = group.rows[series.order(group.rows)]
        starts = np.diff(series.unit[rows], prepend=-1) != 0
        return rows, gaps_in_steps(series.time[rows], starts, series.in_days, self.scales, f"{group.key}, step")

    def _design(self, cells: Ints, spread: Floats, terms: Sequence[tuple[Sparse, Ints]]) -> Sparse:
        """Each channel's cells, less each response's terms: a matrix, (rows, p), and its nodes, (responses, p)."""
        places, channels = np.flatnonzero(cells >= 0), len(spread)
        unknown = cells.ravel()[places]
        entries = [(self.cell_spread[unknown] / spread[places % channels], places, unknown)]
        for matrix, nodes in terms:
            first = entry_rows(matrix) * channels
            entries += [(-matrix.data, first + index, nodes[index, matrix.indices]) for index in range(len(nodes))]
        data, places, columns = (joined([entry[part] for entry in entries]) for part in range(3))
        return from_entries(data, places, columns, (cells.size, sum(map(len, self._shared))))

    def _is_shared(self, group: Group, rows: Ints, codes: Ints | None) -> bool:
        """Whether a fixed term belongs in the dense border."""
        if codes is None or not self.restricted:
            return True
        used = np.flatnonzero(codes[rows] >= 0)
        incidence = from_entries(np.ones(len(used)), used, codes[rows][used], (len(rows), codes.max() + 1))
        return _crosses_units(group, rows, incidence, len(group.responses))

    def _place_effect(self, group: Group, rows: Ints, effect: RandomEffect) -> PlacedEffect:
        name, levels = f"{group.key}, {effect.group}", len(effect.levels)
        size = len(group.responses) * len(effect.terms)
        shared = _crosses_units(group, rows, effect.incidence[rows], size)
        nodes = self._new_nodes(np.full((levels, size), shared), fixed=False)
        order, gaps = np.arange(levels), np.full(levels, np.inf)
        if effect.times is not None:
            order, in_days = np.argsort(effect.times), bool(group.equation.series and group.equation.series.in_days)
            gaps = gaps_in_steps(effect.times[order], np.arange(levels) == 0, in_days, self.scales, f"{name}, step")
        design = from_entries(
            np.ones(nodes.size), np.arange(nodes.size), nodes[order].ravel(), (nodes.size, nodes.max() + 1)
        )
        several, share = len(group.responses) > 1, 1.0 if effect.times is None else 0.05
        dynamics: Dynamics = "none" if effect.times is None else "ar1"
        process = Process(size, size, dynamics, False, several * EFFECT_PRIOR * share, float(several))
        index = self._add(Component(process, design, np.zeros(nodes.size), gaps, np.zeros(levels)), 0.3 * share)
        return PlacedEffect(effect, index, nodes, covariate_rotation(effect, rows, self.scales, name))


def _effect_designs(effects: Sequence[PlacedEffect], rows: Ints) -> Iterator[tuple[Sparse, Ints]]:
    """For each random intercept and slope: its design, (rows, levels), and its nodes, (responses, levels)."""
    for placed in effects:
        incidence, terms = placed.effect.incidence[rows], len(placed.rotation)
        for index, covariate in enumerate((placed.effect.covariates[rows] @ placed.rotation).T):
            yield scaled(incidence, rows=covariate), placed.nodes[:, index::terms].T


def _error_process(group: Group, known: Floats, variances: Floats) -> Process:
    """Several responses need a ridge where complete rows are few, and a light one where those obey an identity."""
    (rows, k), is_series = known.shape, group.equation.series is not None
    complete = known[np.isfinite(known).all(axis=1)]
    if k == 1:
        prior_rows = 0.0
    elif len(complete) < 2 * k + len(group.names):
        prior_rows = 1.0
    else:
        prior_rows = 1e-8 * rows + 0.1 * (np.linalg.eigvalsh(np.cov(complete.T))[0] < 1e-8)
    return Process(
        k,
        k + len(group.predictors),
        "ar1" if is_series else "none",
        group.equation.free_weight_power and not is_series,
        prior_rows * variances,
        prior_rows,
    )


def _units(group: Group) -> int:
    series = group.equation.series
    return 0 if series is None else len(np.unique(series.unit[group.rows]))


def _crosses_units(group: Group, rows: Ints, incidence: Sparse, size: int) -> bool:
    """Whether the levels, (rows, levels), are few and reach across a panel's units, as its years do."""
    series = group.equation.series
    if series is None or incidence.shape[1] * size > LARGEST_SHARED_TERM:
        return False
    unit, example = series.unit[rows][entry_rows(incidence)], np.zeros(incidence.shape[1], dtype=int)
    example[incidence.indices] = unit
    return bool((example[incidence.indices] != unit).any())


def _first_variances(known: Floats, gaps: Floats, with_effects: bool) -> Floats:
    """A first guess at the innovations' variances, from scaled values, (rows, responses), that are NaN at holes."""
    changes = np.diff(known, axis=0, prepend=np.nan) ** 2 / np.where(np.isfinite(gaps), gaps, np.nan)[:, None]
    pairs = np.isfinite(changes).sum(axis=0)
    otherwise = 0.1 if np.isfinite(gaps).any() else 0.5 if with_effects else 1.0
    return np.where(pairs > 2, np.clip(np.nansum(changes, axis=0) / np.maximum(pairs, 1), 1e-8, 1.0), otherwise)
