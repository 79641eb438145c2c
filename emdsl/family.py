"""The interface that every model family meets, and how families are found and chosen.

    System ─ Family.fit ─▶ Fitted ─ conditional(System) ─▶ CellDistribution ─▶ estimates, draws
                             ├─ resampler()     the bootstrap
                             ├─ deviance()      the cost of a constraint
                             └─ to_record()     a saved fit, which Family.load reads back

Nothing outside the families asks which method it has. Neither this module nor the one that defines a `Family` may
import a numerical library at the top, because `emdsl check MODEL` loads them.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Any, Literal

from emdsl.errors import UsageError

if TYPE_CHECKING:
    from importlib.metadata import EntryPoint

    from numpy.random import Generator

    from emdsl.inference.estimates import CellEstimates, Coefficients, FitSummary
    from emdsl.ir.system import System
    from emdsl.notices import Notice
    from emdsl.numerics.arrays import Floats
    from emdsl.outofcore.fitted import PartitionedFit, PartitionedTable
    from emdsl.settings import Settings

GROUP = "emdsl.families"
NO_BACKEND = "none"
WITHOUT_EQUATIONS = "ancova.least_squares"  # finds values that meet the constraints, and says if they are unique


class Sampler(ABC):
    """Draws of the cells from their posterior, with the parameters drawn too. Every draw meets the constraints."""

    notices: Sequence[Notice] = ()
    steps: int = 1  # how long a chain runs before its state counts as a draw
    usual_draws: int = 2_000  # for `--se bayes`

    @abstractmethod
    def chain(self, generator: Generator, settings: Settings) -> Iterator[Any]:
        """The endless states of one Markov chain. They may be independent draws, with `steps` of 1."""

    def cells(self, state: Any, settings: Settings) -> Floats:
        """(cells,): a state's values on the data's scale. By default a state is just that."""
        return state

    def coefficients(self, state: Any) -> Coefficients:
        """A state's coefficients. One that is left out keeps the standard error of the fit."""
        return {}


class Resampler(ABC):
    """Refits for the bootstrap."""

    variance: Floats  # (cells,): given the parameters, on each cell's link scale
    df: float | Floats  # of the cells' t intervals
    fitted_variance: Floats | None = None  # (cells,): as `variance`, but with the parameters' part from the Hessian

    @abstractmethod
    def replicate(self, generator: Generator) -> tuple[Floats, Coefficients]:
        """The cells, (cells,) on the data's scale, and the coefficients of one refit. May raise EstimationError."""


class CellDistribution(ABC):
    """The missing cells of one system, given its observed cells, its constraints and a fit."""

    backend: str = NO_BACKEND
    reason: str = "no optimiser was needed"
    notices: Sequence[Notice] = ()

    @abstractmethod
    def estimates(self, level: float) -> CellEstimates:
        """Values that meet the constraints, with standard errors and intervals that hold `level` of the mass."""

    def sampler(self, settings: Settings) -> Sampler:
        """It is asked for only where the system is the fitted one."""
        raise UsageError("this method cannot draw")


class Parameters(ABC):
    """What imputing needs of a fit, whether it is new or was saved."""

    @abstractmethod
    def conditional(self, system: System, settings: Settings) -> CellDistribution:
        """The distribution of this system's cells. Nothing is estimated. `settings.point` says which value to give."""


class Fitted(Parameters):
    """A fit to one part of a table. It is sent between processes, so it must pickle."""

    system: System

    @abstractmethod
    def summary(self, settings: Settings) -> FitSummary:
        """Coefficients, likelihood and warnings. Only `solve` asks for it, so its own work belongs here."""

    @abstractmethod
    def to_record(self) -> dict[str, Any]:
        """Strict JSON for `Family.load`. Its list `equations` gives each one's `line` and `response`."""

    def deviance(self, values: Floats, settings: Settings) -> float:
        """How much worse these cells, (cells,), fit than this fit's own, in the family's `cost_unit`; or NaN."""
        return float("nan")

    def resampler(self, settings: Settings) -> Resampler:
        raise UsageError("this method has no bootstrap; use --se hessian or --se bayes")


