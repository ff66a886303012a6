"""Where a likelihood gets the space for each parameter vector: here, from a solved model."""

import abc
import functools
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import sympy
from jax import Array

from jaxdsge.backend.compiler.stacking import stack, unstack
from jaxdsge.errors import Error
from jaxdsge.filters.state_space import Space, StochasticEquation
from jaxdsge.likelihood.state_space.initial_state import (
    SET_FIRST_PERIOD,
    diffuse_start,
    given_states,
    initial_state,
    starts_stationary,
    with_means,
)
from jaxdsge.likelihood.state_space.observation import Observation
from jaxdsge.likelihood.state_space.pieces import pieces_of
from jaxdsge.likelihood.state_space.wide_start import WideStart
from jaxdsge.model.structure import Structure
from jaxdsge.numerics.probability.distributions import Distribution, Normal
from jaxdsge.numerics.probability.gaussian import Gaussian
from jaxdsge.numerics.quadratic import PrunedSystem
from jaxdsge.solution import announcements
from jaxdsge.solvers.driver import Setup, solve_vector
from jaxdsge.solvers.dynamics import Dynamics, steady_variables
from jaxdsge.solvers.piecewise.solver import PiecewiseDynamics
from jaxdsge.solvers.solver import Solver
from jaxdsge.status import Status, first_problem, unless


class Built(NamedTuple):
    space: Space
    status: Array
    bounds: tuple[Array, Array] | None  # those of the solution's grid, if it has one


class Source(abc.ABC):
    """Turns a parameter vector into the state space that a filter sees.

    A source is hashable, since it decides which code is compiled. Its arrays are therefore kept
    apart, and passed to its methods as `shared`.
    """

    variable_names: tuple[str, ...]
    shock_names: tuple[str, ...]
    distributions: tuple[Distribution, ...]  # of the shocks and the measurement errors

    @abc.abstractmethod
    def solve(self, theta: Array, shared: Any) -> Any:
        """The solution at these parameters: a pytree of arrays, which the other methods take."""

    def extended(self, solution: Any) -> Any:
        """Convert a solver's own solution to the form that `solve` gives."""
        return solution

    @abc.abstractmethod
    def build(self, solved: Any, shared: Any) -> Built:
        """The state space of a solution, and whether it can be filtered."""

    @abc.abstractmethod
    def variables(self, solved: Any, state: Array) -> Array:
        """The values of `variable_names` in a state, with the observables in the filter's units."""

    @abc.abstractmethod
    def at_rest(self, solved: Any) -> Array:
        """The variables from which a shock decomposition measures."""

    def typical_state(self, solved: Any, space: Space) -> Array:
        """A state at which no constraint is likely to bind: the steady state, if there is one."""
        return space.initial.mean

    def require_foresight(self) -> None:
        """Raise unless this source implements `foreseen`."""
        raise Error("announced=True needs a model's equations, which a StateSpace does not have.")

    def foreseen(
        self, solved: Any, state: Array, later: Array, linear: bool
    ) -> tuple[Array, Array]:
        """The path from `state` if agents know the `later` shocks: see `announcements.foreseen`.

        If `linear`, the path ignores any constraints.
        """
        raise NotImplementedError

    def trend_slopes(self, solved: Any) -> Array | None:
        """The slope of each observable's deterministic trend; None if there are no trends."""
        return None

    def trends(self, solved: Any, times: Any) -> Array | None:
        """The trends' values, as times x observables; None if there are no trends."""
        slopes = self.trend_slopes(solved)
        return None if slopes is None else jnp.outer(times, slopes)

    @property
    def reverse_mode(self) -> bool:
        """Whether `solve` is differentiated in reverse."""
        return False


class ModelInputs(NamedTuple):
    """A `ModelSource`'s arrays: what the solver prepared, and any start that the user gave."""

    setup: Setup
    initial: Gaussian | None


