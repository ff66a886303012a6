"""The likelihood by a change of variables, from the shocks to the data."""

import functools
import operator
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdsge.backend.compiler.elementwise import once
from jaxdsge.errors import DataError, Error, warn
from jaxdsge.filters.filter import Filter, Filtered, Smoothed, SpaceProperties
from jaxdsge.filters.inversion import roots
from jaxdsge.filters.state_space import Space
from jaxdsge.numerics.elimination import inverse_and_log_determinant, is_singular
from jaxdsge.numerics.linalg import apply, diagonal, matmul
from jaxdsge.numerics.probability.distributions import from_normal
from jaxdsge.status import Status, first_problem, unless

_OTHERS = "jd.CentralDifferenceKalman() or jd.SmolyakParticle()"


@dataclass(frozen=True)
class Inversion(Filter):
    """The exact likelihood, conditional on the initial state, where the data reveal the shocks.

    It needs as many shocks as series, no measurement error and no missing value. Given the state
    s_(t-1), it solves y_t = m(g(s_(t-1), e_t)) for the shocks, which give s_t. Then

        log p(y_t | y_1, ..., y_(t-1), s_0) = log p(e_t) - log |det dy_t/de_t|

    (Fair and Taylor, 1983; Cuba-Borda, Guerrieri, Iacoviello and Zhong, 2019). It serves every
    solution and every distribution of the shocks. s_0 is the mean of `init`, taken as known.

    The status is `NO_SHOCKS_FIT` where it finds no root, and `SHOCKS_NOT_UNIQUE` where it finds a
    second one with more than a millionth of the first's density.
    """

    learns_volatility = is_exact = is_conditional = True

    def run(self, space: Space, observations: Array, presample: int, key: Any) -> Filtered:
        form = _ShockForm(space, observations)

        def step(predicted: Array, period: Array) -> tuple[Array, tuple[Array, Array, Array]]:
            given = form.given(predicted)
            gap = functools.partial(form.gap, period, given)
            draw = roots.find_root(gap, form.scale, jnp.isfinite(predicted).all())
            state = form.advance(predicted, draw)
            return form.predicted_state(state), (given, draw, state)

        periods = jnp.arange(len(observations))
        givens, draws, states = lax.scan(step, form.first_predicted_state, periods)[1]
        jacobians = jax.vmap(jax.jacfwd(form.gap, argnums=2))(periods, givens, draws)
        inverses, log_determinants = jax.vmap(inverse_and_log_determinant)(jacobians)
        log_densities = jax.vmap(form.log_density)(draws)
        terms = log_densities - log_determinants

        def is_ambiguous() -> Array:
            singular = jax.vmap(is_singular)(jacobians, inverses)
            return (singular & jnp.isfinite(log_densities)).any() | roots.has_second_root(
                lambda period, draw: form.gap(period, givens[period], draw),
                form.log_density,
                draws,
                inverses,
                jax.vmap(form.probes)(log_densities),
                form.scale,
            )

        ambiguous = form.has_spare_noise | roots.without_derivatives(is_ambiguous)
        status = first_problem(
            unless(~ambiguous, Status.SHOCKS_NOT_UNIQUE),
            unless(jnp.isfinite(terms).all(), Status.NO_SHOCKS_FIT),
        )
        total, watched = jnp.sum(terms[presample:]), jax.vmap(space.watched)(states)
        extremes, known = (watched.min(axis=0), watched.max(axis=0)), states[:, None]
        shocks = (draws @ form.factor.T)[:, None]
        return Filtered(total, status, *extremes, watched, terms, known, known[-1], None, shocks)

    def smooth(self, space: Space, observations: Array, filtered: Filtered) -> Smoothed:
        """Later data add nothing to what is known exactly."""
        return Smoothed(filtered.states, filtered.history, space.initial.mean)

    def suited_to(self, properties: SpaceProperties) -> Filter:
        if properties.has_measurement_errors:
            raise Error(
                "Inversion solves for the shocks that explain the data exactly, and so cannot "
                f"have measurement errors. Set their sizes to zero, or use {_OTHERS}."
            )
        shocks, series = properties.shocks, len(properties.exact_observables)
        if shocks is not None and shocks != series:
            raise Error(
                f"Inversion needs as many shocks as observed series, but there are {shocks} shocks "
                f"of nonzero size for {series} series. Make them equal, or use {_OTHERS}."
            )
        if properties.incomplete_observables:
            raise DataError(
                "Inversion needs every series in every period, but there are missing values in "
                f"{', '.join(properties.incomplete_observables)}. Shorten the sample, or use "
                f"{_OTHERS}."
            )
        if not properties.known_start:
            warn(
                "Inversion is conditional on the initial state: it takes the initial mean as known "
                "and ignores the variance around it. To accept a known start, pass "
                "init='steady_state' or a covariance of zero. A presample makes it matter less."
            )
        return self

    def working_bytes(self, states: int) -> int:
        return 8 * 2_000 * states**2  # A few hundred periods' probes, through a quadratic.