@dataclass(frozen=True)
class Description:
    """What `explain` prints of a part."""

    kind: str
    causes: Sequence[str] = ()
    backend: str = NO_BACKEND
    reason: str = "no optimiser is needed"


class Family(ABC):
    """Subclass this, and name the class `METHOD.NAME` under the entry-point group `emdsl.families`.

    A method may have several families. Each part of a table goes to the one of highest `priority` that is `needed`
    and has no `refusal`.
    """

    name: str  # METHOD.NAME, from the entry point
    priority: int = 0
    features: frozenset[str] = frozenset()  # of `syntax.features` and `System.features`, those that it can fit
    joint_likelihood: bool = True  # an equation stays in one part with the equations of its predictors
    cost_unit: Literal["RSS", "chi-square"] = "chi-square"
    traces_iterations: bool = False
    usual_point: Literal["median", "mean"] = "median"  # where `--point` is not given

    @property
    def method(self) -> str:
        return self.name.partition(".")[0]

    def needed(self, system: System) -> bool:
        """False where a family of lower priority does the same job."""
        return True

    def refusal(self, system: System) -> str | None:
        """Why this family cannot take the part, starting with the line at fault; or None if it can."""
        for feature, line in system.features().items():
            if feature not in self.features:
                return f"line {line}: `method {self.method}` cannot fit {feature} in this model"
        return None

    def check(self, system: System) -> list[Notice]:
        """Raise every error that needs no fit, and return such warnings. It runs before `fit`, and in `emdsl check`."""
        return []

    def describe(self, system: System, backend: str) -> Description:
        return Description(self.name.partition(".")[2])

    def for_sampling(self, system: System) -> Family:
        """The family whose posterior serves `draw` and `--se bayes`: another, where this one has no likelihood."""
        return self

    @abstractmethod
    def fit(self, system: System, settings: Settings) -> Fitted:
        """The system has at least one equation. It may have no missing cell, when the fit is for `apply`."""

    def refit(self, system: System, settings: Settings) -> Fitted:
        """A fit of which only the `deviance` is asked. `system.cells.start` holds an earlier fit's values."""
        return self.fit(system, settings)

    @abstractmethod
    def load(self, records: Sequence[Mapping[str, Any]]) -> Parameters:
        """From `to_record` of this family's parts of one table, or of one `split by` group.

        KeyError, TypeError and ValueError are reported as a damaged file.
        """

    def fit_partitioned(self, table: PartitionedTable) -> PartitionedFit:
        """A fit from sums over the partitions of a table that is never in memory at once."""
        raise table.refusal(f"`method {self.method}` needs this table in memory")


@cache
def _entry_points() -> dict[str, EntryPoint]:
    from importlib.metadata import entry_points

    return {point.name: point for point in entry_points(group=GROUP)}


def methods() -> list[str]:
    return sorted({name.partition(".")[0] for name in _entry_points()})


@cache
def load_family(name: str) -> Family:
    if name not in _entry_points():
        raise UsageError(f"the model family `{name}` is not installed")
    try:
        family = _entry_points()[name].load()()
    except Exception as error:  # a plug-in can fail in any way
        raise UsageError(f"the model family `{name}` is installed but does not load: {error}") from error
    family.name = name
    return family


def families_of(method: str) -> list[Family]:
    """From the highest priority down. The last is the method's plainest family."""
    if method not in methods():
        raise UsageError(f"--method must be one of {', '.join(methods())}, not `{method}`")
    found = [load_family(name) for name in sorted(_entry_points()) if name.partition(".")[0] == method]
    return sorted(found, key=lambda family: -family.priority)


def methods_with(feature: str) -> list[str]:
    return [method for method in methods() if any(feature in family.features for family in families_of(method))]


def choose_family(method: str, system: System) -> Family:
    *special, plainest = families_of(method)
    refusals = []
    for family in (*(family for family in special if family.needed(system)), plainest):
        if (refusal := family.refusal(system)) is None:
            return family
        refusals.append(refusal)
    raise UsageError(refusals[0])


def family_for(method: str, system: System) -> Family:
    """As `choose_family`, for a part that may have no equation."""
    return choose_family(method, system) if system.equations else load_family(WITHOUT_EQUATIONS)
