"""A limit on the estimated work of a search that the user did not ask for, and its progress bar."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Self

from tqdm.auto import tqdm

from jaxdsge.backend.system import processes
from jaxdsge.model.model import Model
from jaxdsge.solvers.dynamics import Dynamics
from jaxdsge.solvers.projection import cost
from jaxdsge.solvers.projection.dynamics import ProjectionDynamics
from jaxdsge.solvers.projection.options import ProjectionOptions
from jaxdsge.solvers.solver import Allowance, Solver
from jaxdsge.status import Status

FEWEST_STEPS = 10  # A candidate that cannot be given this many is not tried.
MOST_BYTES = 1.5 * 2**30  # A candidate that needs more memory than this is not tried.
SHARE_FOR_ONE = 1 / 3  # of what is left, so that a candidate that fails leaves room for others
_QUIET_SECONDS = 3.0  # A shorter search shows no bar.
_BAR = "{desc}: {percentage:3.0f}% of the limit |{bar}| {elapsed}"
_BAR_WITHOUT_LIMIT = "{desc}: {elapsed}"


class Budget:
    """Solves candidates while their estimated cost, in the seconds of `cost`, stays within a limit.

    The limit is `seconds`, or less if the `allowance`, which is charged too, does not hold as many.
    As a context manager it shows a bar, in a terminal or a notebook.

    Attributes:
        spent: The seconds that have been used.
        is_exhausted: Whether a candidate was left out, or cut short, for its cost.
    """

    def __init__(
        self,
        model: Model,
        solve: Callable[[Solver], Dynamics],
        seconds: float,
        allowance: Allowance,
    ):
        self.model, self.solve, self.allowance = model, solve, allowance
        self.spent, self.is_exhausted = 0.0, False
        self._total = min(seconds, allowance.seconds)
        self._prepared = set[tuple[Solver, bool]]()
        self._bar: tqdm | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    @property
    def left(self) -> float:
        return min(self._total - self.spent, self.allowance.seconds)

    def charge(self, seconds: float) -> None:
        self.spent += seconds
        self.allowance.seconds -= seconds

    def least_cost(self, solver: ProjectionOptions) -> float:
        """The seconds that a candidate takes if it is solved within the fewest steps."""
        price = solver.cost(self.model)
        return self._preparation(solver, price) + FEWEST_STEPS * price.step + price.trial

    def affords(self, solver: ProjectionOptions) -> bool:
        """Whether the candidate fits in memory, and its fewest steps in the seconds left."""
        held, passing = solver.working_bytes(self.model), solver.cost(self.model).memory
        fits = held <= solver.memory_limit * 2**30 and max(held, passing) <= MOST_BYTES
        return fits and self.least_cost(solver) <= self.left

    def attempt(
        self, solver: ProjectionOptions, steps: int | None = None, share: float = SHARE_FOR_ONE
    ) -> ProjectionDynamics | None:
        """Solve within this share of what is left, or return None if the candidate costs too much.

        `steps` is the most that it may take: by default, the solver's own limit.
        """
        if not self.affords(solver):
            self.is_exhausted = True
            return None
        price, steps = solver.cost(self.model), steps or solver.most_steps(self.model.structure)
        spare = share * (self.left - self.least_cost(solver))
        limit = int(min(steps, FEWEST_STEPS + spare / price.step))
        self._show(solver)
        dynamics = self.solve(replace(solver, max_iterations=limit))
        assert isinstance(dynamics, ProjectionDynamics)
        taken, is_solved = int(dynamics.outcome.iterations), bool(dynamics.status == Status.OK)
        self.is_exhausted |= not is_solved and limit <= taken < steps
        solving = self._preparation(solver, price) + solver.seconds_for(self.model, dynamics)
        self.charge(solving + is_solved * price.trial)
        self._prepared.add(_program(solver))
        return dynamics

    def _preparation(self, solver: ProjectionOptions, price: cost.Cost) -> float:
        return 0.0 if _program(solver) in self._prepared else price.preparation

    def _show(self, solver: ProjectionOptions) -> None:
        if self._bar is None and self.spent + self.least_cost(solver) > _QUIET_SECONDS:
            hidden = None if processes.is_writer() else True
            layout = _BAR if math.isfinite(self._total) else _BAR_WITHOUT_LIMIT
            self._bar = tqdm(total=self._total, bar_format=layout, leave=False, disable=hidden)
        if self._bar is not None:
            shape = getattr(solver.domain, "shape", "box")
            self._bar.update(self.spent - self._bar.n)
            self._bar.set_description_str(f"Level {solver.level}, trying the {shape}")


def _program(solver: ProjectionOptions) -> tuple[Solver, bool]:
    """A key that is equal for candidates that share compiled code, and so its cost."""
    return solver, isinstance(solver.domain, str)
