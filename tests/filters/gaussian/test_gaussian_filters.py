import jax
import jax.numpy as jnp
import numpy as np
import pytest
from marks import thoroughly
from models import LARGE_ERRORS
from numpy.testing import assert_allclose
from scipy import stats
from spaces import (
    NOISE,
    linear_data,
    linear_space,
    statsmodels_smoother,
    volatility_answers,
    volatility_space,
)
from textbook import grid_smoother, sigma_point_smoother

import jaxdsge as jd

CENTRAL = jd.CentralDifferenceKalman()
FILTERS = [
    jd.ExtendedKalman(),
    jd.UnscentedKalman(),
    CENTRAL,
    jd.SmolyakKalman(2),
    jd.SmolyakSum(3, level=2),
]


def name(filter):
    return type(filter).__name__


@pytest.mark.parametrize("filter", FILTERS, ids=name)
def test_each_equals_the_kalman_filter_on_a_model_with_a_singular_covariance(filter):
    model, data = jd.example("nk_small"), jd.example_data("us_quarterly").iloc[-40:].copy()
    data.iloc[0, 0] = data.iloc[5, :] = data.iloc[9, 1:] = np.nan
    expected = float(jd.Likelihood(model, data, init="steady_state")())
    assert jd.Likelihood(model, data, filter=filter, init="steady_state")() == pytest.approx(
        expected, abs=1e-8
    )


@pytest.mark.parametrize(
    ("filter", "noise"),
    [
        *((filter, NOISE) for filter in [jd.Kalman(), *FILTERS[1:-1]]),
        thoroughly(FILTERS[-1], NOISE),
        (jd.Kalman(), 0 * NOISE),
        (CENTRAL, 0 * NOISE),
    ],
    ids=lambda value: name(value),
)
def test_statsmodels_agrees_on_the_likelihood_and_on_smoothed_states_and_shocks(filter, noise):
    # Without errors the data reveal the state ever more exactly, which trips the textbook smoother.
    data = linear_data(60)
    likelihood, peer = (
        jd.Likelihood(linear_space(noise), data, filter=filter),
        statsmodels_smoother(data, noise),
    )
    assert likelihood() == pytest.approx(peer.llf, abs=1e-8)
    smoothed, states = likelihood.smoothed(), [f"s{i}" for i in range(1, 6)]
    means, variances = smoothed.to_frame(), smoothed.sd.to_frame() ** 2
    assert means.index.equals(data.index)
    assert_allclose(means[states], peer.smoothed_state.T[1:], atol=1e-7)
    assert_allclose(variances[states], np.diagonal(peer.smoothed_state_cov)[1:], atol=1e-7)
    assert_allclose(means[["e1", "e2"]], peer.smoothed_state_disturbance.T[:-1], atol=1e-7)
    assert_allclose(
        variances[["e1", "e2"]], np.diagonal(peer.smoothed_state_disturbance_cov)[:-1], atol=1e-7
    )


@pytest.mark.parametrize(
    ("filter", "kind"),
    [(FILTERS[0], "extended"), (FILTERS[1], "unscented"), (CENTRAL, "central")],
    ids=name,
)
def test_nonlinear_filters_and_smoothers_match_a_plain_loop(filter, kind):
    def transition(s, e, xp=jnp):
        return [
            0.7 * s[0] + 0.3 * xp.sin(s[1]) + e[0] * xp.exp(s[1] / 4),
            0.5 * s[1] + e[1] + 0.2 * e[1] ** 2,
        ]

    def measurement(s, u, xp=jnp):
        return [s[0] + 0.2 * s[1] ** 2 + u[0] * xp.cos(s[0] / 3), xp.exp((s[1] + u[1]) / 2)]

    covariances, start = (
        (np.array([[0.3, 0.1], [0.1, 0.4]]), np.diag([0.2, 0.1])),
        ([0.2, -0.1], np.diag([0.3, 0.2])),
    )
    space = jd.StateSpace(
        transition, measurement, shock_covariance=covariances[0], noise_covariance=covariances[1],
        initial=start, additive_noise=False,
    )  # fmt: skip
    data = linear_data(12).to_numpy() * [0.3, 0.3] + [0, 1]
    total, means, spreads = sigma_point_smoother(
        lambda s, e: transition(s, e, np), lambda s, u: measurement(s, u, np),
        *covariances, *map(np.array, start), data, kind,
    )  # fmt: skip
    likelihood = jd.Likelihood(space, data, filter=filter)
    assert likelihood() == pytest.approx(total, abs=1e-8)
    smoothed = likelihood.smoothed()
    assert_allclose(smoothed.to_frame()[["s1", "s2"]], means, atol=1e-8)
    assert_allclose(smoothed.sd["s1"], np.sqrt(spreads[:, 0, 0]), atol=1e-8)


@pytest.mark.parametrize(("order", "filter"), [(2, jd.SmolyakKalman(3)), (3, CENTRAL)])
@pytest.mark.thorough
def test_skipping_the_linear_part_of_a_pruned_state_changes_nothing(growth, large, order, filter):
    dynamics = jd.solve(growth, jd.Perturbation(order)).dynamics
    plain = jd.StateSpace(
        dynamics.transition, dynamics.measurement, shock_covariance=0.035**2,
        noise_covariance=np.square(list(LARGE_ERRORS.values())), initial=(dynamics.rest, 0.0),
    )  # fmt: skip
    ours = jd.Likelihood(growth, large[:30], jd.Perturbation(order), filter, "steady_state")
    assert ours(LARGE_ERRORS) == pytest.approx(
        float(jd.Likelihood(plain, large[:30], filter=filter)()), abs=1e-7
    )


