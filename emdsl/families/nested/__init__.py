"""`method em` for a table that holds its own totals, where the totals are most of the evidence."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from emdsl.families import COMPILED_FEATURES
from emdsl.family import Description, Family, Fitted, Parameters
from emdsl.notices import count, listing

if TYPE_CHECKING:
    from emdsl.ir.system import System
    from emdsl.settings import Settings


class NestedFamily(Family):
    """One transformed response with independent effects, whose variances are estimated from cells and totals alike."""

    priority = 30
    features = COMPILED_FEATURES | {"random effects", "censored", "code range"}

    def needed(self, system: System) -> bool:
        """The other families take whatever else a table of totals may ask for, but learn less from its totals."""
        if len(system.equations) != 1 or system.constraints.function.products:
            return False
        (equation,) = system.equations
        response = equation.response
        if not (
            equation.under_totals
            and response.transform != "identity"
            and response.power == 1
            and self.features >= system.features().keys()
            and not system.has_unknown(equation, equation.predictors)
            and all(len(effect.terms) == 1 and effect.times is None for effect in equation.random_effects)
        ):
            return False
        from emdsl.families.nested.model import has_enough_evidence

        return has_enough_evidence(system)

    def describe(self, system: System, backend: str) -> Description:
        (equation,) = system.equations
        facts = [count(len(equation.names), "term")]
        facts += [f"{count(len(effect.levels), 'effect')} of {effect.group}" for effect in equation.random_effects]
        line = f"line {equation.line}: {equation.response.label} given {listing(facts, most=12)}"
        return Description("nested totals", [line], reason="cells and variances are found by expectation propagation")

    def fit(self, system: System, settings: Settings) -> Fitted:
        from emdsl.families.nested.fit import NestedFit

        return NestedFit(system, settings)

    def load(self, records: Sequence[Mapping[str, Any]]) -> Parameters:
        from emdsl.families.nested.saved import SavedNested

        return SavedNested(records)
