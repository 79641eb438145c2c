"""`method em` for columns that are not plain numbers: normal variables behind them, each seen through a window.

windows, scores   how a column shows its normal variables      blocks, specify, model   equations as a chain
cases             the rows, with missing covariates enumerated   independent, dependent   the E-step
likelihood, maximise, information, priors, fit                   the estimate
prediction, marginals, estimates, constrained, cells             the cells given the estimate
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from emdsl.families import COMPILED_FEATURES
from emdsl.family import Description, Family, Fitted, Parameters
from emdsl.notices import Notice

if TYPE_CHECKING:
    from emdsl.ir.system import System
    from emdsl.settings import Settings


class LatentFamily(Family):
    priority = 10
    traces_iterations = True
    features = COMPILED_FEATURES | {
        *("code range", "censored", "ordered", "factor response", "either-or", "category total", "sample weights"),
        *("levels", "hidden factor", "gaps", "undecided condition"),
    }

    def needed(self, system: System) -> bool:
        if not system.kinds and not system.features():
            return False
        from emdsl.families.latent.selection import is_needed

        return is_needed(system)

    def refusal(self, system: System) -> str | None:
        from emdsl.families.latent.blocks import Unsupported
        from emdsl.families.latent.selection import specification

        if refusal := super().refusal(system):
            return refusal
        try:
            specification(system)
        except Unsupported as error:
            return str(error)
        return None

    def check(self, system: System) -> list[Notice]:
        from emdsl.families.latent.blocks import implicit_notices
        from emdsl.families.latent.selection import check_support, specification

        check_support(specification(system))
        return implicit_notices(list(specification(system).blocks))

    def describe(self, system: System, backend: str) -> Description:
        from emdsl.families.latent.selection import specification

        return Description("normal variables behind the columns", specification(system).descriptions())

    def fit(self, system: System, settings: Settings) -> Fitted:
        from emdsl.families.latent.fit import LatentFit
        from emdsl.families.latent.selection import specification

        return LatentFit(specification(system), settings)

    def load(self, records: Sequence[Mapping[str, Any]]) -> Parameters:
        from emdsl.families.latent.saved import SavedLatent

        return SavedLatent(records)
