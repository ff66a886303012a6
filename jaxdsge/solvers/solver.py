"""The base classes of the solvers."""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxdsge.backend.sharding import Sharding
from jaxdsge.errors import Error, SolveError
from jaxdsge.model.model import Model
from jaxdsge.numerics.probability.distributions import Distribution
from jaxdsge.solvers.dynamics import Dynamics
from jaxdsge.solvers.first_order.solution import LinearSolution


class Solver(abc.ABC):
    """A frozen dataclass of options, which implements `solve`. Equal solvers share compiled code.

    Attributes:
        reverse_mode: Whether a likelihood's gradient goes through `solve` in reverse. Otherwise
            it goes forward, once for each parameter, which serves any loop and compiles faster.
        is_piecewise: `Series.is_piecewise` of its solutions.
    """

    reverse_mode = False
    is_piecewise = False

    @abc.abstractmethod
    def solve(self, linear: LinearSolution, prepared: object) -> Dynamics:
        """A pure function. Failure goes into the result's status.

        Args:
            linear: The steady state and the first-order solution at one parameter vector.
            prepared: What `prepare` returned.
        """

    def prepare(self, model: Model, calibrated_steady_state: np.ndarray) -> object:
        """Check the options against the model, once. Returns a pytree of arrays for `solve`."""
        return None

    @property
    def is_linear(self) -> bool:
        return False

    @property
    def degree(self) -> int:
        """`Series.order` of its solutions."""
        return 1

    @property
    def description(self) -> str:
        """The method in words, for a heading."""
        return str(self)

    def shock_distributions(self, model: Model) -> tuple[Distribution, ...]:
        return model.structure.distributions_of(model.shocks)

    def is_exact(self, model: Model) -> bool:
        """Whether its solution of this model is known to have no approximation error."""
        return False

    def finer(self) -> "Solver | None":
        """The next more accurate solver of this kind, if there is one."""
        return None

    def repays_compiling(self, model: Model) -> bool:
        """Whether even one solution is known to be so slow in NumPy that it is compiled at once."""
        return False

    def working_bytes(self, model: Model) -> int:
        """About how much memory one solution takes, to size batches by."""
        return 100 * len(model.states + model.policies) ** 2


@dataclass
class Allowance:
    """The work that is left for all the searches of one call by the user.

    It is in estimated seconds, and never read from a clock. Each search's `Budget` draws on it.
    Finding the cause of a failure may take some 20 seconds more, which makes two minutes.
    """

    seconds: float = 100.0


class AllowanceSpent(SolveError):
    """Earlier searches of the same call left too little for this one."""


class DomainCheck(NamedTuple):
    """The result of trying the domain that a solver chose."""

    is_sound: bool  # whether the model was solved there, and a simulation stayed inside
    warning: str = ""
    solution: Dynamics | None = None  # on that domain, whether or not it succeeded
    explain_failure: Callable[[], str] | None = None  # if no domain had a solution


class GlobalSolver(Solver):
    """A solver that fits the decision rules on a domain, which it may have to choose first."""

    level: int
    level_is_open: bool  # The user named no level, so it is raised until two levels agree.
    domain_is_open: bool  # The user fixed no domain, so it may grow to hold the filtered states.

    @abc.abstractmethod
    def check(self, model: Model) -> None:
        """Refuse what cannot work, before any time goes into the steady state."""

    @abc.abstractmethod
    def grid_states(self, model: Model) -> tuple[str, ...]:
        """The names of the coordinates of `Region.bounds`."""

    @abc.abstractmethod
    def chooses_domain(self, model: Model) -> bool:
        """Whether its domain is still to be chosen, by trying some on the model."""

    @abc.abstractmethod
    def with_chosen_domain(
        self, model: Model, solve: Callable[[Solver], Dynamics], allowance: Allowance
    ) -> tuple[Solver, DomainCheck]:
        """This solver with a domain chosen for the model, and how that domain fared.

        `solve` gives any solver's solution, at the parameters for which the choice is made.
        """

    @abc.abstractmethod
    def can_be_raised(self, model: Model) -> bool:
        """Whether the next level is small enough to try without being asked."""

    @abc.abstractmethod
    def with_chosen_level(
        self,
        model: Model,
        solve: Callable[[Solver], Dynamics],
        solution: Dynamics | None,
        allowance: Allowance,
    ) -> tuple[Solver, DomainCheck]:
        """This solver with a level that is high enough, and a warning if none could be found.

        `solution` is this solver's own, if the search for a domain has found it already.
        """

    @abc.abstractmethod
    def seconds_for(self, model: Model, solution: Dynamics) -> float:
        """The estimated seconds that this solver's steps took, whether or not they succeeded."""

    @abc.abstractmethod
    def with_step_limit(
        self, model: Model, allowance: Allowance, solution: Dynamics
    ) -> "GlobalSolver":
        """This solver, limited to so few steps that a failure leaves room for a search.

        `solution` is its own at other parameters. The limit is at least the steps that this took.
        """

    @abc.abstractmethod
    def holding(self, model: Model, ranges: np.ndarray) -> "GlobalSolver | None":
        """This solver with a domain grown to hold `Evaluation.ranges`; None if it does not grow."""

    @abc.abstractmethod
    def after_failure(self, model: Model) -> "GlobalSolver | None":
        """This solver with a search for a domain, or None if that is no way out of a failure."""

    @abc.abstractmethod
    def starting_from(self, prepared: object, start: Dynamics) -> object:
        """What `prepare` returned, with an earlier solution to start from."""

    @abc.abstractmethod
    def sharding(self, model: Model) -> Sharding:
        """The devices among which one solution is worth dividing."""


def chooses_domain(solver: Solver, model: Model) -> bool:
    return isinstance(solver, GlobalSolver) and solver.chooses_domain(model)


def require_solver(solver: object) -> None:
    if not isinstance(solver, Solver):
        raise Error(f"solver must be like jd.Smolyak() or jd.Perturbation(), not {solver!r}.")