@dataclass(frozen=True)
class ModelSource(Source):
    """The source that solves a model. `init` is the kind of start, as `checked_init` names it."""

    structure: Structure
    solver: Solver
    init: str
    observation: Observation
    shock_distributions: tuple[Distribution, ...]
    initial_means: tuple[tuple[str, sympy.Expr], ...] = ()  # see `FileOptions`

    def __post_init__(self) -> None:
        object.__setattr__(self, "variable_names", self.structure.variables)
        object.__setattr__(self, "shock_names", self.structure.shocks)
        errors = self.structure.distributions_of(self.structure.measurement_errors)
        object.__setattr__(self, "distributions", self.shock_distributions + errors)

    def solve(self, theta: Array, shared: ModelInputs) -> Dynamics:
        return self.extended(solve_vector(self.structure, self.solver, theta, shared.setup))

    def extended(self, solution: Dynamics) -> Dynamics:
        return WideStart.of(solution) if self._displaces_variables else solution

    def build(self, solved: Dynamics, shared: ModelInputs) -> Built:
        """The solution's two equations, with the start and with what lets filters save work."""
        equations, structure = solved.equations, self.structure
        diffuse = None
        if self._displaces_variables:
            initial = cast(WideStart, solved).first_period()
        elif self.init == "diffuse":
            initial, diffuse = diffuse_start(solved)
        else:
            initial = initial_state(solved, self.init, shared.initial)
        starts_in_first_period = structure.states_are_lags and self.init in SET_FIRST_PERIOD
        if self.initial_means:
            initial, starts_in_first_period = (
                with_means(solved, initial, starts_in_first_period, self.initial_means),
                True,
            )
        lags = len(given_states(structure))

        def measured(state: Array) -> Array:
            return self.observation.measured(solved, solved.measurement(state))

        def with_errors(measurement: Callable[[Array], Array]) -> Callable[[Array, Array], Array]:
            def function(state: Array, error: Array) -> Array:
                values = self.observation.measured(solved, measurement(state))
                return stack(list(map(operator.add, unstack(values), unstack(error))))

            return function

        def outcomes(state: Array) -> tuple[Array, Array]:
            observables, following = solved.outcomes(state)
            return self.observation.measured(solved, observables), following

        fast = solved.series.along_batch()
        errors = equations.distributions_of(structure.measurement_errors)
        space = Space(
            StochasticEquation(
                solved.transition,
                equations.shock_factor,
                tuple(law.at(equations.parameter) for law in self.shock_distributions),
                solved.additive_shocks,
                solved.series.linear_slopes(
                    lambda state: solved.transition(state, equations.no_shock)
                ),
                fast[0] if fast else None,
            ),
            StochasticEquation(
                with_errors(solved.measurement),
                equations.noise_factor,
                errors,
                True,
                solved.series.linear_slopes(measured),
                with_errors(fast[1]) if fast else None,
            ),
            initial,
            tuple(
                next((law for law, on in zip(errors, row, strict=True) if on != 0), Normal())
                for row in structure.error_loadings
            ),
            starts_in_first_period,
            solved.region.point,
            shocks_in_first_period=not self._displaces_variables,
            shock_states=len(initial.mean) - lags
            if structure.states_are_lags and solved.is_linear
            else 0,
            diffuse=diffuse,
            pruned=self._pruned_system(solved),
            pieces=pieces_of(solved, self.observation.measured),
            outcomes=None if fast else outcomes,
            stationary=starts_stationary(structure, self.init) and not starts_in_first_period,
        )
        stationary = unless(jnp.isfinite(initial.covariance).all(), Status.NOT_STATIONARY)
        status = first_problem(self.observation.status(solved), stationary)
        return Built(space, status, solved.region.bounds())

    def variables(self, solved: Dynamics, state: Array) -> Array:
        return self._as_measured(solved, solved.variables(state))

    def require_foresight(self) -> None:
        if not (self.solver.is_linear or self.solver.is_piecewise):
            raise Error(
                "announced=True needs jd.Perturbation(order=1) or jd.PiecewiseLinear(), and not "
                f"{type(self.solver).__name__} ({self.solver.description}), whose decision rules "
                "have no place for news. Leave it out to meet the conditions by surprises."
            )

    def foreseen(
        self, solved: Dynamics, state: Array, later: Array, linear: bool
    ) -> tuple[Array, Array]:
        """The foreseen variables in the filter's units, and tomorrow's state before its shocks."""
        state = state[: len(self.structure.states)]  # A wide start's displacements are over by now.
        if linear:
            variables, following = announcements.foreseen(solved.linear, state, later)
        else:
            variables, following = cast(PiecewiseDynamics, solved).foreseen(state, later)
        measured = jax.vmap(functools.partial(self._as_measured, solved))(variables)
        return measured, solved.embed(following)

    def at_rest(self, solved: Dynamics) -> Array:
        return self._as_measured(solved, steady_variables(solved.equations))

    def typical_state(self, solved: Dynamics, space: Space) -> Array:
        return solved.rest

    def trend_slopes(self, solved: Dynamics) -> Array | None:
        return self.observation.trend_slopes(solved)

    @property
    def reverse_mode(self) -> bool:
        return self.solver.reverse_mode

    @property
    def _displaces_variables(self) -> bool:
        return self.init == "wide" and self.structure.states_are_lags

    def _pruned_system(self, solved: Dynamics) -> PrunedSystem | None:
        system = solved.series.pruned_system()
        if system is None:
            return None
        constant = self.observation.measured(solved, system.measurement.constant)
        return system._replace(measurement=system.measurement._replace(constant=constant))

    def _as_measured(self, solved: Dynamics, variables: Array) -> Array:
        """The variables, with the observables among them in the filter's units."""
        if not self.observation.prefilter:
            return variables
        places = np.array(list(map(self.variable_names.index, self.structure.observables)))
        return variables.at[places].set(self.observation.measured(solved, variables[places]))
