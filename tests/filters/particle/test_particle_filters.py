"""Each particle filter against exact likelihoods and smoothers."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from marks import thoroughly
from models import ASSET, LARGE_ERRORS, edited
from numpy.testing import assert_allclose
from particle_kinds import KINDS, assert_unbiased, over_keys
from scipy import stats
from spaces import (
    NOISE,
    linear_data,
    linear_space,
    statsmodels_smoother,
    volatility_answers,
    volatility_space,
)
from textbook import grid_smoother

import jaxdsge as jd
from jaxdsge.errors import muted


@pytest.mark.parametrize(
    "filter",
    [
        jd.BootstrapParticle(30, resampling="residual", threshold=1),
        jd.AuxiliaryParticle(20, resampling="stratified"),
        jd.MeanShiftedParticle(10),
        thoroughly(
            jd.MeanShiftedParticle(
                10, backup=False, spread=1.3, resampling="multinomial", threshold=1
            )
        ),
        jd.SmolyakParticle(4, threshold=0.9),
    ],
    ids=str,
)
def test_likelihoods_are_unbiased_with_singular_and_constant_states(filter):
    data = linear_data(7)
    values = over_keys(jd.Likelihood(linear_space(), data, filter=filter), 30_000)
    assert values.std() > 0.4  # so that a bias would show
    assert_unbiased(values, statsmodels_smoother(data).llf, 0.012)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.thorough
def test_likelihoods_are_unbiased_on_a_dynare_model(kind):
    model, data = jd.example("nk_small"), jd.example_data("us_quarterly")[:6].copy()
    data.iloc[2, 0] = np.nan
    init = "stationary" if kind in KINDS[::2] else "steady_state"
    options = {
        "init": init,
        "params": {"stderr ygr_obs": 1.0, "stderr infl_obs": 1.5, "stderr int_obs": 1.0},
    }
    exact = jd.Likelihood(model, data, **options)()
    with muted():  # So few particles may collapse.
        values = jd.Likelihood(model, data, filter=kind(200), **options).batch(
            {"tau": np.full(2000, 3.4)}
        )
    assert_unbiased(values, exact, 0.03)


@pytest.mark.thorough
def test_twisted_and_solved_weights_are_exact_on_a_linear_model():
    data = linear_data(20)
    terms = statsmodels_smoother(data).llf_obs[1:]
    twisted = jd.Likelihood(linear_space(), data, filter=jd.TwistedParticle(5), presample=3)
    assert twisted(key=1) == pytest.approx(terms[3:].sum(), abs=1e-9)
    exact = jd.Likelihood(linear_space(0 * NOISE), data[:7], filter=jd.SmolyakParticle(50))
    assert exact.filter.weights == "solved"
    assert_unbiased(over_keys(exact, 5_000), statsmodels_smoother(data[:7], 0 * NOISE).llf, 0.02)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.thorough
def test_stochastic_volatility_matches_a_grid_filter(kind):
    data, grid, exact, filtered, smoothed = volatility_answers()
    likelihood = jd.Likelihood(volatility_space, data, filter=kind(30_001), params={"rho": 0.9})
    assert likelihood() == pytest.approx(exact, abs=0.08)
    estimates = likelihood.smoothed()
    assert_allclose(estimates["h"], smoothed @ grid, atol=0.07)
    upper = grid[np.argmax(smoothed.cumsum(axis=1) > 0.95, axis=1)]
    assert_allclose(estimates.band(0.9)[1]["h"], upper, atol=0.15)
    if kind is jd.BootstrapParticle:
        assert_allclose(likelihood.filtered()["h"], filtered @ grid, atol=0.04)
        assert_allclose(likelihood.smoothed(lag=0)["h"], filtered @ grid, atol=0.04)
        assert (estimates.diagnostics["lag"] == np.arange(30)[::-1]).all()


@pytest.mark.parametrize(
    ("kind", "shock", "error"),
    [
        (jd.BootstrapParticle, (jd.StudentT(4), stats.t(4)), (jd.Uniform(), stats.uniform(-1, 2))),
        thoroughly(
            jd.AuxiliaryParticle, (jd.Laplace(), stats.laplace()), (jd.StudentT(3), stats.t(3))
        ),
        (
            jd.MeanShiftedParticle,
            (jd.Uniform(), stats.uniform(-1, 2)),
            (jd.Laplace(), stats.laplace()),
        ),
        thoroughly(
            jd.SmolyakParticle,
            (jd.GeneralizedError(1.3), stats.gennorm(1.3)),
            (jd.Laplace(), stats.laplace()),
        ),
        thoroughly(
            jd.TwistedParticle,
            (jd.Laplace(), stats.laplace()),
            (jd.GeneralizedError(1.5), stats.gennorm(1.5)),
        ),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
@pytest.mark.thorough
def test_other_distributions_match_a_grid_filter(kind, shock, error):
    def density(law, gaps, sd):
        return law.pdf(gaps / sd * law.std()) / sd * law.std()

    model = jd.parse(edited(ASSET, "SIGMA=0.5", "SIGMA=1.2")).with_distributions(
        {"Ed": shock[0], "Mp": error[0]}
    )
    prices, grid = np.array([0.3, -2.0, np.nan, 0.1, 7.5, 1.0, 0.9, -0.2]), np.linspace(-6, 6, 3001)
    densities = np.nan_to_num(density(error[1], prices[:, None] - grid / 0.55, 1.2), nan=1.0)
    moves = density(shock[1], grid - 0.5 * grid[:, None], 1.0)
    exact, *_ = grid_smoother(grid, 1.0 * (np.abs(grid) < 1e-9), moves, densities)
    options = {"solver": jd.Perturbation(), "init": "steady_state"}
    value = jd.Likelihood(model, {"Price": prices}, filter=kind(100_000), **options)()
    assert value == pytest.approx(exact, abs=0.05)
    gaussian = jd.Likelihood(model, {"Price": prices}, filter=jd.Kalman(), **options)
    assert abs(gaussian() - exact) > 0.1


@pytest.mark.parametrize("kind", KINDS[2:])
@pytest.mark.thorough
def test_proposals_that_see_the_data_find_a_thick_tailed_outlier(kind):
    prices, grid = np.array([0.1, -0.1, 0.0, 14.0, 7.0]), np.linspace(-6, 12, 1801)
    moves = stats.laplace.pdf(grid, 0.5 * grid[:, None], 0.5**0.5)
    densities = stats.norm.pdf(prices[:, None], grid / 0.55, 0.5)
    exact, *_ = grid_smoother(grid, stats.norm.pdf(grid, 0, 0.75**-0.5), moves, densities)
    model = jd.parse(ASSET).with_distributions({"Ed": jd.Laplace()})
    value = jd.Likelihood(model, {"Price": prices}, jd.Perturbation(), kind(20_000))()
    assert value == pytest.approx(exact, abs=0.3)


@pytest.mark.thorough
def test_the_exact_likelihoods_of_the_growth_model(growth, large, small):
    """By importance sampling of all the shocks at once, around their mode. No filter is used."""
    solution, names = jd.solve(growth, jd.Smolyak(5)), ["Yobs", "Iobs", "Lobs"]
    p = growth.params

    def exact(data, params):
        sizes = np.array([params[f"stderr M{letter}"] for letter in "yil"])

        def residuals(shocks):
            capital, productivity = np.full(len(shocks), solution.steady_state["K"]), 0.0
            now, errors = solution.policy({"K": capital, "A": productivity}), []
            for shock, row in zip(shocks.T, data[names].to_numpy(), strict=False):
                capital = (1 - p["delta"]) * capital + np.asarray(now["Iobs"])
                productivity = p["rho"] * productivity + p["stderr Ea"] * shock
                now = solution.policy({"K": capital, "A": productivity})
                errors.append((np.column_stack([now[name] for name in names]) - row) / sizes)
            return np.hstack([shocks, *errors])

        mode, periods = np.zeros(len(data)), len(data)
        for _ in range(12):  # of Gauss and Newton
            at_mode, *moved = residuals(mode + np.vstack([0 * mode, 1e-6 * np.eye(periods)]))
            jacobian = (moved - at_mode).T / 1e-6
            mode -= np.linalg.lstsq(jacobian, at_mode)[0]
        covariance = np.linalg.inv(jacobian.T @ jacobian)
        proposal = stats.multivariate_normal(mode, covariance, seed=0)
        draws = proposal.rvs(4_000)
        weights = stats.norm.logpdf(residuals(draws)).sum(axis=1) - proposal.logpdf(draws)
        return np.logaddexp.reduce(weights) - np.log(len(draws)) - periods * np.log(sizes).sum()

    with warnings.catch_warnings(action="ignore", category=jd.BoundsWarning):
        assert exact(large, LARGE_ERRORS) == pytest.approx(811.12, abs=0.05)
        assert exact(small, p) == pytest.approx(1195.70, abs=0.05)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.thorough
def test_the_growth_model_at_level_5(growth, large, small, kind):
    """The exact values are those of the test above."""

    def value(data, params):
        likelihood = jd.Likelihood(growth, data, jd.Smolyak(5), kind(), "steady_state")
        runs = likelihood.batch(params | {"tau": np.full(8, growth.params["tau"])})
        return np.logaddexp.reduce(runs) - np.log(len(runs))

    # The Gaussian filters give 810.5, which must not pass.
    assert value(large, LARGE_ERRORS) == pytest.approx(811.12, abs=0.25)
    if kind in KINDS[3:]:
        assert value(small, {}) == pytest.approx(1195.70, abs=0.1)


@pytest.mark.thorough
def test_the_twisted_filter_copes_with_2008_at_second_order():
    likelihood = jd.Likelihood(
        jd.example("nk_small"),
        jd.example_data("us_quarterly"),
        jd.Perturbation(2),
        jd.TwistedParticle(),
    )
    assert np.std([likelihood(key=key) for key in range(8)]) < 0.1


def test_keys_and_fixed_random_numbers():
    data, *_ = volatility_answers()
    fresh, fixed = (
        jd.Likelihood(
            volatility_space,
            data,
            filter=jd.BootstrapParticle(500, fixed_random_numbers=flag),
            params={"rho": 0.9},
        )
        for flag in (False, True)
    )
    assert fresh(key=3) == fresh(key=jax.random.key(3)) != fresh(key=4)
    same = {"rho": np.full(40, 0.9)}
    values = fresh.batch(same, key=3)
    assert len(set(values)) == 40
    assert_allclose([values[0], *fixed.batch(same, key=3)], fresh(key=3), rtol=1e-12)
    assert fresh.monte_carlo_error(runs=40, key=3) == pytest.approx(values.std(ddof=1))
    mapped = jax.jit(jax.vmap(lambda rho: fresh({"rho": rho}, key=3)))(np.array([0.9, 0.5, np.nan]))
    assert_allclose(mapped, [fresh(key=3), fresh({"rho": 0.5}, key=3), -np.inf], rtol=1e-10)
    with pytest.raises(jd.Error, match=r"no usable gradient.*CentralDifferenceKalman"):
        jax.grad(fresh)({"rho": 0.9})


def test_jumps_are_not_taken_for_linear_shocks():
    space = jd.StateSpace(
        lambda s, e: 0.2 * e[0] - 3.0 * (e[1] > 1),
        lambda s: s,
        shock_covariance=[1, 1],
        noise_covariance=0.04,
        initial=(0, 0),
    )
    data, sd = np.array([0.1, -3.1, 0.2]), 0.08**0.5
    densities = stats.norm.cdf(1) * stats.norm.pdf(data, 0, sd) + stats.norm.sf(1) * stats.norm.pdf(
        data, -3, sd
    )
    assert jd.Likelihood(space, data, filter=jd.BootstrapParticle())() == pytest.approx(
        np.log(densities).sum(), abs=0.05
    )
    with pytest.raises(jd.Error, match="needs a linear"):
        jd.Likelihood(space, data, filter=jd.Kalman())


def test_errors_that_enter_nonlinearly_are_solved_for():
    space = jd.StateSpace(
        lambda s, e: e,
        lambda s, u: jnp.exp(s + u),
        shock_covariance=0.01,
        noise_covariance=4,
        initial=(0, 0),
        additive_noise=False,
    )
    data = np.exp([0, 4, -5, 3.8])
    exact = stats.lognorm.logpdf(data, 4.01**0.5).sum()
    assert jd.Likelihood(space, data, filter=jd.BootstrapParticle(2000))() == pytest.approx(
        exact, abs=0.02
    )


@pytest.mark.thorough
def test_the_interest_rates_volatility_peaks_under_volcker():
    data = jd.example_data("us_quarterly")
    likelihood = jd.Likelihood(
        jd.example("sv_interest_rate"), data, filter=jd.SmolyakParticle(20_000), presample=1
    )
    smoothed, p = likelihood.smoothed().to_frame(), likelihood.model.params
    assert_allclose(smoothed["Int_obs"], data["int_obs"], atol=1e-9)
    assert smoothed["Volatility"].idxmax().year in (1980, 1981)
    # Given the first rate, only the volatility is hidden, and so a grid can filter it.
    gaps, grid = data["int_obs"].to_numpy() - p["mean_rate"], np.linspace(-5, 4, 901)
    following = (1 - p["rho_vol"]) * p["mean_vol"] + p["rho_vol"] * grid[:, None]
    start = stats.norm.pdf(grid, p["mean_vol"], p["stderr Ev"] / np.sqrt(1 - p["rho_vol"] ** 2))
    densities = stats.norm.pdf((gaps[1:] - p["rho"] * gaps[:-1])[:, None], 0, np.exp(grid))
    exact, _, beliefs = grid_smoother(
        grid, start, stats.norm.pdf(grid, following, p["stderr Ev"]), densities
    )
    assert likelihood() == pytest.approx(exact, abs=0.4)
    assert_allclose(smoothed["Volatility"][1:], beliefs @ np.exp(grid), rtol=0.1)
