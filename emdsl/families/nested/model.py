"""The model of the finest rows, on the scale of the response's transform:

    z[i] = x[i] @ coefficients + (the effects of row i's levels) + e[i],    var e[i] = variance / weight[i] ^ power

Coefficients and effects together are the nodes. Each row's error and each node is an independent normal deviation,
whose log variance is linear in the parameters. That one form gives the prior's precision, score and information.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from emdsl.compile.design import moments, term_values
from emdsl.compile.equations import INTERCEPT
from emdsl.conditioning import LatentNormal
from emdsl.conditioning.propagation import ROUNDS
from emdsl.ir.functions import VectorFunction
from emdsl.ir.system import System
from emdsl.ir.transforms import to_working
from emdsl.numerics.arrays import Floats, Ints, Mask, Sparse, from_entries, gram, reciprocal, scaled, widened
from emdsl.numerics.factor import Factor
from emdsl.numerics.multifrontal import Elimination, Factored, Products
from emdsl.presolve.linear import implied_ranges, polytope
from emdsl.presolve.sums import Merged, merge_cells

COEFFICIENT_SD = 30.0  # of the response's spread: vague, but it keeps a level that only totals inform finite
LOG_VARIANCE_SD, POWER_SD = 2.0, 0.5  # weak priors, which matter only in a small table


@dataclass(frozen=True)
class Design:
    """The equation's rows by its coefficients. Plain numeric terms are centred where there is an intercept."""

    matrix: Sparse
    names: tuple[str, ...]
    centres: Floats  # (coefficients,)

    @staticmethod
    def of(system: System, centres: Mapping[str, float] | None = None, without: Collection[str] = ()) -> Design:
        (equation,) = system.equations
        blocks, found = [], dict(centres or {})
        for term in equation.terms:
            values = term_values(system, equation, term.pieces)
            codes = np.zeros(len(values), dtype=int) if term.codes is None else equation.select(term.codes)
            if term.codes is None and term.pieces and INTERCEPT in equation.names:
                values = values - found.setdefault(term.names[0], moments(values, term.names[0])[0])
            rows = np.flatnonzero(codes >= 0)
            blocks.append(from_entries(values[rows], rows, codes[rows], (len(values), len(term.names))))
        kept = np.flatnonzero([name not in without for name in equation.names])
        names = tuple(equation.names[at] for at in kept)
        matrix = sparse.hstack([sparse.csr_array((len(_rows(system)), 0)), *blocks], format="csr")[:, kept]
        return Design(matrix, names, np.array([found.get(name, 0.0) for name in names]))


@dataclass(frozen=True)
class Known:
    """Normal distributions that a saved fit gives the nodes, (nodes,) each. NaN for a level that it never saw."""

    mean: Floats
    variance: Floats


def _rows(system: System) -> Ints:
    (equation,) = system.equations
    return equation.select(np.arange(len(system.columns[equation.response.column].values)))


def _rough_response(system: System) -> tuple[Floats, Mask]:
    """(rows,) each: the transformed response, with half its upper limit for a missing cell; and which are observed."""
    (equation,), cells = system.equations, system.cells
    values = term_values(system, equation, (equation.response,)).copy()
    cell = system.columns[equation.response.column].cells_at(_rows(system))
    least, most = implied_ranges(polytope(system.constraints, cells.lower, cells.upper), ROUNDS)
    with np.errstate(invalid="ignore"):
        values[cell >= 0] = to_working(cells.link, (least + most) / 2)[cell[cell >= 0]]
    return values, cell < 0


def has_enough_evidence(system: System) -> bool:
    """Whether the rows that are observed, or that a total limits, determine every mean and leave a spread."""
    if "nested evidence" not in system.memo:
        informed, matrix = np.isfinite(_rough_response(system)[0]), Design.of(system).matrix
        enough = informed.sum() > matrix.shape[1] + 1
        if enough and not informed.all() and matrix.shape[1]:
            enough = not Factor(gram(matrix, informed.astype(float))).undetermined(matrix[~informed]).any()
        system.memo["nested evidence"] = bool(enough)
    return system.memo["nested evidence"]


