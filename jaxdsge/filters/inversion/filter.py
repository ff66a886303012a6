"""The likelihood by a change of variables, from the shocks to the data."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdsge.errors import DataError, Error, require_count, require_flag
from jaxdsge.filters.filter import Filter, Filtered, Smoothed, SpaceProperties
from jaxdsge.filters.inversion import piecewise, uncertain_start
from jaxdsge.filters.inversion.shock_form import ShockForm
from jaxdsge.filters.state_space import Space
from jaxdsge.status import Status, first_problem, unless

_OTHERS = "jd.CentralDifferenceKalman() or jd.SmolyakParticle()"
_PARTICLES = 100


@dataclass(frozen=True)
class Inversion(Filter):
    """The exact likelihood where the data reveal the shocks.

    It needs as many shocks as series, no measurement error and no missing value. Given the state
    s_(t-1), it solves y_t = m(g(s_(t-1), e_t)) for the shocks, which give s_t. Then

        log p(y_t | y_1, ..., y_(t-1), s_0) = log p(e_t) - log |det dy_t/de_t|

    (Fair and Taylor, 1983; Cuba-Borda, Guerrieri, Iacoviello and Zhong, 2019). It serves every
    solution and every distribution of the shocks.

    From a known start it is deterministic, with exact gradients. Otherwise it averages over draws
    of s_0 from around its smoothed value, with importance weights. That estimate is unbiased, and
    has no noise on a linear model with normal shocks.

    The status is `NO_SHOCKS_FIT` where it finds no root, and `SHOCKS_NOT_UNIQUE` where it finds a
    second one with more than a millionth of the first's density.

    On `PiecewiseLinear` it starts from the mean of `init`, as Dynare does. A series that a
    constraint holds still, as the interest rate, is dropped wherever it is missing or at or beyond
    its limit. The shock that acts only through it is then zero, and the result a quasi-likelihood.

    Args:
        particles: How many draws of an uncertain start; by default 100. A known one needs none.
        conditional: Take the mean of `init` as the known start, whatever its variance.
        fixed_random_numbers: Use the same ones for every vector of a batch or of a sampler.
    """

    particles: int | None = None
    _: KW_ONLY
    conditional: bool = False
    fixed_random_numbers: bool = False

    learns_volatility = True
    follows_shock_scales = True

    def __post_init__(self) -> None:
        if self.particles is not None:
            require_count("particles", self.particles, 2)
        require_flag("conditional", self.conditional)
        require_flag("fixed_random_numbers", self.fixed_random_numbers)

    @property
    def is_random(self) -> bool:  # type: ignore[override]
        return self.particles is not None

    @property
    def is_exact(self) -> bool:  # type: ignore[override]
        return not self.is_random

    @property
    def is_vectorised(self) -> bool:  # type: ignore[override]
        return self.is_random

    @property
    def has_fixed_random_numbers(self) -> bool:
        return self.is_random and self.fixed_random_numbers

    def run(self, space: Space, observations: Array, presample: int, key: Any) -> Filtered:
        """Invert from a known start, or hand on a piecewise solution or an uncertain start."""
        if space.pieces is not None:
            return piecewise.run(space, observations, presample)
        form = ShockForm(space, observations)
        if self.particles is not None:
            return uncertain_start.run(form, presample, self.particles, key)
        start, covariance = space.initial
        _, givens, draws, states = form.inverted(start)
        terms, ambiguous = form.terms(givens, draws)
        if not self.conditional:  # A StateSpace's start may be known at some parameters only.
            ambiguous |= (covariance != 0).any()
        status = first_problem(
            unless(~ambiguous, Status.SHOCKS_NOT_UNIQUE),
            unless(jnp.isfinite(terms).all(), Status.NO_SHOCKS_FIT),
        )
        total, grid_coordinates = (
            jnp.sum(terms[presample:]),
            jax.vmap(space.grid_coordinates)(states),
        )
        extremes, known = (
            (grid_coordinates.min(axis=0), grid_coordinates.max(axis=0)),
            states[:, None],
        )
        smoothed = Smoothed(known, form.shocks(draws)[:, None], start)
        return Filtered(
            total, status, *extremes, grid_coordinates, terms, known, known[-1], None, smoothed
        )

    def smooth(self, space: Space, observations: Array, filtered: Filtered) -> Smoothed:
        return filtered.history

    def finish_smoothing(self, result: Any, lag: int | None) -> Smoothed:
        if lag is not None:
            raise Error("lag belongs to particle filters. Inversion smooths with all the data.")
        return result

    def suited_to(self, properties: SpaceProperties) -> Filter:
        """Raise unless the data reveal the shocks, and choose whether the start needs particles."""
        others = _OTHERS if properties.limited_observables is None else "jd.PiecewiseKalman()"
        if properties.has_measurement_errors:
            raise Error(
                "Inversion solves for the shocks that explain the data exactly, and so cannot "
                f"have measurement errors. Set their sizes to zero, or use {others}."
            )
        shocks, series = properties.shocks, len(properties.exact_observables)
        if shocks is not None and shocks != series:
            raise Error(
                f"Inversion needs as many shocks as observed series, but there are {shocks} shocks "
                f"of nonzero size for {series} series. Make them equal, or use {others}."
            )
        limited = properties.limited_observables
        if incomplete := [n for n in properties.incomplete_observables if n not in (limited or ())]:
            raise DataError(
                "Inversion needs every series in every period, but there are missing values in "
                f"{', '.join(incomplete)}. Shorten the sample, or use {others}."
            )
        if limited is not None:
            if self.particles is not None:
                raise Error(
                    "On a piecewise-linear solution, Inversion takes the start as known and has no "
                    f"particles. For an uncertain start, use {others}."
                )
            return replace(self, conditional=self.conditional or not properties.known_start)
        if properties.known_start or self.conditional:
            return replace(self, particles=None)
        return replace(self, particles=self.particles or _PARTICLES)

    def finer(self) -> Filter | None:
        return None if self.particles is None else replace(self, particles=4 * self.particles)

    def kept_bytes(self, states: int, smoothing: bool) -> int:
        return 24 * states * (self.particles or 0)

    def working_bytes(self, states: int) -> int:
        # A few hundred periods' probes through a quadratic, and as many states for each draw.
        return 8 * 2_000 * states**2 + 300 * self.kept_bytes(states, False)
