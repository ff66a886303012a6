"""Where a likelihood gets the space for each parameter vector: here, from a solved model."""

import abc
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdsge.backend.stacking import stack, unstack
from jaxdsge.filters.state_space import Space, StochasticEquation
from jaxdsge.likelihood.initial_state import initial_state
from jaxdsge.model.structure import Structure
from jaxdsge.numerics.probability.distributions import Distribution, Normal
from jaxdsge.numerics.probability.gaussian import Gaussian
from jaxdsge.solvers.dynamics import Dynamics, Solver
from jaxdsge.solvers.kernel import Setup, solve_vector
from jaxdsge.solvers.perturbation.monomials import along_batch
from jaxdsge.solvers.perturbation.solver import Local
from jaxdsge.status import Status, first_problem, unless


class Built(NamedTuple):
    space: Space
    status: Array
    bounds: tuple[Array, Array] | None  # of `space.watched`


class Source(abc.ABC):
    """Hashable, since it decides which code is compiled."""

    variable_names: tuple[str, ...]
    shock_names: tuple[str, ...]
    distributions: tuple[Distribution, ...]  # of the shocks and the measurement errors

    @abc.abstractmethod
    def solve(self, theta: Array, shared: Any) -> Any:
        """A pytree of arrays, which the other methods take."""

    @abc.abstractmethod
    def build(self, solved: Any, shared: Any) -> Built: ...

    @abc.abstractmethod
    def variables(self, solved: Any, state: Array) -> Array: ...

    @abc.abstractmethod
    def at_rest(self, solved: Any) -> Array:
        """The variables from which a shock decomposition measures."""


class ModelInputs(NamedTuple):
    setup: Setup
    initial: Gaussian | None


@dataclass(frozen=True)
class ModelSource(Source):
    structure: Structure
    solver: Solver
    init: str
    prefilter: bool
    shock_distributions: tuple[Distribution, ...]

    def __post_init__(self) -> None:
        object.__setattr__(self, "variable_names", self.structure.variables)
        object.__setattr__(self, "shock_names", self.structure.shocks)
        errors = self.structure.distributions_of(self.structure.measurement_errors)
        object.__setattr__(self, "distributions", self.shock_distributions + errors)

    def solve(self, theta: Array, shared: ModelInputs) -> Dynamics:
        return solve_vector(self.structure, self.solver, theta, shared.setup)

    def build(self, solved: Dynamics, shared: ModelInputs) -> Built:
        equations, structure = solved.equations, self.structure
        initial, constant = initial_state(solved, self.init, shared.initial), None
        if self.prefilter:
            s, x = equations.steady_states, equations.steady_policies
            constant = equations.m(s, x, equations.h(s, x, equations.no_shock, s, x))

        def with_errors(measurement: Callable[[Array], Array]) -> Callable[[Array, Array], Array]:
            def function(state: Array, error: Array) -> Array:
                shifts = error if constant is None else error - constant
                return stack(list(map(operator.add, unstack(measurement(state)), unstack(shifts))))

            return function

        fast = along_batch(solved) if isinstance(solved, Local) else None
        errors = structure.distributions_of(structure.measurement_errors)
        space = Space(
            StochasticEquation(
                solved.transition,
                equations.shock_factor,
                self.shock_distributions,
                solved.additive_shocks,
                _tail(solved, lambda state: solved.transition(state, equations.no_shock)),
                fast[0] if fast else None,
            ),
            StochasticEquation(
                with_errors(solved.measurement),
                equations.noise_factor,
                errors,
                True,
                _tail(solved, solved.measurement),
                with_errors(fast[1]) if fast else None,
            ),
            initial,
            tuple(
                next((law for law, on in zip(errors, row, strict=True) if on != 0), Normal())
                for row in structure.error_loadings
            ),
            structure.states_are_lags and self.init != "stationary",
            solved.grid_point,
        )
        stationary = unless(jnp.isfinite(initial.covariance).all(), Status.NOT_STATIONARY)
        return Built(space, first_problem(solved.status, stationary), solved.bounds())

    def variables(self, solved: Dynamics, state: Array) -> Array:
        return solved.variables(state)

    def at_rest(self, solved: Dynamics) -> Array:
        equations = solved.equations
        s, x = equations.steady_states, equations.steady_policies
        return equations.variables(s, x, equations.h(s, x, equations.no_shock, s, x))


def _tail(dynamics: Dynamics, function: Callable[[Array], Array]) -> Array | None:
    """A pruned solution is linear in the highest-order part of its state."""
    if not isinstance(dynamics, Local) or dynamics.blocks == 1:
        return None
    *lower, highest = jnp.split(dynamics.rest, dynamics.blocks)
    return jax.jacfwd(lambda part: function(jnp.concatenate([*lower, part])))(highest)
