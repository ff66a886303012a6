"""The Taylor approximation around the steady state."""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsge.errors import (
    Error,
    ModelError,
    require_count,
    require_flag,
    require_number,
    suggestion,
    warn,
)
from jaxdsge.model.model import Model
from jaxdsge.numerics.linalg import apply
from jaxdsge.numerics.newton import with_jacobian
from jaxdsge.numerics.probability.distributions import Distribution, Normal
from jaxdsge.numerics.probability.gaussian import Gaussian
from jaxdsge.numerics.probability.skewed import Skewed
from jaxdsge.numerics.quadratic import PrunedSystem
from jaxdsge.solvers.dynamics import Dynamics, Series
from jaxdsge.solvers.first_order.solution import LinearSolution
from jaxdsge.solvers.perturbation.expansion import Expansion
from jaxdsge.solvers.perturbation.higher_order import Expansions, Folded, expand_folded
from jaxdsge.solvers.perturbation.linear_states import curved_states, folding
from jaxdsge.solvers.perturbation.monomials import along_batch
from jaxdsge.solvers.perturbation.pruned_moments import PrunedMoments
from jaxdsge.solvers.perturbation.pruned_system import pruned_system
from jaxdsge.solvers.perturbation.unit_roots import stable_part
from jaxdsge.solvers.solver import Solver
from jaxdsge.solvers.stationary import stationary_moments
from jaxdsge.status import Status, first_problem, unless


@dataclass(frozen=True)
class Perturbation(Solver):
    """Local solution around the steady state.

    The decision rules x(s, sigma) are expanded in the states and in the scale sigma of future
    shocks (Schmitt-Grohe and Uribe, 2004). At order 2, with d = s - s*,

        x = x* + g_s d + g_ss (d kron d) / 2 + g_sigma_sigma / 2

    A skewed shock is drawn as a shifted gamma, and filters use only its variance.

    Args:
        order: 1, 2 or 3.
        pruning: Keep the orders apart, as Andreasen, Fernandez-Villaverde and Rubio-Ramirez (2018)
            do, so that paths cannot explode and moments have a closed form.
        skewness: By shock, its standardised third moment. It enters the policy at order 3.
            It cannot be given for a shock that has a distribution other than the normal.
    """

    order: int = 1
    pruning: bool = True
    _: KW_ONLY
    skewness: Mapping[str, float] | None = field(default=None, compare=False)

    reverse_mode = True

    def __post_init__(self) -> None:
        require_count("order", self.order, 1)
        if self.order > 3:
            raise Error(f"order can be 1, 2 or 3, not {self.order}.")
        require_flag("pruning", self.pruning)
        if not isinstance(self.skewness, Mapping | None):
            raise Error(f"skewness must look like {{'e': -1.0}}, not {self.skewness!r}.")
        for name, value in (self.skewness or {}).items():
            require_number(f"The skewness of {name}", value, "that is finite", math.isfinite)

    @property
    def is_linear(self) -> bool:
        return self.order == 1

    def prepare(self, model: Model, calibrated_steady_state: np.ndarray) -> np.ndarray | None:
        """Warn about kinks, check the shocks' moments, and return their skewness if any has one."""
        unseen = {each.line for each in model.structure.constraints if not each.is_kink}
        if lines := sorted(unseen | {equation.line for equation in model.structure.kinked}):
            warn(
                "Perturbation cannot see the kink of a max, min, abs, sign or comparison (line "
                f"{', '.join(map(str, lines))}). It extends the steady state's side everywhere."
            )
        skewness = self.skewness or {}
        for name in skewness:
            if name not in model.shocks:
                raise ModelError(f"skewness: '{name}' is no shock.{suggestion(name, model.shocks)}")
            if model.distributions[name] != Normal():
                raise ModelError(
                    f"skewness: {name} is {model.distributions[name]}, which is symmetric. "
                    "Give it a skewness or that distribution, not both."
                )
        if missing := model.structure.missing_moment(self.order):
            raise ModelError(f"{missing}, and order {self.order} needs it. Use a lower order.")
        values = np.array([skewness.get(name, 0.0) for name in model.shocks], dtype=float)
        return values if values.any() else None

    def solve(self, linear: LinearSolution, prepared: Any) -> Dynamics:
        """Add the higher-order terms to the linear solution."""
        if self.order == 1:
            return PerturbationDynamics(
                linear, linear.status, linear_expansions(linear), prepared, 1
            )
        folded = expand_folded(linear, self.order, prepared)
        finite = jnp.isfinite(sum(jnp.sum(term) for term in jax.tree.leaves(folded)))
        status = first_problem(linear.status, unless(finite, Status.NO_HIGHER_ORDER))
        return PerturbationDynamics(
            linear,
            status,
            folded.unfolded(linear),
            prepared,
            self.order if self.pruning else 1,
            None if folded.combinations is None else folded,
        )

    @property
    def degree(self) -> int:
        return self.order

    @property
    def is_pruned(self) -> bool:
        return self.order == 1 or self.pruning

    @property
    def has_closed_form(self) -> bool:
        """Whether the moments of its solutions have one."""
        return self.order == 1 or (self.pruning and not any((self.skewness or {}).values()))

    @property
    def description(self) -> str:
        pruning = "" if self.order == 1 else ", pruned" if self.pruning else ", not pruned"
        return f"perturbation of order {self.order}{pruning}"

    def shock_distributions(self, model: Model) -> tuple[Distribution, ...]:
        skewness, laws = self.skewness or {}, model.distributions
        return tuple(Skewed(skewness[e]) if skewness.get(e) else laws[e] for e in model.shocks)

    def is_exact(self, model: Model) -> bool:
        return model.structure.is_linear

    def finer(self) -> Solver | None:
        return replace(self, order=self.order + 1) if self.order < 3 else None

    def working_bytes(self, model: Model) -> int:
        rows, width = len(model.states) + len(model.policies), len(model.states + model.shocks) + 1
        return 100 * rows * max(rows, width**self.order)


