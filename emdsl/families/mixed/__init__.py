"""`method em` for rows that depend on each other: random effects, series, lags and `constant`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from emdsl.families import COMPILED_FEATURES
from emdsl.family import Description, Family, Fitted, Parameters
from emdsl.notices import Notice, count, listing
from emdsl.syntax.features import PHRASES

if TYPE_CHECKING:
    from emdsl.ir.system import System
    from emdsl.settings import Settings

DEPENDENCE = frozenset({"series", "wide series", "lag", "random effects", "constant"})
KINDS = {
    "levels": "a factor or `ordered` column that is modelled or has holes",
    "hidden factor": "a factor that has holes",
    "gaps": "an either-or rule",
    "undecided condition": "a condition on a column with holes",
}


class MixedFamily(Family):
    """A linear mixed model, whose errors may be correlated in time and across columns."""

    priority = 20
    features = COMPILED_FEATURES | DEPENDENCE | {"censored", "code range"}

    def needed(self, system: System) -> bool:
        return not DEPENDENCE.isdisjoint(system.features())

    def refusal(self, system: System) -> str | None:
        from emdsl.families.mixed.structure import with_known_factors

        features = with_known_factors(system).features()
        dependence = next((PHRASES[name] for name in features if name in DEPENDENCE), "dependent rows")
        for feature, line in features.items():
            if feature not in self.features:
                kind = KINDS.get(feature) or PHRASES.get(feature, feature)
                return (
                    f"line {line}: `method em` cannot combine {kind} with {dependence}. Numbers, dates and censored "
                    "cells can depend on other rows; for the other kinds, make the unit an ordinary factor term"
                )
        return None

    def check(self, system: System) -> list[Notice]:
        from emdsl.families.mixed.fit import prepared
        from emdsl.families.mixed.structure import implicit_notices

        knowledge, inner = prepared(system)
        return [*implicit_notices([placed.group for placed in knowledge.layout.groups]), *inner.notices]

    def describe(self, system: System, backend: str) -> Description:
        from emdsl.families.mixed.structure import read_groups, with_known_factors

        lines = []
        for group in read_groups(with_known_factors(system)):
            equation = group.equation
            facts = [count(len(group.names) + len(group.predictors), "term")]
            facts += [f"{count(len(effect.levels), 'effect')} of {effect.group}" for effect in equation.random_effects]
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
