"""`method ancova`: least squares over the coefficients and the missing cells together (equations 1, 6 and 9)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from emdsl.errors import UsageError
from emdsl.families import READING_FEATURES
from emdsl.family import NO_BACKEND, Description, Family, Fitted, Parameters, choose_family, families_of
from emdsl.notices import Notice

if TYPE_CHECKING:
    from emdsl.ir.system import System
    from emdsl.outofcore.fitted import PartitionedFit, PartitionedTable
    from emdsl.settings import Settings


class LeastSquaresFamily(Family):
    features = READING_FEATURES
    joint_likelihood = False
    cost_unit = "RSS"

    def check(self, system: System) -> list[Notice]:
        from emdsl.families.least_squares.checks import check_something_is_observed, no_equation_notices
        from emdsl.ir.kinds import censoring_ignored

        check_something_is_observed(system)
        return [*no_equation_notices(system), *censoring_ignored(system, "`method em` fits the censoring")]

    def describe(self, system: System, backend: str) -> Description:
        from emdsl.backend import choose
        from emdsl.compile.lower import lower
        from emdsl.conditioning import needs_means
        from emdsl.families.least_squares.solutions import MEANS_REASON

        problem = lower(system).problem
        if needs_means(system) and not (problem.residuals.products or system.constraints.function.products):
            causes = [f"line {cause.line}: {cause.reason}" for cause in problem.nonlinearities]
            return Description("nonlinear", causes, NO_BACKEND, MEANS_REASON)
        choice = choose(problem, backend)
        causes = [f"line {cause.line}: {cause.reason}" for cause in problem.nonlinearities]
        return Description("convex" if problem.is_convex else "nonlinear", causes, choice.name, choice.reason)

    def for_sampling(self, system: System) -> Family:
        """Least squares has a likelihood only for complete predictors and one normal error variance."""
        from emdsl.families.least_squares.checks import has_linear_residuals
        from emdsl.families.least_squares.variances import unlinked
        from emdsl.families.normal.structure import NotNormal

        likelihood = choose_family("em", system)
        is_plain = likelihood is families_of("em")[-1] and has_linear_residuals(system)
        if is_plain and len(unlinked(system)) == 1:
            return self
        try:
            likelihood.check(system)
        except NotNormal as error:
            if is_plain:
                return self
            raise UsageError(f"drawing needs the normal model of `method em`. {error}") from None
        return likelihood

    def fit(self, system: System, settings: Settings) -> Fitted:
        from emdsl.families.least_squares.fit import LeastSquaresFit
        from emdsl.families.unmodelled import ArbitraryValues

        return ArbitraryValues.if_large(system, settings) or LeastSquaresFit(system, settings)

    def refit(self, system: System, settings: Settings) -> Fitted:
        from emdsl.families.least_squares.fit import LeastSquaresFit

        return LeastSquaresFit(system, settings, thorough=False)

    def load(self, records: Sequence[Mapping[str, Any]]) -> Parameters:
        from emdsl.families.least_squares.saved import SavedLeastSquares
        from emdsl.families.saved_equations import read_equations

        return SavedLeastSquares(read_equations(records))

    def fit_partitioned(self, table: PartitionedTable) -> PartitionedFit:
        from emdsl.families.least_squares.checks import incomplete_predictors
        from emdsl.families.least_squares.partitioned import fit_regressions

        responses = [equation.response.column for equation in table.skeleton.equations]
        if incomplete_predictors(table.skeleton):
            raise table.refusal("least squares with missing predictors has no sufficient statistics; add `method em`")
        if len(set(responses)) < len(responses):
            raise table.refusal("a response has several equations")
        return fit_regressions(table, with_likelihood=False)
