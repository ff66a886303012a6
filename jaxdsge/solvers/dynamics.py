"""What every solver is, and what it returns inside compiled code."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsge.backend.sharding import Sharding
from jaxdsge.errors import Error
from jaxdsge.model.equations import Equations
from jaxdsge.model.model import Model
from jaxdsge.numerics.probability.distributions import Distribution, from_normal
from jaxdsge.numerics.probability.gaussian import Gaussian
from jaxdsge.numerics.probability.quadrature import Rule
from jaxdsge.numerics.quadratic import PrunedSystem
from jaxdsge.solvers.first_order.solution import LinearSolution
from jaxdsge.status import Status


class SolvedGrid(NamedTuple):
    """The points at which a global solution meets the equations, and how it was found."""

    states: tuple[str, ...]
    points: np.ndarray  # points x states
    exact_policies: tuple[str, ...]  # those that no polynomial approximates
    method: str
    iterations: int


class Dynamics(eqx.Module):
    """A solved model, as functions of one state vector.

    `policy` and `expectations` take the model's states. The rest take the solution's own state,
    which is longer if the solution is pruned; `embed` makes one from the other.
    """

    linear: LinearSolution
    status: Array

    @property
    def equations(self) -> Equations:
        return self.linear.steady.equations

    @property
    @abc.abstractmethod
    def additive_shocks(self) -> bool:
        """Whether `transition` is a function of the state, plus a fixed matrix times the shock."""

    @abc.abstractmethod
    def policy(self, state: Array) -> Array: ...

    @abc.abstractmethod
    def transition(self, state: Array, shock: Array) -> Array: ...

    @abc.abstractmethod
    def variables(self, state: Array) -> Array:
        """The values of `Structure.variables`."""

    @abc.abstractmethod
    def measurement(self, state: Array) -> Array: ...

    @abc.abstractmethod
    def stationary(self) -> Gaussian:
        """The states' long-run mean and covariance; NaN if they have none."""

    @abc.abstractmethod
    def taylor_expansions(self) -> Any:
        """Its `Expansions` around the steady state: the linear ones, unless it is made of them."""

    @property
    def is_linear(self) -> bool:
        return False

    @property
    def order(self) -> int:
        """A variable's degree in the shocks. For a global solution, the least that it can be."""
        return 1

    @property
    def is_pruned(self) -> bool:
        """Whether it is its `taylor_expansions`, pruned, so that responses have a closed form."""
        return False

    @property
    def shock_skewness(self) -> Array | None:
        """By shock, if the solver was given any."""
        return None

    @property
    def quadrature_level(self) -> int | None:
        """Of the rule by which the solver took expectations, if it used one."""
        return None

    def without_unobserved_unit_roots(self) -> "Dynamics":
        """For the stationary start: a solution in which those roots are zero, if it has any and
        no observable depends on any unit root."""
        return self

    def pruned_mean(self) -> Array:
        """The state's stationary mean, for a solution that `is_pruned`."""
        return self.stationary().mean

    def along_batch(self) -> tuple[Callable[[Array, Array], Array], Callable] | None:
        """`transition` and `measurement` in a form that is faster over many states, if any."""
        return None

    def linear_slopes(self, function: Callable[[Array], Array]) -> Array | None:
        """The constant slopes of such a function on the state's last entries, if it has any."""
        return None

    def pruned_system(self) -> PrunedSystem | None:
        """`transition` and `measurement` as matrices, if they are a pruned second-order system."""
        return None

    def embed(self, state: Array) -> Array:
        return state

    def model_states(self, states: np.ndarray) -> np.ndarray:
        """The model's states, for each row of the solution's own."""
        return states

    @property
    def steady_variables(self) -> Array:
        return self.equations.variables(*self._steady_arguments)

    @property
    def steady_observables(self) -> Array:
        return self.equations.m(*self._steady_arguments)

    @property
    def _steady_arguments(self) -> tuple[Array, Array, Array]:
        equations = self.equations
        s, x = equations.steady_states, equations.steady_policies
        return s, x, equations.h(s, x, equations.no_shock, s, x)

    def grid(self) -> SolvedGrid | None:
        """Not for compiled code."""
        return None

    @property
    def rest(self) -> Array:
        """The state at the deterministic steady state."""
        return self.embed(self.equations.steady_states)

    def opening(self, start: Array, shock: Array) -> Array:
        """The first period's state.

        Where the states are lags, `start` already holds them: they are the variables of the period
        before, which no policy chose.
        """
        if self.equations.structure.states_are_lags:
            return start + self.embed(self.linear.impact @ shock)
        return self.transition(start, shock)

    def standard_shocks(self, key: Array, shape: tuple[int, ...]) -> Array:
        """Independent draws with mean 0 and variance 1, with a last axis for the shocks."""
        structure = self.equations.structure
        normal = jax.random.normal(key, (*shape, len(structure.shocks)))
        return from_normal(structure.distributions_of(structure.shocks), normal)

    def bounds(self) -> tuple[Array, Array] | None:
        """The box outside which the solution extrapolates, if there is one."""
        return None

    def grid_point(self, state: Array) -> Array:
        """Where a state lies, in the coordinates of `bounds`."""
        return state

    def points_in_domain(self, generator: np.random.Generator, count: int) -> np.ndarray | None:
        """Uniform draws, in the coordinates of `bounds`. Not for compiled code."""
        return None

    def is_outside(self, state: Array) -> Array:
        """Whether the solution extrapolates at these values of the model's states."""
        return jnp.asarray(False)

    def explain_failure(self, searched: bool) -> str:
        """Why the solver's own stage failed, perhaps after a search for a domain. Not for jit."""
        return Status(int(self.status)).advice

    def has_no_equilibrium(self) -> bool:
        """Whether that stage's failure is the model's, and not the solver's. Not for jit."""
        return False

    def policy_at_nodes(self, states: Array) -> Array:
        """At each of the states that next period's shocks can make of one state."""
        return jax.vmap(lambda state: self.policy(state))(states)

    def expectations(self, state: Array, rule: Rule, nudges: Array | None = None) -> Array:
        """`nudges` has two rows, which are added to today's policies and to tomorrow's."""
        equations, shocks = self.equations, shock_nodes(self.equations, rule)
        x = self.policy(state) if nudges is None else self.policy(state) + nudges[0]
        following = jax.vmap(lambda shock: equations.g(state, x, shock))(shocks)
        x_next = self.policy_at_nodes(following)
        x_next = x_next if nudges is None else x_next + nudges[1]
        return equations.expected_h(rule.weights, state, x, shocks, following, x_next)


