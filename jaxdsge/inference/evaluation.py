"""The likelihood of one parameter vector, as a pure function."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdsge.filters.state_space import Filter, Filtered, StateSpace
from jaxdsge.inference.initial_state import initial_state
from jaxdsge.model.structure import Structure
from jaxdsge.numerics.gaussian import Gaussian
from jaxdsge.numerics.linalg import matmul
from jaxdsge.solvers.dynamics import Dynamics, Solver
from jaxdsge.solvers.kernel import Setup, solve_vector
from jaxdsge.status import Status, first_problem, unless


class Inputs(NamedTuple):
    """The arrays that all parameter vectors share. New ones of the same shape compile nothing."""

    observations: Array
    setup: Setup
    initial: Gaussian | None


class Evaluation(NamedTuple):
    value: Array
    status: Array
    # Four rows by state: the filtered mean's extremes, then the grid's bounds (or infinities).
    ranges: Array


@dataclass(frozen=True)
class LikelihoodKernel:
    """Everything that decides which code is compiled."""

    structure: Structure
    solver: Solver
    filter: Filter
    init: str
    presample: int
    prefilter: bool

    def __call__(self, theta: Array, inputs: Inputs) -> Evaluation:
        return self.run(theta, inputs)[0]

    def run(self, theta: Array, inputs: Inputs) -> tuple[Evaluation, Dynamics, Filtered]:
        dynamics = solve_vector(self.structure, self.solver, theta, inputs.setup)
        initial, first = initial_state(dynamics, self.init, inputs.initial)
        noise_factor = dynamics.equations.noise_factor
        space = StateSpace(
            dynamics.transition,
            functools.partial(_without_constant, dynamics)
            if self.prefilter
            else dynamics.measurement,
            dynamics.equations.shock_factor,
            matmul(noise_factor, noise_factor.T),
            initial,
            dynamics.additive_shocks,
            first,
        )
        filtered = self.filter._run(space, inputs.observations, self.presample)
        status = first_problem(
            dynamics.status,
            unless(jnp.isfinite(initial.covariance).all(), Status.NOT_STATIONARY),
            filtered.status,
        )
        value = jnp.where(status <= Status.COVARIANCE_CLIPPED, filtered.log_likelihood, -jnp.inf)
        lowest, highest = filtered.lowest, filtered.highest
        if self.structure.states_are_lags and dynamics.bounds() is not None:
            points = jax.vmap(lambda state: dynamics.grid_point(state))(filtered.states.mean)
            lowest, highest = points.min(axis=0), points.max(axis=0)
        far = jnp.full_like(lowest, jnp.inf)
        ranges = jnp.stack([lowest, highest, *(dynamics.bounds() or (-far, far))])
        return Evaluation(value, status, ranges), dynamics, filtered


def _without_constant(dynamics: Dynamics, state: Array) -> Array:
    equations = dynamics.equations
    s, x = equations.steady_states, equations.steady_policies
    return dynamics.measurement(state) - equations.m(
        s, x, equations.h(s, x, equations.no_shock, s, x)
    )
