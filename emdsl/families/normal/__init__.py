"""`method em`: maximum likelihood for one normal model behind the columns (Dempster, Laird and Rubin, 1977)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from emdsl.families import COMPILED_FEATURES
from emdsl.families.least_squares import LeastSquaresFamily
from emdsl.family import NO_BACKEND, Description, Family, Fitted, Parameters
from emdsl.notices import Notice, count, listing

if TYPE_CHECKING:
    from emdsl.ir.system import System
    from emdsl.outofcore.fitted import PartitionedFit, PartitionedTable
    from emdsl.settings import Settings


class NormalFamily(Family):
    """One equation with complete predictors has a closed form, which is least squares (Theorems 2 and 3)."""

    features = COMPILED_FEATURES
    traces_iterations = True

    def check(self, system: System) -> list[Notice]:
        from emdsl.families.least_squares.checks import check_something_is_observed
        from emdsl.families.normal.structure import implicit_notice, is_single_regression, read_structure
        from emdsl.families.normal.support import check_support
        from emdsl.ir.kinds import censoring_ignored

        censoring = censoring_ignored(system, "This model is not one in which censoring can be fitted")
        if is_single_regression(system):
            check_something_is_observed(system)
            return censoring
        structure = read_structure(system)
        check_support(system, structure)
        return [*implicit_notice(structure), *censoring]

    def describe(self, system: System, backend: str) -> Description:
        from emdsl.families.normal.structure import is_single_regression, read_structure

        if is_single_regression(system):
            return LeastSquaresFamily().describe(system, backend)
        blocks = [
            f"line {block.line}: {listing(piece.label for piece in block.members)} "
            f"given {count(len(block.terms), 'term')}"
            for block in read_structure(system).blocks
        ]
        reason = "the E-step takes linear equalities itself; a backend is called only where another constraint binds"
        return Description("normal likelihood", blocks, NO_BACKEND if backend == "auto" else backend, reason)

    def fit(self, system: System, settings: Settings) -> Fitted:
        return self._fit(system, settings, thorough=True)

    def refit(self, system: System, settings: Settings) -> Fitted:
        return self._fit(system, settings, thorough=False)

    def _fit(self, system: System, settings: Settings, thorough: bool) -> Fitted:
        from emdsl.families.normal.structure import is_single_regression

        if is_single_regression(system):
            from emdsl.families.normal.closed_form import RegressionFit

            return RegressionFit(system, settings, thorough)
        from emdsl.families.normal.fit import fit_normal

        return fit_normal(system, settings, with_information=thorough)

    def load(self, records: Sequence[Mapping[str, Any]]) -> Parameters:
        from emdsl.families.normal.saved import SavedNormal
        from emdsl.families.saved_equations import read_equations

        return SavedNormal(read_equations(records))

    def fit_partitioned(self, table: PartitionedTable) -> PartitionedFit:
        from emdsl.families.least_squares.partitioned import fit_regressions
        from emdsl.families.normal.partitioned import fit_normal_model
        from emdsl.families.normal.structure import is_single_regression

        if is_single_regression(table.skeleton):
            return fit_regressions(table, with_likelihood=True)
        return fit_normal_model(table)
