"""Sparse vector functions of the unknowns: a constant, a linear part and products of one-argument curves."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from emdsl.ir.transforms import FUNCTIONS
from emdsl.numerics.arrays import Floats, Ints, Mask, Sparse, from_entries, joined, scaled, widened


@dataclass(frozen=True)
class Curve:
    """For each entry, steps(shift + stretch * x[index]) ^ power. Steps name FUNCTIONS, innermost first."""

    index: Ints
    shift: Floats
    stretch: Floats
    steps: tuple[str, ...] = ()
    power: float = 1.0

    @staticmethod
    def of(index: Ints, steps: tuple[str, ...] = (), power: float = 1.0) -> Curve:
        steps = tuple(step for step in steps if step != "identity")
        return Curve(index, np.zeros(len(index)), np.ones(len(index)), steps, power)

    @property
    def is_affine(self) -> bool:
        return not self.steps and self.power == 1

    def take(self, entries: Ints | Mask) -> Curve:
        return replace(self, index=self.index[entries], shift=self.shift[entries], stretch=self.stretch[entries])

    def at(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        """Value, first and second derivative."""
        value, slope, curvature = x.take(self.index), self.stretch, np.broadcast_to(0.0, len(self.index))
        value *= self.stretch
        value += self.shift
        with np.errstate(all="ignore"):
            for step in self.steps:
                function = FUNCTIONS[step]
                outer = function.slope(value)
                curvature = function.curvature(value) * slope**2 + outer * curvature
                value, slope = function.value(value), outer * slope
            if self.power != 1:
                power = self.power
                outer = power * value ** (power - 1)
                curvature = power * (power - 1) * value ** (power - 2) * slope**2 + outer * curvature
                value, slope = value**power, outer * slope
        return value, slope, curvature


@dataclass(frozen=True)
class Products:
    """Entry k adds multiplier[k] times the product of its curves to output rows[k]."""

    rows: Ints
    multiplier: Floats
    curves: tuple[Curve, ...]

    def take(self, entries: Ints | Mask) -> Products:
        return Products(self.rows[entries], self.multiplier[entries], tuple(c.take(entries) for c in self.curves))


def _product(multiplier: Floats, parts: list[tuple[Floats, Floats, Floats]], *by: int) -> Floats:
    """The product of the curves, differentiated once by each curve listed in `by`."""
    with np.errstate(all="ignore"):
        for position, derivatives in enumerate(parts):
            multiplier = multiplier * derivatives[by.count(position)]
    return multiplier


@dataclass(frozen=True)
class VectorFunction:
    """f(x) = constant + linear @ x + products."""

    constant: Floats
    linear: Sparse
    products: tuple[Products, ...] = ()

    @property
    def size(self) -> int:
        return len(self.constant)

    def nonlinear_rows(self) -> Mask:
        found = np.zeros(self.size, dtype=bool)
        for batch in self.products:
            found[batch.rows] = True
        return found

    def value(self, x: Floats) -> Floats:
        total = self.constant + self.linear @ x
        for batch in self.products:
            terms = _product(batch.multiplier, [curve.at(x) for curve in batch.curves])
            with np.errstate(all="ignore"):
                total += np.bincount(batch.rows, terms, self.size)
        return total

    def magnitude(self, x: Floats) -> Floats:
        """The sum of the terms' absolute values: the scale of rounding error in `value`."""
        total = np.abs(self.constant) + abs(self.linear) @ np.abs(x)
        for batch in self.products:
            terms = _product(batch.multiplier, [curve.at(x) for curve in batch.curves])
            total += np.bincount(batch.rows, np.abs(terms), self.size)
        return total

    def jacobian(self, x: Floats) -> Sparse:
        if not self.products:
            return self.linear
        values, rows, columns = [], [], []
        for batch in self.products:
            parts = [curve.at(x) for curve in batch.curves]
            for position, curve in enumerate(batch.curves):
                values.append(_product(batch.multiplier, parts, position))
                rows.append(batch.rows)
                columns.append(curve.index)
        return self.linear + from_entries(joined(values), joined(rows), joined(columns), self.linear.shape)

    def hessian(self, x: Floats, weights: Floats) -> Sparse:
        """The Hessian of weights @ f(x)."""
        values, rows, columns = [], [], []
        for batch in self.products:
            parts = [curve.at(x) for curve in batch.curves]
            multiplier = batch.multiplier * weights[batch.rows]
            for first, one in enumerate(batch.curves):
                for second, other in enumerate(batch.curves):
                    if first != second or not one.is_affine:
                        values.append(_product(multiplier, parts, first, second))
                        rows.append(one.index)
                        columns.append(other.index)
        return from_entries(joined(values), joined(rows, int), joined(columns, int), (len(x), len(x)))

    def pattern(self) -> Sparse:
        """Positive where an output depends on an unknown."""
        rows = joined([batch.rows for batch in self.products for _ in batch.curves], int)
        columns = joined([curve.index for batch in self.products for curve in batch.curves], int)
        return abs(self.linear) + from_entries(np.ones(len(rows)), rows, columns, self.linear.shape)

    def take(self, rows: Ints) -> VectorFunction:
        place = np.full(self.size, -1)
        place[rows] = np.arange(len(rows))
        batches = (batch.take(place[batch.rows] >= 0) for batch in self.products)
        products = tuple(replace(batch, rows=place[batch.rows]) for batch in batches if len(batch.rows))
        return VectorFunction(self.constant[rows], self.linear[rows], products)

    def times(self, factors: Floats) -> VectorFunction:
        products = tuple(replace(b, multiplier=b.multiplier * factors[b.rows]) for b in self.products)
        return VectorFunction(self.constant * factors, scaled(self.linear, rows=factors), products)

    def restrict(self, keep: Ints, x: Floats) -> VectorFunction:
        """The function of the unknowns `keep` alone, the others fixed at their value in x."""
        place = np.full(len(x), -1)
        place[keep] = np.arange(len(keep))
        fixed = np.where(place < 0, x, 0.0)
        builder = FunctionBuilder(self.constant + self.linear @ fixed, self.linear[:, keep])
        for batch in self.products:
            kinds = sum((place[curve.index] >= 0).astype(int) << bit for bit, curve in enumerate(batch.curves))
            for kind in np.unique(kinds):
                part = batch.take(kinds == kind)
                multiplier, curves = part.multiplier, []
                for bit, curve in enumerate(part.curves):
                    if kind >> bit & 1:
                        curves.append(replace(curve, index=place[curve.index]))
                    else:
                        multiplier = multiplier * curve.at(fixed)[0]
                builder.add(part.rows, multiplier, *curves)
        return builder.build()


