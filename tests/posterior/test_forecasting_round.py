"""One round on a model whose posterior is normal, and so has closed forms for everything."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxdsge as jd
from jaxdsge.cli import main
from jaxdsge.posterior.predictive.across_draws import AcrossDraws

pytestmark = pytest.mark.thorough
MODEL = """var x y z; varexo e; parameters mu; mu = 0;
model; x = 0.7*x(-1) + e; y = mu + x; z = x; end;
shocks; var e; stderr 1; var y; stderr 0.5; var z; stderr 1; end; varobs y z;
estimated_params; mu, normal_pdf, 0, 1; end;"""
DATES, OLD = pd.period_range("2015Q1", periods=24, freq="Q"), 20
SCALES = np.where(np.arange(24) == 5, 3.0, 1.0)
# x on the shocks, the first of which stands for the start too. Then y and z, by period.
_ON_SHOCKS = np.tril(0.7 ** (np.arange(24)[:, None] - np.arange(24.0)))
_STATES = _ON_SHOCKS * np.r_[1 / 0.51, SCALES[1:] ** 2] @ _ON_SHOCKS.T
NOISE = np.kron(_STATES, np.ones((2, 2))) + np.diag(np.tile([0.25, 1.0], 24))
ON_MU = np.tile([1.0, 0.0], 24)
_VALUES = 0.5 * ON_MU + np.linalg.cholesky(NOISE) @ np.random.default_rng(1).normal(size=48)
DATA = pd.DataFrame(_VALUES.reshape(24, 2), DATES, ["y", "z"])
DATA.iloc[-2:, 0] = np.nan  # a ragged edge


def exact(data):
    """The mean and standard deviation of mu, and the log marginal likelihood."""
    values = data.to_numpy().ravel()
    seen = np.flatnonzero(np.isfinite(values))
    covariance = (NOISE + np.outer(ON_MU, ON_MU))[np.ix_(seen, seen)]
    gain = np.linalg.solve(covariance, ON_MU[seen])
    evidence = stats.multivariate_normal(cov=covariance).logpdf(values[seen])
    return gain @ values[seen], np.sqrt(1 - gain @ ON_MU[seen]), evidence


def predicted(entry, rows, mean, sd):
    """One of the stacked observables, given this many rows, if mu has this distribution."""
    seen = np.flatnonzero(np.isfinite(DATA[:rows].to_numpy().ravel()))
    gain = np.linalg.solve(NOISE[np.ix_(seen, seen)], NOISE[seen, entry])
    slope = ON_MU[entry] - gain @ ON_MU[seen]
    variance = NOISE[entry, entry] - gain @ NOISE[seen, entry] + (slope * sd) ** 2
    return stats.norm(gain @ _VALUES[seen] + slope * mean, np.sqrt(variance))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("round")
    likelihood = jd.Likelihood(jd.parse(MODEL), DATA[:OLD], shock_scales={"e": SCALES[:OLD]})
    jd.sample(likelihood).save(folder / "run")
    DATA.to_csv(folder / "new.csv", index_label="date")
    return folder


@pytest.fixture(scope="module")
def posterior(folder):
    return jd.load_results(folder / "run")


def drawn(posterior):
    mus = posterior.across(200, 0).vectors[:, 0]
    return mus.mean(), mus.std()


def test_the_old_draws_give_a_nowcast_and_a_forecast_on_new_data(posterior):
    forecast = posterior.with_data(DATA).forecast(2, draws=200)
    assert list(forecast.nowcast.index) == list(DATES[-2:]) and forecast.index[0] == DATES[-1] + 1
    nowcasts = [predicted(entry, 24, *drawn(posterior)) for entry in (44, 46)]
    assert_allclose(forecast.nowcast["y"], [each.mean() for each in nowcasts], atol=1e-9)
    assert_allclose(forecast.nowcast.sd["y"] ** 2, [each.var() - 0.25 for each in nowcasts])
    assert forecast["x"][0] == pytest.approx(0.7 * forecast.nowcast["x"][-1])

    _, bands = forecast.fan(["y", "z"], [0.9])
    widths = bands[0.9][1] - bands[0.9][0]
    assert (widths["y"] > 1).all() and list(widths["z"] > 0) == [False, False, True, True]
    assert len(forecast.plot(["y"]).axes[0].lines[0].get_xdata()) == 4


def assert_exact(posterior, data):
    mean, sd, evidence = exact(data)
    assert posterior.converged and posterior.approximation is None
    assert posterior.draws["mu"].mean() == pytest.approx(mean, abs=0.1 * sd)
    assert posterior.draws["mu"].std() == pytest.approx(sd, rel=0.06)
    assert posterior.marginal_likelihood() == pytest.approx(evidence, abs=0.1)


def test_an_update_is_the_posterior_given_the_longer_sample(posterior, tmp_path):
    longer = DATA + np.outer(np.arange(24) >= OLD, [1.0, 0.0])
    assert abs(exact(longer)[0] - exact(DATA[:OLD])[0]) > 0.3 * exact(longer)[1]
    updated = posterior.update(longer, checkpoint=tmp_path / "run")
    assert isinstance(updated.sampler, jd.SMC)
    assert_exact(jd.load_results(tmp_path / "run"), longer)


def test_an_update_reaches_a_posterior_that_is_far_from_the_old(posterior):
    revised = DATA + np.array([3.0, 0.0])
    assert_exact(posterior.update(revised), revised)


def test_parameters_are_estimated_again_without_the_later_data(posterior):
    result = posterior.evaluate_forecasts(8, 1, last=9, reestimate=True, draws=400)
    assert result.reestimated and "were estimated again" in repr(result)
    for rows, error in zip((8, 9), result.errors["y", 1], strict=True):
        expected = predicted(2 * rows, rows, *exact(DATA[:rows])[:2]).mean()
        assert error == pytest.approx(DATA["y"].iloc[rows] - expected, abs=0.03)


def test_forecasts_are_scored_by_their_exact_densities(posterior):
    result = posterior.with_data(DATA).evaluate_forecasts("2018Q1", 2, lags=1)
    assert not result.reestimated and "NOT estimated again" in repr(result)
    assert "up to 2019Q4" in repr(result)
    assert list(result.to_frame()["forecasts"]) == [9, 8, 11, 10]
    densities = [predicted(2 * (rows + 1), rows, *drawn(posterior)) for rows in range(13, 21)]
    outcomes = DATA["y"].to_numpy()[14:22]
    errors = outcomes - [each.mean() for each in densities]
    scores = [each.logpdf(y) for each, y in zip(densities, outcomes, strict=True)]
    row = result.to_frame().loc["y", 2]
    assert row["rmse"] == pytest.approx(np.sqrt(np.mean(errors**2)), abs=1e-9)
    assert row["log score"] == pytest.approx(np.mean(scores), abs=1e-3)

    past = DATA["z"].to_numpy()[:13]
    (slope, constant), (squares,), *_ = np.polyfit(past[:-1], past[1:], 1, full=True)
    mean, variance = constant + slope * (constant + slope * past[-1]), squares / 10 * (1 + slope**2)
    expected = stats.norm(mean, np.sqrt(variance)).logpdf(DATA["z"].iloc[14])
    assert result.ar_log_scores["z", 2].iloc[0] == pytest.approx(expected)
    assert result.plot().axes and "<table" in result._repr_html_()


def test_particle_filters_pool_their_runs(posterior):
    kalman = posterior.likelihood
    particles = kalman.with_methods(filter=jd.SmolyakParticle(100))
    vectors = np.tile(kalman.parameter_vector({"mu": 0.5}), (100, 1))
    pooled, expected = AcrossDraws(particles, vectors, 0), AcrossDraws(kalman, vectors[:1], 0)
    assert_allclose(pooled.smoothed()["x"], expected.smoothed()["x"], atol=0.06)
    assert_allclose(pooled.smoothed().sd["x"], expected.smoothed().sd["x"], rtol=0.12)
    moments = (each.predictive_moments(np.array([9, 15]), 2) for each in (pooled, expected))
    assert_allclose(*(each.mean(axis=0) for each in moments), atol=0.04, rtol=0.03)


def test_the_command_writes_what_python_gives(folder, posterior, monkeypatch, capsys):
    monkeypatch.chdir(folder)
    assert (
        main(["forecast", "run", "new.csv", "--periods", "2", "--draws", "200", "--output", "out"])
        == 0
    )
    assert "Mean nowcast" in capsys.readouterr().out
    forecast = posterior.with_data(DATA).forecast(2, draws=200)
    assert_allclose(pd.read_csv("out/forecast.csv")["y"], forecast["y"])
    assert_allclose(pd.read_csv("out/nowcast.csv")["y 95%"], forecast.nowcast.band()[1]["y"])
    assert "Historical decomposition" in (folder / "out/report.html").read_text("utf-8")
    for wrong in ("new.csv --output out", "missing.csv", "new.csv --announced", "--variable w"):
        assert main(f"forecast run {wrong}".split()) == 2
    assert sorted(path.name for path in folder.iterdir()) == ["new.csv", "out", "run"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"first": "1990Q1"}, "no row for that date"),
        ({"first": "2019Q4"}, "before the last"),
        ({"first": 3}, r"AR\(2\) need 7"),
        ({"first": 12, "periods": 0}, "periods"),
    ],
)
def test_bad_origins_are_refused(posterior, options, message):
    with pytest.raises(jd.Error, match=message):
        posterior.evaluate_forecasts(**options)
