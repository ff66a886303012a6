import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from marks import thoroughly
from models import ASSET, LARGE_ERRORS, edited
from numpy.testing import assert_allclose
from scipy import stats
from spaces import (
    linear_data,
    linear_space,
    statsmodels_smoother,
    volatility_answers,
    volatility_space,
)

import jaxdsge as jd


@pytest.fixture(scope="module")
def nk():
    data = jd.example_data("us_quarterly")[:40]
    return jd.Likelihood(jd.example("nk_small"), data, init="steady_state")


def test_smoothed_shocks_give_back_the_smoothed_variables(nk):
    smoothed = nk.smoothed().to_frame()
    path = jd.solve(nk.model).simulate(shocks=smoothed[list(nk.model.shocks)].to_numpy())
    assert_allclose(path.to_frame()[smoothed.columns], smoothed, atol=1e-9)
    assert_allclose(smoothed.iloc[-1][:9], nk.filtered().to_frame().iloc[-1], atol=1e-9)


@pytest.mark.thorough
def test_the_particle_smoother_copes_with_a_degenerate_transition(nk):
    exact = nk.smoothed()
    smoothed = jd.Likelihood(
        nk.model, nk.data, filter=jd.TwistedParticle(10_000), init="steady_state"
    ).smoothed()
    assert (np.abs(smoothed.to_frame() - exact.to_frame()) < 0.05 * exact.sd.to_frame()).all(
        axis=None
    )
    assert_allclose(smoothed.sd.to_frame(), exact.sd.to_frame(), rtol=0.04)


def test_a_linear_decomposition_is_each_shocks_own_path(nk):
    smoothed, parts = nk.smoothed().to_frame(), nk.shock_decomposition()
    solution = jd.solve(nk.model)
    rest, alone = solution.steady_state["int_obs"], solution.simulate(shocks=smoothed[["e_r"]])
    assert_allclose(parts["int_obs"]["e_r"], alone["int_obs"] - rest, atol=1e-9)
    assert_allclose(parts["int_obs"][["initial state", "interaction"]], 0, atol=1e-9)
    assert parts.to_frame().index.equals(nk.data.index)
    assert len(parts.plot().axes) == 3


@pytest.mark.thorough
def test_a_nonlinear_decomposition_adds_up_and_recovers_the_shocks(growth):
    solution = jd.solve(growth)
    path = solution.simulate(40, key=2).to_frame()
    likelihood = jd.Likelihood(
        growth, path, filter=jd.CentralDifferenceKalman(), init="steady_state"
    )
    smoothed, parts = likelihood.smoothed(), likelihood.shock_decomposition()["Y"]
    misses = smoothed["Ea"] - path["Ea"]
    assert misses.std() < 0.1 * path["Ea"].std()
    assert 0.5 < (misses / smoothed.sd["Ea"]).std() < 2
    assert_allclose(parts.sum(axis=1), smoothed["Y"] - solution.steady_state["Y"], atol=1e-12)
    assert parts["interaction"].abs().max() < 0.05 * parts["Ea"].abs().max()


@pytest.mark.parametrize(
    "filter",
    [jd.Kalman(), thoroughly(jd.SmolyakSum(2, level=2)), thoroughly(jd.SmolyakParticle(20_000))],
    ids=str,
)
def test_forecasts_match_statsmodels(filter):
    data = linear_data(12)
    peer = statsmodels_smoother(np.vstack([data, np.full((5, 2), np.nan)]))
    means, sds = peer.forecasts.T[-5:], np.sqrt(np.diagonal(peer.forecasts_error_cov)[-5:])
    forecast = jd.Likelihood(linear_space(), data, filter=filter).forecast(periods=5, draws=40_000)
    assert forecast.to_frame().index.equals(pd.period_range("1993Q1", periods=5, freq="Q"))
    assert_allclose(forecast.to_frame()[["a", "b"]], means, atol=0.03 if filter.is_random else 1e-8)
    assert_allclose(forecast.sd.to_frame()[["a", "b"]], sds, rtol=0.02)
    assert_allclose(
        forecast.band(0.8)[0]["b"], means[:, 1] + stats.norm.ppf(0.1) * sds[:, 1], atol=0.04
    )
    assert len(forecast.plot(["a"]).axes[0].collections) == 3


def test_forecasts_follow_the_shocks_distribution():
    model = jd.parse(edited(ASSET, "SIGMA=0.5", "SIGMA=0")).with_distributions({"Ed": jd.Uniform()})
    forecast = jd.Likelihood(model, {"Price": [1.1]}, jd.Perturbation()).forecast(1, draws=40_000)
    assert forecast.quantile(0.99)["D"] == pytest.approx(
        0.5 * 1.1 * 0.55 + 0.98 * np.sqrt(3), abs=0.01
    )