class FunctionBuilder:
    """Collects products, and moves those that are constant or linear to where they belong."""

    def __init__(self, constant: Floats, linear: Sparse) -> None:
        self._constant, self._linear = constant.astype(float), linear
        self._entries: list[tuple[Floats, Ints, Ints]] = []
        self._products: list[Products] = []

    @staticmethod
    def zero(outputs: int, unknowns: int) -> FunctionBuilder:
        return FunctionBuilder(np.zeros(outputs), sparse.csr_array((outputs, unknowns)))

    def add(self, rows: Ints, multiplier: Floats, *curves: Curve) -> None:
        batch = Products(rows, multiplier, curves)
        if not multiplier.all():
            batch = batch.take(multiplier != 0)
        if not len(batch.rows):
            return
        if not curves:
            self._constant += np.bincount(batch.rows, batch.multiplier, len(self._constant))
        elif len(curves) == 1 and curves[0].is_affine:
            self.add(batch.rows, batch.multiplier * batch.curves[0].shift)
            self._entries.append((batch.multiplier * batch.curves[0].stretch, batch.rows, batch.curves[0].index))
        else:
            self._products.append(batch)

    def build(self) -> VectorFunction:
        linear = self._linear
        if self._entries:
            values, rows, columns = (joined(list(part)) for part in zip(*self._entries, strict=True))
            linear = linear + from_entries(values, rows, columns, linear.shape)
        return VectorFunction(self._constant, linear, tuple(self._products))


def stack(functions: list[VectorFunction], unknowns: int) -> VectorFunction:
    """One function with the outputs of all, in order."""
    products: list[Products] = []
    offset = 0
    for function in functions:
        products += [replace(batch, rows=batch.rows + offset) for batch in function.products]
        offset += function.size
    linear = [widened(function.linear, unknowns) for function in functions] or [sparse.csr_array((0, unknowns))]
    return VectorFunction(
        joined([function.constant for function in functions]),
        linear[0] if len(linear) == 1 else sparse.vstack(linear, format="csr"),
        _merged(products),
    )


def _merged(batches: list[Products]) -> tuple[Products, ...]:
    """One batch for each form of product, since every batch costs a pass over all the outputs."""
    alike: dict[tuple, list[Products]] = {}
    for batch in batches:
        alike.setdefault(tuple((curve.steps, curve.power) for curve in batch.curves), []).append(batch)

    def together(records: Sequence[Any], *names: str) -> Any:
        return replace(records[0], **{name: joined([getattr(record, name) for record in records]) for name in names})

    return tuple(
        replace(
            together(group, "rows", "multiplier"),
            curves=tuple(
                together(curves, "index", "shift", "stretch") for curves in zip(*(b.curves for b in group), strict=True)
            ),
        )
        for group in alike.values()
    )