def shock_nodes(equations: Equations, rule: Rule) -> Array:
    return jnp.sum(rule.nodes[:, None, :] * equations.shock_factor, axis=-1)


class Verdict(NamedTuple):
    """On a solver's choice of domain."""

    is_sound: bool  # whether the model was solved there, and a simulation stayed inside
    warning: str = ""


class Solver(abc.ABC):
    """A frozen dataclass of options. Equal solvers share compiled code."""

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

    def check(self, model: Model) -> None:  # noqa: B027 (most solvers serve every model)
        """Refuse what cannot work, before any time goes into the steady state."""

    def has_choice(self, model: Model) -> bool:
        """Whether it leaves an option to be `settled` by trying it on the model."""
        return False

    def settled(
        self, model: Model, solve: Callable[["Solver"], Dynamics]
    ) -> tuple["Solver", Verdict]:
        """This solver with that option chosen, and what came of the choice.

        Args:
            model: The model.
            solve: Gives any solver's solution, at the parameters for which the choice is made.
        """
        return self, Verdict(True)

    def after_failure(self, model: Model) -> "Solver | None":
        """The same solver with a choice to make, if it has not made one yet."""
        return None

    def starting_from(self, prepared: object, start: Dynamics) -> object:
        """What `_prepare` returned, with an earlier solution to start from."""
        raise Error(f"start is for global solvers: {self} has no use for one.")

    def sharding(self, model: Model) -> Sharding:
        """The devices among which one solution is worth dividing."""
        return Sharding()

    def with_sharding(self, prepared: object, sharding: Sharding) -> object:
        return prepared

    def grid_states(self, model: Model) -> tuple[str, ...]:
        """The names of the coordinates of `Dynamics.bounds`."""
        return model.states

    @property
    def degree(self) -> int:
        """`Dynamics.order` of its solutions."""
        return 1

    @property
    def is_pruned(self) -> bool:
        """`Dynamics.is_pruned` of its solutions."""
        return False

    @property
    def is_direct(self) -> bool:
        """Whether it takes so few steps that a single solve is quicker without compiling."""
        return False

    @property
    def is_global(self) -> bool:
        """Whether it approximates the decision rules on a domain, and not around a point."""
        return False

    @property
    def is_skewed(self) -> bool:
        return False

    @property
    def description(self) -> str:
        """For a heading."""
        return str(self)

    def shock_distributions(self, model: Model) -> tuple[Distribution, ...]:
        return model.structure.distributions_of(model.shocks)

    def is_exact(self, model: Model) -> bool:
        """Whether its solution of this model is known to have no approximation error."""
        return False

    def finer(self) -> "Solver | None":
        """The next more accurate solver of this kind, if there is one."""
        return None

    def cheaper(self) -> "Solver | None":
        """A much faster solver whose likelihood has nearly the same modes, if there is one."""
        return None

    def working_bytes(self, model: Model) -> int:
        """About how much memory one solution takes, to size batches by."""
        return 100 * len(model.states + model.policies) ** 2


def require_solver(solver: object) -> None:
    if not isinstance(solver, Solver):
        raise Error(f"solver must be like jd.Smolyak() or jd.Perturbation(), not {solver!r}.")
