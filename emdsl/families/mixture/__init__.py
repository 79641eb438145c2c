"""`method mixture`: an average of normal mixtures, weighted and corrected by its errors on held-out cells.

variables, coding, outliers                 from the system to a matrix
censoring, gibbs, truncation                cells that lie in intervals
components, em, shrinkage, predictions      normal mixtures with missing coordinates
training, stacking, calibration, levels     from many mixtures to one `ensemble`
model, margins, copula, constrained, cells  the cells' distribution
choices, ruled                              rules that depend on what is filled in
fit, sampler, saved, checks, partitioned    the family's interface
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

from emdsl.families import COMPILED_FEATURES
from emdsl.family import Description, Family, Fitted, Parameters
from emdsl.notices import Notice, listing

if TYPE_CHECKING:
    from emdsl.ir.system import System
    from emdsl.outofcore.fitted import PartitionedFit, PartitionedTable
    from emdsl.settings import Settings


class MixtureFamily(Family):
    features = COMPILED_FEATURES | {
        *("code range", "censored", "ordered", "factor response", "sample weights"),
        *("levels", "hidden factor", "gaps", "either-or", "category total", "undecided condition"),
    }
    usual_point: Literal["median", "mean"] = "mean"
    flexible = True
    kind = "average of normal mixtures"

    def refusal(self, system: System) -> str | None:
        from emdsl.families.mixture.checks import unsupported

        return super().refusal(system) or unsupported(system, self.method)

    def check(self, system: System) -> list[Notice]:
        from emdsl.families.mixture.checks import check_observed

        return check_observed(system)

    def describe(self, system: System, backend: str) -> Description:
        from emdsl.families.mixture.variables import table_of

        names = listing((variable.name for variable in table_of(system).variables), most=12)
        return Description(self.kind, [f"line {system.equations[0].line}: one joint model of {names}"])

    def fit(self, system: System, settings: Settings) -> Fitted:
        from emdsl.families.mixture.fit import MixtureFit

        return MixtureFit(system, settings, self.flexible)

    def load(self, records: Sequence[Mapping[str, Any]]) -> Parameters:
        from emdsl.families.mixture.fit import SavedModels
        from emdsl.families.mixture.saved import read_model

        return SavedModels([read_model(record) for record in records])

    def fit_partitioned(self, table: PartitionedTable) -> PartitionedFit:
        from emdsl.families.mixture.partitioned import fit_sample

        return fit_sample(table)