class PerturbationDynamics(Dynamics):
    """A perturbation solution. If pruned, its state holds one part for each order.

    The first part is in levels, and the higher ones are gaps that add to it.

    Attributes:
        blocks: The number of parts: the order if the solution is pruned, and otherwise 1.
        folded: The expansions in fewer arguments than the states, if the model has such. Compiled
            code that needs no more never forms `expansions`.
    """

    expansions: Expansions
    skewness: Array | None
    blocks: int = eqx.field(static=True)
    folded: Folded | None = None

    @property
    def shortest(self) -> Folded:
        """The expansions in the fewest arguments."""
        return self.folded or Folded(self.expansions)

    @property
    def curved(self) -> tuple[np.ndarray, np.ndarray]:
        """The positions of `curved_states` among the states, and among the `shortest` arguments."""
        curved = curved_states(self.equations.structure)
        if self.folded is None:
            return curved, curved
        return curved, np.searchsorted(folding(self.equations.structure).plain, curved)

    @property
    def is_linear(self) -> bool:
        return self.expansions.policy.second is None

    @property
    def series(self) -> "_TaylorSeries":
        return _TaylorSeries(self)

    @property
    def additive_shocks(self) -> bool:
        return self.is_linear or self.equations.additive_shocks

    def embed(self, state: Array) -> Array:
        return jnp.pad(state, (0, (self.blocks - 1) * len(state)))

    def taylor_expansions(self) -> Expansions:
        return self.expansions

    def gaps(self, state: Array) -> list[Array]:
        """The state's parts, each as a gap from the steady state."""
        first, *higher = jnp.split(state, self.blocks)
        return [first - self.equations.steady_states, *higher]

    def policy(self, state: Array) -> Array:
        return self.expansions.policy.value([state - self.equations.steady_states])

    def transition(self, state: Array, shock: Array) -> Array:
        """Next period's state. If it is pruned, each part follows the terms of its own order."""
        first, *higher = map(self.shortest.argument, self.gaps(state))
        expansion = self.shortest.expansions.transition
        arguments = [jnp.concatenate([first, shock]), *higher]
        if not higher:
            return expansion.value(arguments)
        first, *higher = expansion.parts(arguments)
        return jnp.concatenate([expansion.level + first, *higher])

    def variables(self, state: Array) -> Array:
        return self.expansions.variables.value(self.gaps(state))

    def measurement(self, state: Array) -> Array:
        arguments = list(map(self.shortest.argument, self.gaps(state)))
        return self.shortest.expansions.measurement.value(arguments)

    def stationary(self) -> Gaussian:
        """The moments in closed form if linear or pruned, and otherwise `stationary_moments`."""
        if self.is_linear:
            states = self.equations.steady_states
            transition, impact = jnp.split(self.expansions.transition.first, [len(states)], axis=1)
            linear = self.linear._replace(transition=transition, impact=impact)
            return Gaussian(states, linear.stationary_covariance())
        structure, order = self.equations.structure, self.series.order
        if missing := structure.missing_moment(2 * order):
            raise ModelError(
                f"{missing}. The states' stationary covariance at order {order} needs it. "
                "Start from init='steady_state' or a mean and covariance, or use a lower order."
            )
        if self.blocks == 1:
            return stationary_moments(self)
        (curved, places), (expansions, combinations) = self.curved, self.shortest
        moving = expansions.transition
        gaps = PrunedMoments(
            moving if combinations is None else moving.mixed(combinations),
            self.equations.shock_factor,
            self.equations.distributions_of(structure.shocks),
            places,
        ).of_state(moving.first, curved)
        return Gaussian(self.rest + gaps.mean, gaps.covariance)


