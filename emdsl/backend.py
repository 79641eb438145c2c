"""The contract that an optimiser meets, and how optimisers are found and chosen."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from importlib.util import find_spec
from typing import TYPE_CHECKING

from emdsl.errors import UsageError

if TYPE_CHECKING:
    from emdsl.ir.problem import Problem, Solution

GROUP = "emdsl.backends"

# Past these sizes (cells and coefficients, or folded rows) `direct` is far quicker; docs/benchmarks.md measures it.
DIRECT_FROM_UNKNOWNS = 500
DIRECT_FROM_ROWS = 50_000

NOT_INSTALLED = "is not installed"  # in the reason for a choice, when `direct` stands in for another backend


class Backend(ABC):
    """Subclass this and name the class under the entry-point group `emdsl.backends`."""

    description: str = ""
    solves_nonlinear: bool = False
    modules: tuple[str, ...] = ()  # what `solve` imports that may be absent
    how_to_install: str = ""

    def missing_module(self) -> str | None:
        """The first of `modules` that is not installed, or None."""
        return next((module for module in self.modules if find_spec(module) is None), None)

    def refusal(self, problem: Problem) -> str | None:
        """Why this backend cannot take the problem, or None if it can."""
        if problem.is_convex or self.solves_nonlinear:
            return None
        by_line = {cause.line: cause.reason for cause in reversed(problem.nonlinearities)}
        causes = "; ".join(f"line {line}: {by_line[line]}" for line in sorted(by_line)[:3])
        return f"it takes convex problems only, and this one is nonlinear ({causes})"

    @abstractmethod
    def solve(self, problem: Problem, time_limit: float | None = None) -> Solution:
        """Minimise from problem.start, within `time_limit` seconds. Import the optimiser here, not before."""


@dataclass(frozen=True)
class Choice:
    name: str
    reason: str
    second: str | None = None  # tried next, and reported, if the first gives up


@cache
def installed() -> dict[str, EntryPoint]:
    return {point.name: point for point in sorted(entry_points(group=GROUP), key=lambda point: point.name)}


def load_backend(name: str) -> Backend:
    """The backend of this name, or a UsageError that says why it cannot run."""
    backend = _instance(name)
    if module := backend.missing_module():
        raise UsageError(
            f"the backend `{name}` needs {module}, which {NOT_INSTALLED}. {backend.how_to_install}".strip()
        )
    return backend


def nonlinear_backend() -> str:
    """The best installed backend for a small nonlinear problem."""
    return "direct" if _instance("ipopt").missing_module() else "ipopt"


def _instance(name: str) -> Backend:
    if name not in installed():
        raise UsageError(f"there is no backend `{name}`; choose from auto, {', '.join(installed())}")
    try:
        return installed()[name].load()()
    except Exception as error:  # a plug-in can fail in any way
        raise UsageError(f"the backend `{name}` is installed but does not load: {error}") from error


def choose(problem: Problem, requested: str) -> Choice:
    if requested != "auto":
        if refusal := load_backend(requested).refusal(problem):
            raise UsageError(f"the backend `{requested}` cannot solve this model: {refusal}. Use --backend auto")
        return Choice(requested, "you asked for it")
    general = "cvxpy" if problem.is_convex else "ipopt"
    kind = "convex" if problem.is_convex else "nonlinear"
    absent = _instance(general).missing_module()
    if problem.size > DIRECT_FROM_UNKNOWNS:
        size = f"{problem.size:,} unknowns, above {DIRECT_FROM_UNKNOWNS:,}"
    elif problem.residual_count > DIRECT_FROM_ROWS:
        size = f"{problem.residual_count:,} residuals, above {DIRECT_FROM_ROWS:,}"
    elif absent:
        return Choice("direct", f"the problem is {kind}, and {absent} {NOT_INSTALLED} (see `emdsl backends`)")
    else:
        return Choice(general, f"the problem is {kind} and small")
    reason = f"the problem is {kind} and has {size}: structured linear algebra is quicker"
    return Choice("direct", reason, None if absent else general)
