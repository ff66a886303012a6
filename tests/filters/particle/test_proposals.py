"""Outliers, kinks, volatility and exact observables, against filters on a grid."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from marks import thoroughly
from particle_kinds import assert_unbiased, repeated
from scipy import special, stats
from textbook import grid_smoother

import jaxdsge as jd
from jaxdsge.filters.particle.defensive_mixture import SharedGaussian, draw_from

pytestmark = pytest.mark.filterwarnings("ignore:The filter collapsed")

T4 = functools.partial(stats.t, 4, scale=0.5**0.5)


@pytest.mark.parametrize(
    ("kind", "error", "density"),
    [
        (jd.SmolyakParticle, jd.Normal(), stats.norm()),
        thoroughly(jd.TwistedParticle, jd.Normal(), stats.norm()),
        thoroughly(jd.TwistedParticle, jd.StudentT(4), T4()),
    ],
    ids=["smolyak", "twisted", "twisted, t errors"],
)
def test_outliers_of_student_t_shocks(kind, error, density):
    def space(params):
        return jd.StateSpace(
            lambda x, e: 0.8 * x + e,
            lambda x: x,
            shock_covariance=1.0,
            noise_covariance=params["sd"] ** 2,
            shock_distributions=jd.StudentT(4),
            noise_distributions=error,
            initial=(0.0, 1.0),
        )

    grid = np.linspace(-10, 26, 1441)
    moves = T4().pdf(grid - 0.8 * grid[:, None])
    for outlier in ([20, 16, 12.8], [20, 0, 5]):
        y = np.array([0.3, -0.5, 0.2, 0.6, -0.1, 0.4]) + np.r_[0, 0, 0, outlier]
        likelihood = jd.Likelihood(space, y, filter=kind(), params={"sd": 0.2})
        for sd in (0.2, 1.0):
            densities = density.pdf((y[:, None] - grid) / sd) / sd
            exact, *_ = grid_smoother(grid, stats.norm.pdf(grid), moves, densities)
            values = repeated(likelihood, {"sd": sd}, 32)
            assert np.abs(values - exact).max() < 0.5
            assert_unbiased(values, exact, 0.03)


def test_a_defensive_mixture_bounds_the_weights_and_keeps_their_mean():
    narrow = SharedGaussian([3.0, 0.0], 0.1 * np.eye(2), 10 * np.eye(2))
    plain, laws = SharedGaussian([0.0, 0.0], np.eye(2), np.eye(2)), [jd.StudentT(3), jd.Uniform()]
    draw = functools.partial(draw_from, [(0.7, narrow), (0.3, plain)], laws, 0.1)
    draws, logs = jax.jit(jax.vmap(draw))(np.random.default_rng(0).normal(size=(200_000, 3)))
    assert logs.max() <= np.log(10) + 1e-12
    assert_unbiased(logs, 0.0, 0.005)
    assert_unbiased(np.where(draws[:, 0] > 2, logs, -np.inf), stats.t.logsf(2 * 3**0.5, 3), 0.05)


@pytest.mark.thorough
def test_the_twisted_filters_weights_have_a_light_tail_beside_a_lower_bound():
    def space(params):
        options = {"shock_covariance": 0.25, "noise_covariance": 0.04, "initial": (1.0, 0.0)}
        return jd.StateSpace(
            lambda x, e: params["rho"] * x + e, lambda x: jnp.maximum(x, 0), **options
        )

    y, grid = np.array([0.9, 0.45, 0.4, 0.35, 0.4, 0.8]), np.linspace(-4, 4, 1601)
    moves = stats.norm.pdf(grid, 0.8 * grid[:, None], 0.5)
    densities = stats.norm.pdf(y[:, None], np.maximum(grid, 0), 0.2)
    exact, *_ = grid_smoother(grid, 1.0 * np.isclose(grid, 1), moves, densities)
    likelihood = jd.Likelihood(space, y, filter=jd.TwistedParticle(20), params={"rho": 0.8})
    values = repeated(likelihood, {"rho": 0.8}, 10_000)
    # Rare, enormous weights would leave the mean several times less precise.
    assert_unbiased(values, exact, 0.005)


@pytest.mark.thorough
@pytest.mark.parametrize("error", [0.0, 0.1])
def test_a_shock_that_scales_another_in_the_same_period(error):
    def space(params):
        return jd.StateSpace(
            lambda s, e: jnp.array([params["rho"] * s[0] + e[1], e[0]]),
            lambda s: jnp.exp(s[0]) * s[1],
            shock_covariance=[1.0, 0.09],
            noise_covariance=error**2,
            initial=([0.0, 0.0], [0.2, 0.0]),
        )

    y, grid = np.array([0.4, -2.5, np.nan, 3.0, 0.05, -0.7, 1.9, -4.0]), np.linspace(-5, 5, 501)
    moves = stats.norm.pdf(grid, 0.9 * grid[:, None], 0.3)
    densities = np.nan_to_num(stats.norm.pdf(y[:, None], 0, np.hypot(np.exp(grid), error)), nan=1)
    exact, *_ = grid_smoother(grid, stats.norm.pdf(grid, 0, 0.2**0.5), moves, densities)
    likelihood = jd.Likelihood(space, y, filter=jd.SmolyakParticle(30), params={"rho": 0.9})
    assert likelihood.approximation is None
    assert_unbiased(repeated(likelihood, {"rho": 0.9}, 4_000), exact, 0.01)


@pytest.mark.thorough
def test_an_exact_observable_beside_a_noisy_one_with_a_thick_tailed_shock():
    """y = (sinh(a + b), a + error)."""
    space = jd.StateSpace(
        lambda s, e: e,
        lambda s, u: jnp.array([jnp.sinh(s[0] + s[1]), s[0] + u[1]]),
        shock_covariance=[0.25, 1.0],
        shock_distributions=[jd.Normal(), jd.StudentT(4)],
        noise_covariance=[0.0, 0.09],
        additive_noise=False,
        initial=([0.0, 0.0], 0.0),
    )
    sums, noisy, a = np.array([0.4, -1.5, 4.0]), np.array([0.1, -0.9, np.nan]), np.c_[-5:5:2001j]
    logs = stats.norm.logpdf(a, 0, 0.5) + T4().logpdf(sums - a) - np.log(np.cosh(sums))
    logs += np.nan_to_num(stats.norm.logpdf(noisy, a, 0.3))
    likelihood = jd.Likelihood(
        space, np.c_[np.sinh(sums), noisy], filter=jd.SmolyakParticle(20_000)
    )
    assert likelihood() == pytest.approx(special.logsumexp(logs, 0, 0.005).sum(), abs=0.02)


@pytest.mark.thorough
def test_a_second_root_that_counts_fails_the_vector():
    def space(params):
        return jd.StateSpace(
            lambda s, e: e,
            lambda s: s[0] + params["b"] * s[0] ** 2 + 0.2 * s[1],
            shock_covariance=[1.0, 1.0],
            initial=([0.0, 0.0], 0.0),
        )

    likelihood = jd.Likelihood(space, [1.0], filter=jd.SmolyakParticle(), params={"b": 0.1})
    first = np.linspace(-20, 10, 30_001)
    logs = stats.norm.logpdf(first) + stats.norm.logpdf(1.0, first + 0.1 * first**2, 0.2)
    assert likelihood() == pytest.approx(special.logsumexp(logs, b=0.001), abs=0.01)
    assert likelihood.status({"b": 0.6}) is jd.Status.SHOCKS_NOT_UNIQUE
