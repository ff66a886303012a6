"""The piecewise-linear solution, which Dynare calls OccBin."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.backend.compiler.branches import in_any_row
from jaxdsge.errors import ModelError, require_count
from jaxdsge.model.model import Model
from jaxdsge.numerics.linalg import matmul
from jaxdsge.numerics.probability.gaussian import Gaussian
from jaxdsge.solvers.dynamics import Dynamics, Region, Series
from jaxdsge.solvers.first_order.solution import LinearSolution
from jaxdsge.solvers.perturbation.higher_order import Expansions
from jaxdsge.solvers.perturbation.solver import Perturbation, linear_expansions
from jaxdsge.solvers.piecewise.anticipation import Anticipation, Response
from jaxdsge.solvers.piecewise.regimes import Regime, Regimes
from jaxdsge.solvers.piecewise.switches import switches
from jaxdsge.solvers.solver import Solver
from jaxdsge.status import Status, first_problem

_CHECKED = 4  # horizons, over which the path must keep to the constraints
_linear_expansions = jax.jit(linear_expansions)


@dataclass(frozen=True)
class PiecewiseLinear(Solver):
    """The piecewise-linear solution of Guerrieri and Iacoviello (2015), which is Dynare's OccBin.

    Each regime is linearised around the one steady state. Agents expect no further shocks, and
    foresee the periods in which each constraint will bind, so that

        x = x* + P(r) (s - s*) + c(r)

    for the sequence of regimes r that they expect in the state s. It is found by guess and verify,
    always from the guess that nothing binds. Where several sequences are equilibria, that start
    selects one. The solution has no precautionary behaviour: for that, use `Smolyak`.

    A constraint is a max or min of two terms, an mcp tag, or one of `occbin_constraints`. In a
    state without a solution the variables are NaN, and a likelihood has the status `REGIMES_CYCLE`
    or `REGIMES_DO_NOT_END`.

    Args:
        horizon: For how many periods ahead a constraint may be expected to bind. The path is
            checked for four times as long. Time grows with its square.
        max_iterations: How many guesses are tried in a state.
    """

    horizon: int = 40
    _: KW_ONLY
    max_iterations: int = 50

    reverse_mode = True
    is_piecewise = True

    def __post_init__(self) -> None:
        require_count("horizon", self.horizon, 2)
        require_count("max_iterations", self.max_iterations, 1)

    def prepare(self, model: Model, calibrated_steady_state: np.ndarray) -> None:
        if not switches(model.structure).tests:
            raise ModelError(
                "The model has no constraint for jd.PiecewiseLinear() to follow: no max, min, mcp "
                "tag or occbin_constraints. Use jd.Perturbation()."
            )

    def solve(self, linear: LinearSolution, prepared: object) -> Dynamics:
        """Express all that the solution needs as affine in today's state and the future shifts."""
        equations, news = linear.steady.equations, Anticipation.of(linear)
        found, offsets = switches(equations.structure), news.offsets(self.horizon)
        gaps = news.ahead(news.linearised(found.gaps), offsets, self.horizon)
        tested = news.ahead(news.linearised(list(found.tested)), offsets, _CHECKED * self.horizon)
        regimes = Regimes(equations, gaps, tested, self.max_iterations)
        return PiecewiseDynamics(
            linear,
            first_problem(linear.status, regimes.status_at_rest()),
            news,
            regimes,
            Response(equations.steady_policies, linear.policy, offsets),
            Response(equations.steady_states, linear.transition, matmul(news.moved, offsets)),
            news.now(news.linearised(found.variables), offsets),
            news.now(news.linearised(found.measurements), offsets),
        )

    @property
    def description(self) -> str:
        return "piecewise linear (OccBin)"

    def working_bytes(self, model: Model) -> int:
        shifts = self.horizon * len(switches(model.structure).shifts)
        # A filter's gradient keeps a few matrices of that order for each of some hundred periods.
        return super().working_bytes(model) + 5_000 * shifts**2


