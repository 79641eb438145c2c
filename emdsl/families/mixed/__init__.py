"""`method em` for rows that depend on each other: random effects, series, lags and `constant`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from emdsl.families import COMPILED_FEATURES
from emdsl.family import Description, Family, Fitted, Parameters
from emdsl.notices import Notice, count, listing

if TYPE_CHECKING:
    from emdsl.ir.system import System
    from emdsl.settings import Settings

DEPENDENCE = frozenset({"series", "wide series", "lag", "random effects", "constant"})


class MixedFamily(Family):
    """A linear mixed model, whose errors may be correlated in time and across columns."""

    priority = 20
    features = COMPILED_FEATURES | DEPENDENCE

    def needed(self, system: System) -> bool:
        return not DEPENDENCE.isdisjoint(system.features())

    def check(self, system: System) -> list[Notice]:
        from emdsl.families.mixed.fit import prepared
        from emdsl.families.mixed.structure import implicit_notices

        return implicit_notices([placed.group for placed in prepared(system)[0].layout.groups])

    def describe(self, system: System, backend: str) -> Description:
        from emdsl.families.mixed.structure import read_groups

        lines = []
        for group in read_groups(system):
            equation = group.equation
            facts = [count(len(group.names) + len(group.predictors), "term")]
            facts += [f"{count(len(own.levels), 'effect')} of {own.group}" for own in equation.random_effects]
            line = f"line {group.line}: {listing(piece.label for piece in group.responses)} given {listing(facts)}"
            if equation.series is not None:
                line += f", along {len(equation.series.units):,} series"
            lines.append(line + (", once for each group" if group.constant else ""))
        return Description("mixed model", lines, reason="cells and effects are found together by sparse elimination")

    def fit(self, system: System, settings: Settings) -> Fitted:
        from emdsl.families.mixed.fit import MixedFit

        return MixedFit(system, settings)

    def load(self, records: Sequence[Mapping[str, Any]]) -> Parameters:
        from emdsl.families.mixed.saved import SavedModel

        return SavedModel(records)
