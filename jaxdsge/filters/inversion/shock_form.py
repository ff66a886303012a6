"""A state space as a function of its standardised shocks, for the inversion filter."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.backend.compiler.elementwise import once
from jaxdsge.filters import roots
from jaxdsge.filters.state_space import Space
from jaxdsge.numerics.affine import is_affine
from jaxdsge.numerics.cholesky import semidefinite_cholesky
from jaxdsge.numerics.elimination import inverse_and_log_determinant, is_singular
from jaxdsge.numerics.linalg import apply, diagonal, matmul
from jaxdsge.numerics.newton import with_jacobian
from jaxdsge.numerics.probability.distributions import all_normal
from jaxdsge.numerics.quadratic import change


class ShockForm:
    """A space as a function of the standardised shocks that have a size, one for each series.

    A draw is a vector of those shocks. A predicted state is next period's state before its shocks
    if they are additive, and otherwise today's state. With additive shocks, Newton's method
    therefore need not evaluate the transition.

    Attributes:
        has_spare_noise: Whether there are more shocks than series, or measurement errors. The data
            then do not reveal the shocks.
        kept: The entries of the state that can vary.
        scale: By series, the size against which a gap counts as zero.
    """

    def __init__(self, space: Space, observations: Array):
        self.space, self.observations = space, observations
        transition, series = space.transition, observations.shape[1]
        idle = diagonal(transition.factor) == 0
        errors = space.measurement.factor if space.error_factors is None else space.error_factors
        self.has_spare_noise = (jnp.sum(~idle) > series) | (errors != 0).any()
        # Shocks x series. Its columns pick the shocks that have a size.
        self._chosen = 1.0 * (
            ~idle[:, None] & (jnp.cumsum(~idle)[:, None] - 1 == jnp.arange(series))
        )
        self.unknowns = roots.Unknowns(transition.distributions, self._chosen)
        self.factor = matmul(transition.factor, self._chosen)
        self._rescaled = None
        if space.shock_factors is not None:
            self.has_spare_noise |= (idle[:, None] & (space.shock_factors != 0)).any()
            usual = inverse_and_log_determinant(self._chosen.T @ self.factor)[0] @ self._chosen.T
            self._rescaled = usual @ space.shock_factors @ self._chosen
        self._impact = matmul(space.impact, self._chosen) if transition.additive else None
        # Of a pruned solution's state, the other entries are always zero.
        self.kept = space.pruned.kept if space.pruned else np.arange(len(space.initial.mean))
        covariance = space.initial.covariance[self.kept][:, self.kept]
        self._start_factor = semidefinite_cholesky(covariance, diagonal(covariance))[0]
        self._along = None
        if space.pruned and self._impact is not None:
            self._along = space.pruned.measurement.along(self._impact[self.kept])
        first = self.given(self.first_predicted_state(space.initial.mean))
        jacobian = self.jacobian(0, first, jnp.zeros(series))
        sizes = jnp.abs(observations).max(axis=0) + jnp.nan_to_num(jnp.abs(jacobian)).max(axis=1)
        self.scale = lax.stop_gradient(jnp.where(sizes > 0, sizes, 1.0))

    def initial_state(self, normals: Array) -> Array:
        return self.space.initial.mean.at[self.kept].add(self._start_factor @ normals)

    def full_state(self, kept: Array) -> Array:
        """A state, from its `kept` entries."""
        return self.space.initial.mean.at[self.kept].set(kept)

    def first_predicted_state(self, start: Array) -> Array:
        return start if self.space.starts_in_first_period else self.predicted_state(start)

    def predicted_state(self, state: Array) -> Array:
        if system := self.space.pruned:
            return system.centre + system.embedding @ system.transition.value(system.gap(state))
        return state if self._impact is None else self.space.transition.without_noise(state)

    def in_usual_units(self, period: Any, draw: Array) -> Array:
        """Convert a draw from its own period's standard deviations to the usual ones."""
        return draw if self._rescaled is None else apply(self._rescaled[period], draw)

    def shocks(self, draws: Array) -> Array:
        """Periods x shocks in their own units, from every period's draw."""
        return jax.vmap(self.in_usual_units)(jnp.arange(len(draws)), draws) @ self.factor.T

    def advance(self, period: Any, predicted: Array, draw: Array) -> Array:
        draw = self.in_usual_units(period, draw)
        if self._impact is None:
            return self.space.transition.function(predicted, apply(self.factor, draw))
        return predicted + apply(self._impact, draw)

    def given(self, predicted: Array) -> Array:
        """What `gap` needs of a predicted state.

        Under a pruned solution the observables are a polynomial in the few shocks, whose highest
        term never changes. The rows of its other terms then stand for the much longer state: any
        curvature, the slopes, and last the constant.
        """
        system = self.space.pruned
        if system is None or self._along is None:
            return predicted
        x = system.gap(predicted)
        slopes, curvature, cubic = self._along.at(x)
        varying = [] if cubic is None else list(curvature)
        return once(jnp.vstack([*varying, slopes, system.measurement.value(x)]))

    def gap(self, period: Any, given: Array, draw: Array) -> Array:
        """The observables that this draw would give, less the period's data."""
        if self._along is None:
            measured = self.space.measurement.without_noise(self.advance(period, given, draw))
        else:
            count = len(draw)
            terms = self._along.at_zero._replace(slopes=given[-1 - count : -1])
            if terms.cubic is not None:
                terms = terms._replace(curvature=given[: count**2].reshape(terms.curvature.shape))
            measured = given[-1] + change(terms, self.in_usual_units(period, draw))
        return measured - jnp.asarray(self.observations)[period]

    def outcomes(self, period: Any, predicted: Array, draw: Array) -> Array:
        """The next predicted state, followed by the gap. Both states have only `kept` entries."""
        state = self.advance(period, self.full_state(predicted), draw)
        gap = self.space.measurement.without_noise(state) - jnp.asarray(self.observations)[period]
        return jnp.append(self.predicted_state(state)[self.kept], gap)

    def linearised(self, period: Any, predicted: Array, draw: Array) -> tuple[Array, Array, Array]:
        """The `outcomes`, and their slopes on the predicted state and on the draw."""
        system, order = self.space.pruned, len(predicted)
        if system is None or self._impact is None:
            values, slopes = with_jacobian(lambda x: self.outcomes(period, x[:order], x[order:]))(
                jnp.append(predicted, draw)
            )
            return values, slopes[:, :order], slopes[:, order:]
        centre, impact = system.centre[self.kept], self._impact[self.kept]
        impact = impact if self._rescaled is None else impact @ self._rescaled[period]
        x = predicted - centre + apply(impact, draw)
        moving, measuring = system.transition.around(x), system.measurement.around(x)
        gap = measuring.value - jnp.asarray(self.observations)[period]
        slopes = jnp.vstack([moving.slopes, measuring.slopes])
        return jnp.append(centre + moving.value, gap), slopes, slopes @ impact

    def jacobian(self, period: Any, given: Array, draw: Array) -> Array:
        return jax.jacfwd(self.gap, argnums=2)(period, given, draw)

    def is_linear_and_normal(self) -> bool:
        order = len(self.kept)
        return all_normal(self.unknowns.laws) and is_affine(
            lambda both: self.outcomes(0, both[:order], both[order:]),
            jnp.zeros(order + len(self.scale)),
        )

    def inverted(self, start: Array) -> tuple[Array, Array, Array, Array]:
        """Solve for every period's draw from this start.

        It returns, by period, the predicted state, the result of `given`, the draw and the state.
        """

        def step(predicted: Array, period: Array) -> tuple[Array, tuple]:
            given = self.given(predicted)
            gap = functools.partial(self.gap, period, given)
            draw = roots.find_root(gap, self.scale, jnp.isfinite(predicted).all())
            state = self.advance(period, predicted, draw)
            return self.predicted_state(state), (predicted, given, draw, state)

        periods = jnp.arange(len(self.observations))
        return lax.scan(step, self.first_predicted_state(start), periods)[1]

    def terms(self, givens: Array, draws: Array) -> tuple[Array, Array]:
        """A path's log density by period, and whether other shocks explain some period too."""
        periods = jnp.arange(len(draws))
        jacobians = jax.vmap(self.jacobian)(periods, givens, draws)
        inverses, log_determinants = jax.vmap(inverse_and_log_determinant)(jacobians)
        log_densities = jax.vmap(self.unknowns.log_density)(draws)

        def is_ambiguous() -> Array:
            singular = jax.vmap(is_singular)(jacobians, inverses)
            return (singular & jnp.isfinite(log_densities)).any() | roots.has_second_root(
                lambda period, draw: self.gap(period, givens[period], draw),
                self.unknowns,
                draws,
                inverses,
                self.scale,
            )

        ambiguous = self.has_spare_noise | roots.without_derivatives(is_ambiguous)
        return log_densities - log_determinants, ambiguous