class PiecewiseDynamics(Dynamics):
    """A piecewise-linear solution. Each function first finds the regimes expected in its state.

    Attributes:
        news: How foreseen shifts and shocks move the linear solution.
        regimes: The search for those regimes.
        policies, following, reported, observed: The policies, the next state before its shocks, the
            variables and the observables, each affine in the state and the shifts.
    """

    news: Anticipation
    regimes: Regimes
    policies: Response
    following: Response
    reported: Response
    observed: Response

    @property
    def additive_shocks(self) -> bool:
        return True

    @property
    def series(self) -> Series:
        return _Pieces(self)

    @property
    def region(self) -> Region:
        return _Solvable(self)

    @property
    def constraint_names(self) -> tuple[str, ...]:
        """The constraints' names. A max, a min or an mcp tag is named by its line."""
        return tuple(test.name for test in switches(self.equations.structure).tests)

    def regime(self, state: Array) -> Regime:
        """The periods in which each constraint is expected to bind, from this state's on."""
        return self.regimes.at(state - self.rest)

    def policy(self, state: Array) -> Array:
        return self._value(self.policies, state)

    def transition(self, state: Array, shock: Array) -> Array:
        return self._value(self.following, state) + self.linear.impact @ shock

    def variables(self, state: Array) -> Array:
        return self._value(self.reported, state)

    def measurement(self, state: Array) -> Array:
        return self._value(self.observed, state)

    def stationary(self) -> Gaussian:
        """The stationary distribution if no constraint ever bound, which Dynare uses too."""
        return Gaussian(self.rest, self.linear.stationary_covariance())

    def taylor_expansions(self) -> Expansions:
        return _linear_expansions(self.linear)

    def foreseen(self, state: Array, later: Array) -> tuple[Array, Array]:
        """What follows from today's state if agents also know the shocks of the next periods.

        Args:
            state: Today's, with today's shocks in it.
            later: h x shocks, in their own units. h may be 0.

        Returns:
            The variables from today on, (1 + h) x variables, and tomorrow's state but for
            tomorrow's shocks. Both are NaN if the regimes have no solution within the horizon.
        """
        found, regimes, news = switches(self.equations.structure), self.regimes, self.news
        gap, count, checked = state - self.rest, len(found.shifts), _CHECKED * regimes.horizon
        forcing = jnp.pad(later, ((0, checked + 1), (count, 0)))
        free = news.path(gap, forcing)
        gaps = news.linearised(found.gaps).along(*free)[: regimes.horizon].ravel()
        tested = news.linearised(list(found.tested))
        regime = regimes.search(gaps, tested.along(*free)[:checked].ravel())
        shifts = (regimes.inverse(regime) @ gaps).reshape(-1, count)
        path = news.path(gap, forcing.at[: regimes.horizon, :count].set(shifts))
        holds = ~(regimes.tests(tested.along(*path)[checked:])[0] > 0).any()
        values = news.linearised(found.variables).along(*path)[: 1 + len(later)]
        following = self.following.level + self.linear.transition @ gap + news.moved @ path[1][0]
        holds &= regime.status == Status.OK
        return jnp.where(holds, values, jnp.nan), jnp.where(holds, following, jnp.nan)

    def _value(self, response: Response, state: Array) -> Array:
        gaps, gap = self.regimes.gaps, state - self.rest

        def searched() -> Array:
            regime = self.regime(state)
            shifts = self.regimes.inverse(regime) @ (gaps.level + gaps.on_state @ gap)
            return jnp.where(regime.status == Status.OK, response.at(gap, shifts), jnp.nan)

        def linear() -> Array:
            return response.level + response.on_state @ gap

        return lax.cond(in_any_row(self.regimes.would_bind(gap)), searched, linear)


class _Pieces(Series):
    is_piecewise = True

    def without_unobserved_unit_roots(self) -> Dynamics:
        """The linear solution without them, as filters start from the steady state's regime."""
        usual = Perturbation().solve(self.dynamics.linear, None)
        return usual.series.without_unobserved_unit_roots()


class _Solvable(Region):
    def explain_undefined(self, state: Any) -> str:
        status = Status(int(_status_at(self.dynamics, state)))
        return status.advice if status.failed and np.isfinite(state).all() else ""


@jax.jit
def _status_at(dynamics: PiecewiseDynamics, state: Array) -> Array:
    return dynamics.regime(state).status