class _ShockForm:
    """A space as a function of the standardised shocks that have a size, one for each series.

    A predicted state is next period's state but for its shocks if they are additive, and otherwise
    today's state. Newton's method then does not evaluate the transition.
    """

    def __init__(self, space: Space, observations: Array):
        self._space, self._observations = space, observations
        transition, series = space.transition, observations.shape[1]
        idle = diagonal(transition.factor) == 0
        errors = space.measurement.factor if space.error_factors is None else space.error_factors
        self.has_spare_noise = (jnp.sum(~idle) > series) | (errors != 0).any()
        # Shocks x series. Its columns pick the shocks that have a size.
        self._chosen = 1.0 * (
            ~idle[:, None] & (jnp.cumsum(~idle)[:, None] - 1 == jnp.arange(series))
        )
        self.factor = matmul(transition.factor, self._chosen)
        self._impact = matmul(space.impact, self._chosen) if transition.additive else None
        start = space.initial.mean
        self.first_predicted_state = start if space.opened else self.predicted_state(start)
        self._along = None
        if space.pruned and space.pruned.is_quadratic and self._impact is not None:
            self._along = space.pruned.measurement.quadratic.along(self._impact[space.pruned.kept])
        first = self.given(self.first_predicted_state)
        jacobian = jax.jacfwd(self.gap, argnums=2)(0, first, jnp.zeros(series))
        sizes = jnp.abs(observations).max(axis=0) + jnp.nan_to_num(jnp.abs(jacobian)).max(axis=1)
        self.scale = lax.stop_gradient(jnp.where(sizes > 0, sizes, 1.0))

    def predicted_state(self, state: Array) -> Array:
        return state if self._impact is None else self._space.transition.without_noise(state)

    def advance(self, predicted: Array, draw: Array) -> Array:
        if self._impact is None:
            return self._space.transition.function(predicted, apply(self.factor, draw))
        return predicted + apply(self._impact, draw)

    def given(self, predicted: Array) -> Array:
        """What `gap` needs of a predicted state.

        At second order the observables are a quadratic in the few shocks, whose curvature never
        changes. Its constant and slopes then stand for the state, which is several times as long.
        """
        system = self._space.pruned
        if system is None or self._along is None:
            return predicted
        x, (slopes, mixed, _) = system.gap(predicted), self._along
        slopes += apply(mixed, x[: mixed.shape[1]]).reshape(slopes.shape)
        return once(jnp.vstack([slopes, system.measurement.quadratic.value(x)]))

    def gap(self, period: Any, given: Array, draw: Array) -> Array:
        if self._along is None:
            measured = self._space.measurement.without_noise(self.advance(given, draw))
        else:
            # Written out, since XLA is slow to sum over so short an axis.
            entries = list(draw)
            slopes = sum(map(operator.mul, self._along.curvature, entries), given[:-1])
            measured = sum(map(operator.mul, slopes, entries), given[-1])
        return measured - jnp.asarray(self._observations)[period]

    def log_density(self, draw: Array) -> Array:
        laws, active = self._space.transition.distributions, self._chosen.any(axis=1)
        values = apply(self._chosen, draw)
        if len(set(laws)) == 1:
            return jnp.sum(jnp.where(active, laws[0].log_pdf(values), 0.0))
        terms = jnp.stack([law.log_pdf(value) for law, value in zip(laws, values, strict=True)])
        return jnp.sum(jnp.where(active, terms, 0.0))

    def probes(self, log_density: Array) -> Array:
        """Shocks whose density is negligible beside this one, in each of `roots.directions`."""
        size = self._chosen.shape[1]
        drop = jnp.maximum(self.log_density(jnp.zeros(size)) - log_density, 0.0)
        normals = jnp.sqrt(2 * (drop - roots.NEGLIGIBLE)) * roots.directions(size) @ self._chosen.T
        return from_normal(self._space.transition.distributions, normals) @ self._chosen
