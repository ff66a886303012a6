"""All that a filter knows about a model."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdsge.backend.sharding import Sharding
from jaxdsge.filters.sample_pattern import SamplePattern
from jaxdsge.numerics.linalg import matmul
from jaxdsge.numerics.probability.distributions import Distribution
from jaxdsge.numerics.probability.gaussian import Gaussian
from jaxdsge.numerics.quadratic import PrunedSystem


class Integrand(NamedTuple):
    """A function of one Gaussian vector, of which only the leading columns need integrating."""

    function: Callable[[Array], Array]
    mean: Array
    factor: Array  # lower triangular
    noises: int  # this many leading entries are the equation's noise, and the rest are the state
    dimension: int  # how many leading columns of the factor need integrating


@dataclass(frozen=True)
class StochasticEquation:
    """A function of the state and of noise: the transition, or the measurement.

    The noise is `factor` times independent draws with mean 0 and variance 1.
    """

    function: Callable[[Array, Array], Array]
    factor: Array
    distributions: tuple[Distribution, ...]  # of the independent draws
    additive: bool  # the noise enters through a constant matrix, which saves nodes
    # The constant slopes on the last states, if the function is linear in them. That saves nodes.
    linear_slopes: Array | None = None
    along_batch: Callable[[Array, Array], Array] | None = None  # the same, faster under a long vmap
    known_loading: Array | None = None  # `loading`, if it is constant and was found beforehand

    @property
    def no_noise(self) -> Array:
        return jnp.zeros(len(self.factor))

    def without_noise(self, state: Array) -> Array:
        return self.function(state, self.no_noise)

    def noise_slopes(self, state: Array) -> Array:
        """The function's slopes on the noise, where that is zero."""
        return jax.jacfwd(self.function, argnums=1)(state, self.no_noise)

    def loading(self, state: Array) -> Array:
        """The function's slopes on the independent draws."""
        if self.known_loading is not None:
            return self.known_loading
        return matmul(self.noise_slopes(state), self.factor)

    def noise_covariance(self, state: Array) -> Array:
        """The covariance that the noise adds, with the function linearised in the noise."""
        loading = self.loading(state)
        return matmul(loading, loading.T)

    def curved(self, states: int) -> int:
        """How many leading states may enter nonlinearly."""
        return states if self.linear_slopes is None else states - self.linear_slopes.shape[1]

    def integrand(self, mean: Array, factor: Array) -> Integrand:
        """The function of a state of N(mean, factor factor'), and of any non-additive noise."""
        curved = self.curved(len(mean))
        if self.additive:
            return Integrand(self.without_noise, mean, factor, 0, curved)
        noises = len(self.factor)
        return Integrand(
            lambda both: self.function(both[noises:], both[:noises]),
            jnp.concatenate([self.no_noise, mean]),
            jax.scipy.linalg.block_diag(self.factor, factor),
            noises,
            noises + curved,
        )

    def linear_columns(self, factor: Array) -> Array:
        """The slopes on the columns of the state's factor that `integrand` does not integrate."""
        assert self.linear_slopes is not None
        curved = self.curved(len(factor))
        return matmul(self.linear_slopes, factor[curved:, curved:])


def _itself(state: Array) -> Array:
    return state


@dataclass(frozen=True)
class Space:
    """s_t = transition(s_(t-1), e_t) and y_t = measurement(s_t, u_t)."""

    transition: StochasticEquation
    measurement: StochasticEquation
    initial: Gaussian  # the state before the first observation
    # The law of each observable's error. One that is not normal is independent of the others.
    error_distributions: tuple[Distribution, ...]
    # Whether `initial` is already the first period's state, but for that period's additive shocks.
    # This is so where the states are lags that the user gave, and no transition leads to them.
    starts_in_first_period: bool = False
    # A state's coordinates on the solution's grid, in which the filtered path meets its bounds.
    grid_coordinates: Callable[[Array], Array] = _itself
    shocks_in_first_period: bool = True  # If False, a start in the first period gets no shocks.
    # How many of the last states hold only shocks or zero after the first period, and nothing of
    # the past. If there are any, shocks reach the other states only through them.
    shock_states: int = 0
    # States x directions: `initial` has these columns times a vector of infinite variance added.
    diffuse: Array | None = None
    # Each equation's `factor` by period of the data, if it varies. Its own serves before and after.
    error_factors: Array | None = None
    shock_factors: Array | None = None
    pattern: SamplePattern | None = None  # of the data and of those factors, if the filter uses it
    # The two equations again, if they are a pruned solution with additive noise.
    pruned: PrunedSystem | None = None
    pieces: Any = None  # the same as `Pieces`, if they are linear within each regime
    # The measurement and the transition of a state without their noise, if they share work.
    outcomes: Callable[[Array], tuple[Array, Array]] | None = None
    stationary: bool = False  # whether `initial` is the stationary distribution
    # The devices among which a filter may divide its particles.
    sharding: Sharding = field(default_factory=Sharding)

    @functools.cached_property
    def impact(self) -> Array:
        """The effect of one standard deviation of each shock, if they are additive."""
        return self.transition.loading(self.initial.mean)

    @property
    def first(self) -> Gaussian:
        """The first period's state. It is defined only if `starts_in_first_period`."""
        mean, covariance = self.initial
        if not self.shocks_in_first_period:
            return self.initial
        return Gaussian(mean, covariance + self.transition_in(0).noise_covariance(mean))

    @property
    def varying_periods(self) -> int:
        """The number of periods with their own sizes of shocks or errors, or 0 if none vary."""
        return max(len(f) if f is not None else 0 for f in (self.error_factors, self.shock_factors))

    def in_period(self, period: Array | int) -> "Space":
        """The space whose shocks and errors always have the sizes of this period."""
        if not self.varying_periods:
            return self
        return replace(
            self,
            transition=self.transition_in(period),
            measurement=self.measurement_in(period),
            error_factors=None,
            shock_factors=None,
        )

    def transition_in(self, period: Array | int) -> StochasticEquation:
        """The transition with that period's sizes of shocks, even for the first period."""
        if self.shock_factors is None:
            return self.transition
        return replace(self.transition, factor=self.shock_factors[period], known_loading=None)

    def measurement_in(self, period: Array | int) -> StochasticEquation:
        if self.error_factors is None:
            return self.measurement
        return replace(self.measurement, factor=self.error_factors[period])

    def transition_into(self, period: Array) -> StochasticEquation:
        """The step into this period. If `starts_in_first_period`, the first only adds shocks."""
        usual = self.transition_in(period)
        if not self.starts_in_first_period:
            return usual

        def function(state: Array, shock: Array) -> Array:
            added = usual.function(state, shock) - usual.without_noise(state)
            return jnp.where(
                period == 0,
                state + added * self.shocks_in_first_period,
                usual.function(state, shock),
            )

        linear_slopes = usual.linear_slopes
        if linear_slopes is not None:
            linear_slopes = jnp.where(
                period == 0,
                jnp.eye(len(linear_slopes))[:, usual.curved(len(linear_slopes)) :],
                linear_slopes,
            )
        return StochasticEquation(function, usual.factor, usual.distributions, True, linear_slopes)