@pytest.mark.parametrize("filter", [CENTRAL, jd.SmolyakSum()], ids=name)
@pytest.mark.thorough
def test_the_growth_model_is_near_its_exact_likelihood(growth, large, filter):
    """811.12 is from `test_the_exact_likelihoods_of_the_growth_model`."""
    likelihood = jd.Likelihood(growth, large, jd.Smolyak(5), filter, "steady_state")
    assert likelihood(LARGE_ERRORS) == pytest.approx(811.12, abs=1 if filter == CENTRAL else 0.2)


def test_the_sum_filter_follows_two_peaks():
    generator, x, data = np.random.default_rng(0), 0.0, []
    for _ in range(50):
        x = 0.9 * x + 0.1 + 0.6 * generator.normal()
        data.append(x**2 + 0.4 * generator.normal())
    grid = np.linspace(-8, 10, 1801)
    exact, filtered, _ = grid_smoother(
        grid, stats.norm.pdf(grid), stats.norm.pdf(grid, 0.9 * grid[:, None] + 0.1, 0.6),
        stats.norm.pdf(np.array(data)[:, None], grid**2, 0.4),
    )  # fmt: skip
    assert np.mean(np.abs(filtered @ (grid > 0) - 0.5) < 0.4) > 0.5  # The sign is often in doubt.
    space = jd.StateSpace(
        lambda x, e: 0.9 * x + 0.1 + e,
        jnp.square,
        shock_covariance=0.36,
        noise_covariance=0.16,
        initial=(0, 1),
    )
    one, many = (
        jd.Likelihood(space, data, filter=f) for f in (jd.SmolyakKalman(3), jd.SmolyakSum(20))
    )
    assert abs(many() - exact) < 0.1 * abs(one() - exact)
    misses = [np.abs(each.filtered()["s1"] - filtered @ grid).mean() for each in (one, many)]
    assert misses[1] < 0.3 * misses[0]
    # The band spans both peaks.
    lowest = grid[np.argmax(filtered.cumsum(axis=1) > 0.05, axis=1)]
    assert np.median(np.abs(many.filtered().band(0.9)[0]["s1"] - lowest)) < 0.1


@pytest.mark.thorough
def test_the_sum_filter_learns_a_volatility_that_one_gaussian_cannot():
    data, grid, exact, filtered, _ = volatility_answers()
    one, many = (
        jd.Likelihood(volatility_space, data, filter=f, params={"rho": 0.9})
        for f in (CENTRAL, jd.SmolyakSum())
    )
    assert_allclose(one.filtered()["h"], 0, atol=1e-12)
    assert many() == pytest.approx(exact, abs=0.3)
    assert_allclose(many.filtered()["h"], filtered @ grid, atol=0.15)


def test_a_volatility_state_under_one_gaussian_draws_a_warning():
    data = jd.example_data("us_quarterly")
    with pytest.warns(jd.ResultWarning, match=r"learns next to nothing about LogVol.*particle"):
        jd.Likelihood(jd.example("sv_interest_rate"), data, filter=jd.SmolyakKalman())
    text = """var x v; varexo e u; model; x = 0.9*x(-1) + exp(v)*e; v = 0.8*v(-1) + u; end;
        shocks; var e = 1; var u = 0.1; end; varobs x;"""
    with pytest.warns(jd.ResultWarning, match="learns next to nothing about v,"):
        jd.Likelihood(jd.parse(text), {"x": [0.1]}, jd.Perturbation(2), CENTRAL)


@pytest.mark.thorough
def test_the_square_root_has_derivatives_where_rows_are_dependent():
    from jaxdsge.numerics.triangular import triangular

    base = np.random.default_rng(0).normal(size=(3, 7, 9))

    def factor(t):
        rows = base[0] + t * base[1] + t**2 * base[2]
        rows = rows.at[2].set(t * rows[0] - rows[1]).at[4].set(0.0)
        return triangular(rows, jnp.sum(rows**2, axis=1))

    t, h = jnp.asarray(0.3), 1e-4
    assert (factor(t)[:, np.array([2, 4])] == 0).all()
    assert_allclose(jax.jacrev(factor)(t), (factor(t + h) - factor(t - h)) / (2 * h), atol=1e-6)
    assert_allclose(
        jax.hessian(factor)(t), (factor(t + h) - 2 * factor(t) + factor(t - h)) / h**2, atol=1e-5
    )


def test_square_roots_cope_with_a_diffuse_start():
    space = jd.StateSpace(
        lambda s, e: s + e,
        lambda s: s,
        shock_covariance=1e-6,
        noise_covariance=4e-6,
        initial=(0, 1e8),
    )
    data = [0.5, 0.503, 0.498]
    changes = stats.multivariate_normal(cov=[[9e-6, -4e-6], [-4e-6, 9e-6]]).logpdf(np.diff(data))
    assert jd.Likelihood(space, data, filter=CENTRAL, presample=1)() == pytest.approx(
        changes, abs=1e-6
    )


def test_bad_options():
    for make, message in [
        (lambda: jd.CentralDifferenceKalman(0.5), "step must be"),
        (lambda: jd.UnscentedKalman(alpha=0), "alpha must be"),
        (lambda: jd.SmolyakSum(0), "components must be"),
        (
            lambda: jd.Likelihood(
                linear_space(), linear_data(5), filter=jd.UnscentedKalman(kappa=-9)
            )(),
            "kappa must",
        ),
    ]:
        with pytest.raises(jd.Error, match=message):
            make()