@pytest.mark.thorough
def test_a_forecast_across_draws_adds_the_parameters_uncertainty():
    text = """$ModelSpec S_f = Es; Y = mu + S; $Parameters mu = 0;
        $ShockDist Es: NORMAL, MEAN=0, SIGMA=1;"""
    likelihood = jd.Likelihood(
        jd.parse(text + "$Priors mu: NORMAL, MEAN=0, SIGMA=2;"), {"Y": [1.5]}, jd.Perturbation()
    )
    forecast = jd.sample(likelihood, draws=300).forecast(2, draws=4_000)
    assert_allclose(forecast["Y"], 1.2, atol=0.08)
    assert_allclose(forecast.sd["Y"], np.sqrt(1.8), rtol=0.04)


def test_contributions_and_slices():
    data = linear_data(12)
    likelihood = jd.Likelihood(linear_space(), data, presample=2)
    terms = likelihood.diagnostics()["log likelihood"]
    assert_allclose(terms, [np.nan, np.nan, *statsmodels_smoother(data).llf_obs[3:]], atol=1e-10)
    assert likelihood.monte_carlo_error() == 0
    likelihood = jd.Likelihood(volatility_space, volatility_answers()[0], params={"rho": 0.9})
    slices = likelihood.slice(
        "rho", [0.2, 0.9], [jd.ExtendedKalman(), jd.BootstrapParticle(20_000)]
    )
    exact = [volatility_answers(rho=rho)[2] for rho in (0.2, 0.9)]
    assert_allclose(slices["BootstrapParticle(particles=20000)"], exact, atol=0.1)
    assert [line.get_label() for line in slices.plot().axes[0].lines] == list(slices)


def test_a_state_space_may_be_built_from_traced_values():
    def value(rho):
        space = jd.StateSpace(
            lambda s, e: rho * s + e, lambda s: s, shock_covariance=1.0, initial=(2.0, 0.0)
        )
        return jd.Likelihood(space, [0.5])()

    assert_allclose(
        jax.jit(jax.vmap(value))(jnp.array([0.1, 0.7])), stats.norm.logpdf(0.5, [0.2, 1.4])
    )
    assert jax.grad(value)(0.1) == pytest.approx(0.6)


def test_a_stationary_start_is_refused_where_a_unit_root_lasts():
    likelihood = jd.Likelihood(
        jd.parse(edited(ASSET, "rho = 0.5", "rho = 1")), {"Price": [1.0]}, jd.Perturbation()
    )
    for call in (
        likelihood,
        lambda: likelihood({"a": 0.5}),
        lambda: likelihood.batch({"a": [0.1, 0.2]}),
    ):
        with pytest.raises(jd.Error, match=r"unit root.*init='steady_state'"):
            call()
    assert likelihood({"rho": 1.0}) == -np.inf
    assert np.isfinite(likelihood({"rho": 0.9}))


@pytest.mark.parametrize(
    ("dates", "later"), [([2000.0, 2000.25, 2000.5], [2000.75, 2001]), ([1, 6, 11], [16, 21])]
)
def test_forecasts_continue_numeric_dates(dates, later):
    data = linear_data(4)[:3].set_axis(dates)
    assert list(jd.Likelihood(linear_space(), data).forecast(2).to_frame().index) == later


def test_bad_input(growth, large):
    def space(transition=lambda s, e: s + e, **options):
        options = {
            "shock_covariance": 1.0,
            "noise_covariance": 1.0,
            "initial": (0.0, 1.0),
        } | options
        return jd.StateSpace(transition, lambda s: s, **options)

    def curved_unless_zero(params):
        return space(lambda s, e: s + params["c"] * s**2 + e)

    gaussian = jd.Likelihood(growth, large, jd.Perturbation(), params=LARGE_ERRORS)
    for call, message in [
        (lambda: jd.Likelihood(space(shock_covariance=-1.0), [0.0]), "semidefinite"),
        (
            lambda: jd.Likelihood(space(noise_covariance=np.eye(2)), [0.0]),
            "noise_covariance must be 1 x 1",
        ),
        (lambda: jd.Likelihood(space(lambda s, e: jnp.r_[s, e]), [0.0]), "returns 2 states"),
        (lambda: jd.Likelihood(space(), np.zeros((3, 2))), "1 observables, not 2"),
        (lambda: jd.Likelihood(space(observables=["gdp"]), {"y": [0.0]}), "no column 'gdp'"),
        (lambda: jd.Likelihood(space(shock_distributions="laplace"), [0.0]), "like jd.Laplace"),
        (lambda: jd.Likelihood(space(), [0.0], jd.Smolyak()), "leave out solver"),
        (lambda: jd.Likelihood(curved_unless_zero, [0.0]), "needs a value for 'c'"),
        (
            lambda: jd.Likelihood(curved_unless_zero, [0.0], filter=jd.Kalman(), params={"c": 0.0}),
            "needs a linear",
        ),
        (lambda: jd.Likelihood(space(lambda s, e: s + e[0] + e[1]), [0.0]), "past the end"),
        (lambda: gaussian.smoothed(lag=3), "lag belongs to particle"),
        (lambda: gaussian.forecast(0), "periods must"),
        (lambda: gaussian.forecast(params={"rho": 1.2}), "no stable solution"),
    ]:
        with pytest.raises(jd.Error, match=message):
            call()