def merged_system(system: System, modelled: Mask) -> tuple[System, Merged]:
    """The cells and constraints once each total with a single missing part is merged with that part."""
    rows = system.constraints
    region = polytope(rows, system.cells.lower, system.cells.upper)
    merged = merge_cells(region.matrix, region.row_lower, region.row_upper, modelled)
    matrix = sparse.csr_array(region.matrix @ merged.matrix)
    matrix.eliminate_zeros()
    rows = replace(rows, function=VectorFunction(rows.function.value(merged.shift), matrix)).take(merged.rows)
    lower, upper = merged.bounds(region.lower, region.upper)
    cells = replace(system.cells.take(merged.leader), lower=lower, upper=upper)
    return replace(system, cells=cells, constraints=rows, columns={}, equations=()), merged


class NestedModel:
    """The latent variables are the merged cells and then the nodes. The deviations are the rows and then the nodes.

    The parameters are the errors' log variance at the typical weight, each effect's log variance, and then the power
    if the weights vary.
    """

    def __init__(
        self, system: System, design: Design, known: Known | None = None, typical_weight: float | None = None
    ) -> None:
        self.system, self.design, (self.equation,) = system, design, system.equations
        rows, effects = _rows(system), self.equation.random_effects
        rough, self.observed = _rough_response(system)
        self.open_rows = np.flatnonzero(~self.observed)
        cells = system.columns[self.equation.response.column].cells_at(rows)[self.open_rows]
        self.reduced, self.merged = merged_system(system, np.isin(np.arange(len(system.cells)), cells))
        self.open_cells, self.count = self.merged.group[cells], len(self.reduced.cells)

        blocks = [scaled(effect.incidence[rows], rows=effect.covariates[rows, 0]) for effect in effects]
        self.matrix: Sparse = sparse.hstack([design.matrix, *blocks], format="csr")
        self.height, self.nodes = self.matrix.shape
        self.effect_of = np.repeat(np.arange(-1, len(effects)), [block.shape[1] for block in (design.matrix, *blocks)])
        selected = from_entries(np.ones(len(cells)), self.open_rows, self.open_cells, (self.height, self.count))
        nodes = widened(sparse.eye_array(self.nodes, format="csr"), self.count + self.nodes, self.count)
        self.deviations: Sparse = sparse.vstack([sparse.hstack([-selected, self.matrix]), nodes], format="csr")
        self.target = np.append(np.where(self.observed, rough, 0.0), np.zeros(self.nodes))

        pattern = abs(self.matrix).T @ abs(self.matrix) + sparse.eye_array(self.nodes)
        self._elimination = Elimination(sparse.csr_array(pattern).sorted_indices())
        self._products = Products(self._elimination, self.matrix, self.matrix)
        self._set_features(rows, typical_weight)
        self._set_priors(rough)
        if known is not None:
            seen = self.height + np.flatnonzero(np.isfinite(known.mean))
            self.features[seen] = 0.0
            self.target[seen] = known.mean[seen - self.height]
            self.log_offset[seen] = np.log(known.variance[seen - self.height])

    def _set_features(self, rows: Ints, typical_weight: float | None) -> None:
        """log variance = log_offset + features @ parameters, for each deviation."""
        weights = np.ones(len(rows)) if self.equation.weights is None else self.equation.weights[rows]
        self.typical_weight = typical_weight or float(np.exp(np.log(weights).mean()))
        source = np.append(np.zeros(self.height), np.where(self.effect_of < 0, -1, self.effect_of + 1))
        columns = [1.0 * (source == at) for at in range(1 + len(self.equation.random_effects))]
        self.has_power = self.equation.weights is not None
        columns += [np.pad(-np.log(weights / self.typical_weight), (0, self.nodes))] * self.has_power
        self.features, self.log_offset = np.column_stack(columns), np.zeros(len(source))

    def _set_priors(self, rough: Floats) -> None:
        """They take their scale from a fit of the coefficients alone, to the observed rows if there are enough."""
        width, label = len(self.design.names), self.equation.response.label
        used = self.observed if self.observed.sum() > width + 3 else np.isfinite(rough)
        has_intercept = INTERCEPT in self.design.names
        centre, spread = moments(rough[used], label, centred=has_intercept)
        spread = spread or abs(centre) or 1.0
        if has_intercept:
            self.target[self.height + self.design.names.index(INTERCEPT)] = centre
        entries = np.bincount(self.matrix.indices, minlength=self.nodes)
        squares = self.matrix.power(2).sum(axis=0)
        inverse_squares = np.maximum(entries, 1) * reciprocal(squares)
        self.log_offset[self.height :][:width] = np.log((COEFFICIENT_SD * spread) ** 2 * inverse_squares[:width])

        precisions = np.concatenate([used / spread**2, np.exp(-self.log_offset[self.height :])])
        precisions[self.height + width :] = 1e12 / (spread**2 * inverse_squares[width:])
        target = np.append(np.where(used, rough, 0.0), self.target[self.height :])
        residuals = (rough - self.matrix @ self.nodes_given(precisions, target)[0])[used]
        variance = max(residuals @ residuals / max(used.sum() - width, 1), 0.01 * spread**2)
        effects = len(self.equation.random_effects)
        units = [1 / np.mean(1 / inverse_squares[self.effect_of == at]) for at in range(effects)]
        shares = np.array([1 / 2 if effects else 1.0, *(unit / (2 * effects) for unit in units)])
        self.prior_mean = np.append(np.log(variance * shares), [1.0] * self.has_power)
        self.prior_precision = np.append(np.full(len(shares), LOG_VARIANCE_SD), [POWER_SD] * self.has_power) ** -2.0

    def precisions(self, parameters: Floats) -> Floats:
        """(deviations,)."""
        return np.exp(-self.log_offset - self.features @ parameters)

    def nodes_given(self, precisions: Floats, target: Floats) -> tuple[Floats, Factored]:
        """The nodes' mean and their factored precision, if the rows' responses and the nodes were these `target`s."""
        values, pull = self._products.entries(precisions[: self.height]), precisions * target
        values[self._elimination.diagonal] += precisions[self.height :]
        factored = Factored(self._elimination, values)
        return factored.solve(self.matrix.T @ pull[: self.height] + pull[self.height :]), factored

    def latent(self, parameters: Floats) -> LatentNormal:
        """The cells and nodes given the observed rows."""
        precisions = self.precisions(parameters)
        nodes = self.nodes_given(precisions * np.append(self.observed, np.ones(self.nodes)), self.target)[0]
        mean = np.zeros(self.count)
        mean[self.open_cells] = (self.matrix @ nodes)[self.open_rows]
        precision = self.deviations.T @ scaled(self.deviations, rows=precisions)
        return LatentNormal(np.append(mean, nodes), sparse.csr_array(precision))

    def completed_target(self, values: Floats) -> Floats:
        """`target` with the missing rows at these merged cells, which are on the data's scale."""
        target = self.target.copy()
        target[self.open_rows] = to_working(self.reduced.cells.link, values)[self.open_cells]
        return target

    def expanded(self, values: Floats) -> Floats:
        """All the system's cells, from the merged ones."""
        return values[self.merged.group] + self.merged.shift

    def to_coefficients(self) -> Sparse:
        """(coefficients, nodes): undoes the centring."""
        names, centres = self.design.names, self.design.centres
        found = sparse.eye_array(len(names), self.nodes, format="csr")
        if INTERCEPT not in names:
            return found
        centred = np.flatnonzero(centres)
        return found - from_entries(centres[centred], [names.index(INTERCEPT)] * len(centred), centred, found.shape)
