"""`Dynamics`: a solved model as every solver returns it inside compiled code."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsge.model.equations import Equations
from jaxdsge.numerics.probability.gaussian import Gaussian
from jaxdsge.numerics.probability.quadrature import Rule
from jaxdsge.numerics.quadratic import PrunedSystem
from jaxdsge.solvers.first_order.solution import LinearSolution
from jaxdsge.status import Status


class Dynamics(eqx.Module):
    """A solved model, as pure functions of one state vector.

    A new kind of solution implements the abstract members. If its decision rules are all that it
    has, it subclasses `PolicyDynamics`, which derives the others from `policy`.

    `policy` takes the model's states. The other functions take the solution's own state, which is
    longer if the solution is pruned; `embed` makes one from the other.

    Attributes:
        linear: The steady state and the first-order solution.
        status: The code of a `Status`.
    """

    linear: LinearSolution
    status: Array

    @abc.abstractmethod
    def policy(self, state: Array) -> Array:
        """The decision rules x(s)."""

    @abc.abstractmethod
    def transition(self, state: Array, shock: Array) -> Array:
        """Next period's state, given next period's shocks in their own units."""

    @abc.abstractmethod
    def variables(self, state: Array) -> Array:
        """The values of `Structure.variables`."""

    @abc.abstractmethod
    def measurement(self, state: Array) -> Array:
        """The observables, without their measurement errors."""

    @abc.abstractmethod
    def stationary(self) -> Gaussian:
        """The state's long-run mean and covariance; NaN if it has none."""

    @abc.abstractmethod
    def taylor_expansions(self) -> Any:
        """The `Expansions` around the steady state. Only perturbation has more than first order."""

    @property
    @abc.abstractmethod
    def additive_shocks(self) -> bool:
        """Whether `transition` is a function of the state, plus a fixed matrix times the shock."""

    @property
    def is_linear(self) -> bool:
        return False

    def outcomes(self, state: Array) -> tuple[Array, Array]:
        """`measurement`, and `transition` without shocks. Together they may cost less."""
        return self.measurement(state), self.transition(state, self.equations.no_shock)

    def embed(self, state: Array) -> Array:
        """The solution's own state, from the model's states."""
        return state

    @property
    def series(self) -> "Series":
        """The closed forms and shortcuts that this kind of solution has."""
        return Series(self)

    @property
    def region(self) -> "Region":
        """The states on which the solution holds, and why it fails on others."""
        return Region(self)

    @property
    def equations(self) -> Equations:
        return self.linear.steady.equations

    @property
    def rest(self) -> Array:
        """The state at the deterministic steady state."""
        return self.embed(self.equations.steady_states)


class Series:
    """The closed forms and shortcuts of a solution that is a Taylor series. This base has none.

    Attributes:
        order: A variable's degree in the shocks. For a global solution, the least that it can be.
        is_pruned: Whether the solution is its `taylor_expansions`, pruned.
        skewness: By shock, if the solver was given any.
        is_piecewise: Whether it is linear within each regime of its constraints.
    """

    order, is_pruned, is_piecewise = 1, False, False
    skewness: Array | None = None

    def __init__(self, dynamics: Any):
        self.dynamics = dynamics

    def mean(self) -> Array:
        """The state's stationary mean."""
        return self.dynamics.stationary().mean

    def model_states(self, states: np.ndarray) -> np.ndarray:
        """The model's states, for each row of the solution's own."""
        return states

    def without_unobserved_unit_roots(self) -> Dynamics:
        """The solution with its unit roots set to zero, if no observable depends on any."""
        return self.dynamics

    def along_batch(self) -> tuple[Callable[[Array, Array], Array], Callable] | None:
        """`transition` and `measurement` in a form that is faster over many states, if any."""
        return None

    def linear_slopes(self, function: Callable[[Array], Array]) -> Array | None:
        """The slopes of a transition or measurement in the state's last entries, if constant."""
        return None

    def pruned_system(self) -> PrunedSystem | None:
        """`transition` and `measurement` as matrices, if they are a pruned system."""
        return None


class SolvedGrid(NamedTuple):
    """The points at which a global solution meets the equations, and how it was found."""

    states: tuple[str, ...]
    points: np.ndarray  # points x states
    exact_policies: tuple[str, ...]  # those that no polynomial approximates
    method: str
    iterations: int


class Region:
    """The states on which a solution was fitted. This base is for a solution without a domain.

    `grid`, `random_points`, the explanations and `has_no_equilibrium` are not for compiled code.

    Attributes:
        quadrature_level: The level of the rule by which the solver took expectations, if any.
    """

    quadrature_level: int | None = None

    def __init__(self, dynamics: Any):
        self.dynamics = dynamics

    def bounds(self) -> tuple[Array, Array] | None:
        """The box outside which the solution extrapolates, if there is one."""
        return None

    def point(self, state: Array) -> Array:
        """Where a state lies, in the coordinates of `bounds`."""
        return state

    def is_outside(self, state: Array) -> Array:
        """Whether the solution extrapolates at these values of the model's states."""
        return jnp.asarray(False)

    def policy_at_nodes(self, states: Array) -> Array:
        """The decision rules at each state that next period's shocks can make of one state."""
        return jax.vmap(lambda state: self.dynamics.policy(state))(states)

    def grid(self) -> SolvedGrid | None:
        return None

    def random_points(self, generator: np.random.Generator, count: int) -> np.ndarray | None:
        """Uniform draws from the domain, if there is one, in the coordinates of `bounds`."""
        return None

    def explain_failure(self) -> str:
        """Why the solver failed after the linear solution."""
        return Status(int(self.dynamics.status)).advice

    def explain_undefined(self, state: np.ndarray) -> str:
        """Why the variables have no values in this state, if the solution can tell."""
        return ""

    def has_no_equilibrium(self) -> bool:
        """Whether the solver failed because the model seems to have no equilibrium."""
        return False


def expectations(
    dynamics: Dynamics, state: Array, rule: Rule, nudges: Array | None = None
) -> Array:
    """z = E h at one state. The rows of `nudges` add to today's and to tomorrow's policies."""
    equations, shocks = dynamics.equations, shock_nodes(dynamics.equations, rule)
    x = dynamics.policy(state) if nudges is None else dynamics.policy(state) + nudges[0]
    following = jax.vmap(lambda shock: equations.g(state, x, shock))(shocks)
    x_next = dynamics.region.policy_at_nodes(following)
    x_next = x_next if nudges is None else x_next + nudges[1]
    return equations.expected_h(rule.weights, state, x, shocks, following, x_next)


def shock_nodes(equations: Equations, rule: Rule) -> Array:
    """The quadrature's nodes in the shocks' own units: nodes x shocks."""
    return jnp.sum(rule.nodes[:, None, :] * equations.shock_factor, axis=-1)


def steady_variables(equations: Equations) -> Array:
    return equations.variables(*_at_the_steady_state(equations))


def steady_observables(equations: Equations) -> Array:
    return equations.m(*_at_the_steady_state(equations))


def _at_the_steady_state(equations: Equations) -> tuple[Array, Array, Array]:
    s, x = equations.steady_states, equations.steady_policies
    return s, x, equations.h(s, x, equations.no_shock, s, x)