class _TaylorSeries(Series):
    def __init__(self, dynamics: PerturbationDynamics):
        super().__init__(dynamics)
        self._expansions, self._blocks = dynamics.expansions, dynamics.blocks
        self.order = 1 + (not dynamics.is_linear) + (self._expansions.policy.third is not None)
        self.is_pruned = dynamics.is_linear or self._blocks > 1  # Linear has nothing to prune.
        self.skewness = dynamics.skewness

    def mean(self) -> Array:
        """The pruned state's mean at order 2 or 3, which exists even if its covariance does not."""
        moments = PrunedMoments(self._expansions.transition, self.dynamics.equations.shock_factor)
        return self.dynamics.rest + moments.of_state().mean

    def model_states(self, states: np.ndarray) -> np.ndarray:
        """A pruned state is the sum of its parts."""
        return np.sum(np.split(states, self._blocks, axis=-1), axis=0)

    def without_unobserved_unit_roots(self) -> Dynamics:
        transition = self._expansions.transition
        stable, stationary = stable_part(transition, self._expansions.measurement)
        chosen = jax.tree.map(functools.partial(jnp.where, stationary.all()), stable, transition)
        chosen = chosen._replace(level=transition.level)
        expansions = self._expansions._replace(transition=chosen)
        return replace(self.dynamics, expansions=expansions, folded=None)

    def along_batch(self) -> tuple[Callable[[Array, Array], Array], Callable] | None:
        steady = self.dynamics.equations.steady_states
        return along_batch(self.dynamics.shortest, steady, self._blocks)

    def linear_slopes(self, function: Callable[[Array], Array]) -> Array | None:
        """A pruned solution is linear in the highest-order part of its state."""
        if self._blocks == 1:
            return None
        *lower, highest = jnp.split(self.dynamics.rest, self._blocks)
        return jax.jacfwd(lambda part: function(jnp.concatenate([*lower, part])))(highest)

    def pruned_system(self) -> PrunedSystem | None:
        if self._blocks == 1 or not self.dynamics.additive_shocks:
            return None
        return pruned_system(self.dynamics.shortest, self.dynamics.rest, *self.dynamics.curved)


def linear_expansions(linear: LinearSolution) -> Expansions:
    """The linear solution as `Expansions`, with the slopes of the variables and observables."""
    equations = linear.steady.equations
    s, x = equations.steady_states, equations.steady_policies

    def at(gap: Array) -> tuple[Array, Array]:
        return s + gap, x + apply(linear.policy, gap)

    def reported(gap: Array) -> Array:
        z = equations.h(*at(gap), equations.no_shock, *at(apply(linear.transition, gap)))
        return jnp.concatenate([equations.variables(*at(gap), z), equations.m(*at(gap), z)])

    count = len(equations.structure.variables)
    levels, slopes = with_jacobian(reported)(jnp.zeros_like(s))
    return Expansions(
        Expansion(x, linear.policy),
        Expansion(s, jnp.hstack([linear.transition, linear.impact])),
        Expansion(levels[:count], slopes[:count]),
        Expansion(levels[count:], slopes[count:]),
    )
