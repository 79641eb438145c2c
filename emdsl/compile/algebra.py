"""Arithmetic on expressions in the unknown cells, for many rows or groups at once."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from emdsl.ir.functions import Curve, FunctionBuilder, Products, VectorFunction
from emdsl.ir.transforms import FUNCTIONS, apply
from emdsl.numerics.arrays import Floats, Ints, Mask


@dataclass(frozen=True)
class Values:
    """One expression's value in each slot (a row or a group): a known part plus terms in the unknowns."""

    known: Floats
    size: Floats  # the sum of the known part's absolute terms, which bounds its rounding error
    absent: Mask  # a known column is empty here, so there is nothing to enforce
    terms: tuple[Products, ...] = ()

    @staticmethod
    def of(known: Floats, empty_is_absent: bool = False) -> Values:
        return Values(known, np.abs(known), np.isnan(known) if empty_is_absent else np.zeros(len(known), dtype=bool))

    @staticmethod
    def of_cells(known: Floats, cells: Ints) -> Values:
        """A column whose value is the unknown cells[i] where that is not -1."""
        slots = np.flatnonzero(cells >= 0)
        return Values.with_cells(known, slots, cells[slots])

    @staticmethod
    def with_cells(known: Floats, slots: Ints, cells: Ints) -> Values:
        known = known.copy()
        known[slots] = 0.0
        return replace(Values.of(known), terms=(Products(slots, np.ones(len(slots)), (Curve.of(cells),)),))

    def term_counts(self) -> Ints:
        counts = np.zeros(len(self.known), dtype=np.int64)
        for term in self.terms:
            counts += np.bincount(term.rows, minlength=len(counts))
        return counts

    def plus(self, other: Values) -> Values:
        return Values(
            self.known + other.known, self.size + other.size, self.absent | other.absent, self.terms + other.terms
        )

    def times(self, factors: Floats | float) -> Values:
        factors = np.broadcast_to(factors, self.known.shape)
        terms = tuple(replace(term, multiplier=term.multiplier * factors[term.rows]) for term in self.terms)
        return Values(self.known * factors, self.size * np.abs(factors), self.absent, terms)

    def only(self, slots: Mask) -> Values:
        """Zero outside these slots."""
        terms = tuple(term.take(slots[term.rows]) for term in self.terms)
        return Values(np.where(slots, self.known, 0.0), np.where(slots, self.size, 0.0), self.absent, terms)

    def summed(self, groups: Ints, count: int) -> Values:
        terms = tuple(replace(term, rows=groups[term.rows]) for term in self.terms)
        known, size = (np.bincount(groups, part, count).astype(float) for part in (self.known, self.size))
        return Values(known, size, np.zeros(count, dtype=bool), terms)

    def function(self, unknowns: int) -> VectorFunction:
        builder = FunctionBuilder.zero(len(self.known), unknowns)
        for term in self.terms:
            builder.add(term.rows, term.multiplier, *term.curves)
        return replace(builder.build(), constant=self.known)


@dataclass(frozen=True)
class SideCondition:
    """lower <= values <= upper in some slots: the definition of helper unknowns, or a function's domain."""

    values: Values
    slots: Mask
    lower: float
    upper: float


class Algebra:
    """Nonlinear operations. An operand that is more than one cell gets a helper unknown and an equality."""

    def __init__(self, links: Ints, typical: Floats) -> None:
        self.links, self.typical = links, typical  # both grow with each helper
        self.conditions: list[SideCondition] = []

    def multiply(self, left: Values, right: Values) -> Values:
        absent = left.absent | right.absent
        left_open, right_open = left.term_counts() > 0, right.term_counts() > 0
        both = left_open & right_open & ~absent
        product = left.times(right.known).only(~right_open).plus(right.times(left.known).only(right_open & ~left_open))
        if both.any():
            slots = np.flatnonzero(both)
            term = Products(slots, np.ones(len(slots)), (self._single(left, both), self._single(right, both)))
            product = replace(product, terms=(*product.terms, term))
        return replace(product, absent=absent)

    def curve(self, operand: Values, function: str, power: float = 1.0) -> Values:
        """function(operand) ^ power."""
        if function == "identity" and power == 1:
            return operand
        unknown = (operand.term_counts() > 0) & ~operand.absent & (power != 0)
        result = Values.of(np.where(unknown, 0.0, apply(function, operand.known, power)))
        if unknown.any():
            steps = () if function == "identity" else (function,)
            curve = replace(self._single(operand, unknown), steps=steps, power=power)
            result = replace(result, terms=(Products(np.flatnonzero(unknown), np.ones(unknown.sum()), (curve,)),))
            lower, upper = FUNCTIONS[function].domain if float(power).is_integer() else (0.0, np.inf)
            if np.isfinite(lower):
                self.conditions.append(SideCondition(operand, unknown, lower, upper))
        return replace(result, absent=operand.absent)

    def _single(self, operand: Values, slots: Mask) -> Curve:
        """The operand in these slots as shift + stretch * one unknown."""
        index, stretch = np.full(len(slots), -1), np.ones(len(slots))
        for term in operand.terms:
            if len(term.curves) == 1 and term.curves[0].is_affine:
                index[term.rows], stretch[term.rows] = term.curves[0].index, term.multiplier
        bare = (self.links[index] == 0) | ((operand.known == 0) & (stretch == 1))
        helped = slots & ~((operand.term_counts() == 1) & (index >= 0) & bare)
        if helped.any():
            typical = operand.function(len(self.typical)).value(self.typical)[helped]
            index[helped], stretch[helped] = len(self.links) + np.arange(helped.sum()), 1.0
            self.links = np.concatenate([self.links, np.zeros(len(typical), dtype=self.links.dtype)])
            self.typical = np.concatenate([self.typical, np.where(np.isfinite(typical), typical, 1.0)])
            helpers = Values.of_cells(np.zeros(len(slots)), np.where(helped, index, -1))
            self.conditions.append(SideCondition(operand.plus(helpers.times(-1)), helped, 0.0, 0.0))
        return Curve(index[slots], np.where(helped, 0.0, operand.known)[slots], stretch[slots])
