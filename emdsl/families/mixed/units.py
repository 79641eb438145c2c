"""The units of a table, its series or clusters, and models made of some of them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from emdsl.families.mixed.evidence import VAGUE
from emdsl.families.mixed.layout import Layout
from emdsl.families.mixed.model import Evidence, Model
from emdsl.numerics.arrays import Ints, Mask, Sparse, entry_rows, from_entries, joined

FEWEST_UNITS = 8
SHARED = -1


def unit_of_rows(layout: Layout) -> Ints:
    """(table rows,): the finest grouping, a series if there is one, or else the coarsest one that holds it."""
    height, series, others = len(layout.system.table_rows), [], []
    for placed in layout.groups:
        equation = placed.group.equation
        series += [] if equation.series is None else [equation.series.unit[:height]]
        others += [] if placed.group.constant is None else [placed.group.constant.group]
        for effect in equation.random_effects:
            incidence, codes = effect.incidence[:height], np.full(height, len(effect.levels))
            codes[entry_rows(incidence)] = incidence.indices
            others += [codes] if effect.times is None and np.diff(incidence.indptr).max() == 1 else []
    others.sort(key=lambda codes: -len(np.unique(codes)))
    unit = (*series, *others, np.arange(height))[0]
    for codes in others:
        example = np.zeros(unit.max() + 1, dtype=int)
        example[unit] = codes
        if np.array_equal(example[unit], codes) and len(np.unique(codes)) >= FEWEST_UNITS:
            unit = codes
    return np.unique(unit, return_inverse=True)[1]


class Units:
    """A node belongs to a unit if no other unit's rows hold it. The others are shared by all copies."""

    def __init__(self, layout: Layout, model: Model) -> None:
        self.model, unit = model, unit_of_rows(layout)
        self.count = int(unit.max()) + 1
        self._rows = {placed.component: unit[placed.rows % len(unit)] for placed in layout.groups}
        least, most = np.full(model.nodes, self.count), np.full(model.nodes, -1)
        for index, row_units in self._rows.items():
            component = model.components[index]
            owners = row_units[entry_rows(component.design) // component.process.channels]
            np.minimum.at(least, component.design.indices, owners)
            np.maximum.at(most, component.design.indices, owners)
        self.owner = np.where((least == most) & ~model.shared, least, SHARED)
        for effect in (effect for placed in layout.groups for effect in placed.effects):
            owners = self.owner[effect.nodes]
            alone = (owners == owners[:, :1]).all(axis=1) & (effect.effect.times is None)
            self._rows[effect.component] = np.where(alone, owners[:, 0], SHARED)
            self.owner[effect.nodes] = self._rows[effect.component][:, None]
        # An equality stays only where it lies within one unit.
        rows, self._equalities = model.evidence.equalities, np.zeros(0, dtype=int)
        if rows.shape[0]:
            owners = self.owner[rows.indices]
            low, high = (reduce.reduceat(owners, rows.indptr[:-1]) for reduce in (np.minimum, np.maximum))
            self._equalities = np.where((low == high) & (low != SHARED), low, self.count)

    def take(self, picks: Ints) -> tuple[Model, Ints, Mask]:
        """The model with a separate copy of each picked unit; each node's original; and the nodes that rows reach."""
        model, evidence = self.model, self.model.evidence
        copy, original = self._copies(self.owner, picks)
        keys = copy * model.nodes + original

        def moved(matrix: Sparse, copies: Ints) -> Sparse:
            copy_of = np.where(self.owner[matrix.indices] == SHARED, 0, copies[entry_rows(matrix)])
            columns = np.searchsorted(keys, copy_of * model.nodes + matrix.indices)
            return sparse.csr_array((matrix.data, columns, matrix.indptr), shape=(matrix.shape[0], len(keys)))

        components = []
        for index, component in enumerate(model.components):
            copies, rows = self._copies(self._rows[index], picks)
            taken = component.take(rows)
            components.append(replace(taken, design=moved(taken.design, np.repeat(copies, taken.process.channels))))
        copies, rows = self._copies(self._equalities, picks)
        # Some coefficients may have lost all their rows, or the totals that determined them.
        precision = evidence.precision[original] + VAGUE * (self.owner[original] == SHARED)
        evidence = Evidence(
            precision, evidence.shift[original], moved(evidence.equalities[rows], copies), evidence.targets[rows]
        )
        reached = (
            np.bincount(joined([component.design.indices for component in components], int), minlength=len(keys)) > 0
        )
        return Model(tuple(components), evidence, model.shared[original], model.maximised[original]), original, reached

    def _copies(self, owners: Ints, picks: Ints) -> tuple[Ints, Ints]:
        """The shared items as copy 0, then each pick's items in order: their copy numbers, and their positions."""
        shape = (self.count + 2, len(owners))
        chosen = from_entries(np.ones(len(owners)), owners + 1, np.arange(len(owners)), shape)[np.append(0, picks + 1)]
        return entry_rows(chosen), chosen.indices.astype(np.int64)
