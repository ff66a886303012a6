"""Functions of the parameters under the posterior and the prior, against closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from targets import PROCESS, process_data

import jaxdsge as jd


@pytest.fixture(scope="module")
def posterior():
    return jd.sample(jd.Likelihood(jd.parse(PROCESS), process_data()), draws=300)


@pytest.fixture(scope="module")
def chosen(posterior):
    return posterior.apply(lambda params: params).draws


def test_the_chosen_draws_are_the_posteriors(posterior, chosen):
    assert np.isin(chosen["rho"], posterior.draws["rho"]).all()
    assert stats.ks_2samp(chosen["rho"], posterior.draws["rho"].ravel()).pvalue > 0.01
    assert_allclose(chosen["stderr x"], 0.7)


def test_impulse_responses(posterior, chosen):
    exact = chosen["stderr e"][:, None] * chosen["rho"][:, None] ** np.arange(6)
    bands = posterior.irf("e", 6)
    assert_allclose(bands.draws["x"], exact, rtol=1e-9)
    assert_allclose(bands["x"], exact.mean(axis=0))
    assert_allclose([end["x"] for end in bands.band(0.8)], np.quantile(exact, [0.1, 0.9], axis=0))
    assert list(bands.to_frame().index) == [1, 2, 3, 4, 5, 6]
    assert bands.summary().loc[("x", 2), "sd"] == pytest.approx(exact[:, 1].std())
    assert len(bands.plot().axes) == 1
    with pytest.raises(jd.ModelError, match="not a shock"):
        posterior.irf("u")


def test_moments(posterior, chosen):
    moments, variance = (
        posterior.moments(lags=2),
        chosen["stderr e"] ** 2 / (1 - chosen["rho"] ** 2),
    )
    assert_allclose(moments.variance.draws["x"], variance, rtol=1e-8)
    assert moments.autocorrelation(2).quantile(0.5)["x"] == pytest.approx(
        np.median(chosen["rho"] ** 2)
    )
    assert moments.to_frame().loc[("variance", "x"), "mean"] == pytest.approx(variance.mean())
    with pytest.raises(jd.Error, match="lags=3"):
        moments.autocorrelation(3)


@pytest.mark.parametrize("xp", [jnp, np])
def test_any_function_runs_in_batches_or_draw_by_draw(posterior, chosen, xp):
    calls = []

    def half_life(params):
        calls.append(None)
        return xp.log(0.5) / xp.log(params["rho"])

    bands = posterior.apply(half_life)
    assert_allclose(bands.draws["value"], np.log(0.5) / np.log(chosen["rho"]))
    assert (len(calls) < 5) == (xp is jnp)
    assert bands.plot().axes


def test_failed_draws_are_counted(posterior, chosen):
    failed = np.sum(chosen["rho"] < 0.5)
    with pytest.warns(jd.ResultWarning, match=f"^{failed} of 500 draws"):
        bands = posterior.apply(lambda params: jnp.sqrt(params["rho"] - 0.5))
    assert bands.summary().loc["value", "mean"] == pytest.approx(bands.draws["value"].mean())
    assert len(bands.draws["value"]) == 500 - failed
    with pytest.raises(jd.SolveError, match="No draw"):
        posterior.apply(lambda params: jnp.sqrt(-params["rho"]))


def test_prior_predictive_counts_the_draws_without_a_solution():
    model = jd.parse(PROCESS.replace("beta_pdf, 0.5, 0.2", "normal_pdf, 0.8, 0.3"))
    data = process_data()
    data["x"][5] = np.nan
    check = jd.prior_predictive(jd.Likelihood(model, data, init="steady_state"), draws=4000)
    assert check.unsolved_share == pytest.approx(stats.norm.sf(1, 0.8, 0.3), abs=0.02)
    table = check.to_frame()
    assert ((table["status"] == "NO_STABLE_SOLUTION") == (table["rho"].abs() > 1)).all()
    assert check.draws["rho"].max() < 1

    generator, rho = np.random.default_rng(0), np.resize(check.draws["rho"], 30_000)
    size, x, sample = generator.gamma(6.25, 0.16, len(rho)), 0, []
    for _ in range(30):
        x = rho * x + size * generator.standard_normal(len(rho))
        sample.append(x + 0.7 * generator.standard_normal(len(rho)))
    spread = np.delete(sample, 5, axis=0).std(axis=0)
    assert stats.ks_2samp(check.statistics.draws["sd of x"], spread).pvalue > 0.01
    row = check.summary().loc["sd of x"]
    assert row["data"] == pytest.approx(np.nanstd(data["x"]))
    assert row["share below"] == pytest.approx(np.mean(spread < row["data"]), abs=0.03)
    assert "no solution" in check.plot().get_suptitle()
    assert_allclose(check.irf("e", 2, size=1.0)["x"], [1, rho.mean()], atol=0.03)


@pytest.mark.thorough
def test_prior_mass_out_of_bounds_or_unsolvable_counts_alike_in_every_method():
    text = PROCESS.replace("rho, beta_pdf, 0.5, 0.2", "rho, 0.5, 0.1, 3, normal_pdf, 0.8, 0.6")
    model = jd.parse(text.replace("stderr e, gamma_pdf, 1, 0.4;", ""))
    likelihood, grid = jd.Likelihood(model, process_data(100)), np.linspace(0.1, 0.9999, 1001)
    density = np.exp(likelihood.batch({"rho": grid})) * stats.norm.pdf(grid, 0.8, 0.6)
    exact = np.log(integrate.simpson(density, x=grid))  # Rescaling the prior would add 0.68.
    posterior = jd.sample(likelihood, jd.SMC())
    assert posterior.marginal_likelihood() == pytest.approx(exact, abs=0.06)
    assert posterior.marginal_likelihood("geweke") == pytest.approx(exact, abs=0.06)
    assert jd.find_mode(likelihood).laplace == pytest.approx(exact, abs=0.06)
