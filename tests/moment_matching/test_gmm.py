"""GMM, from the data to a fit or a posterior."""

import contextlib

import jax
import numpy as np
import pandas as pd
import pytest
from marks import thoroughly
from models import edited
from noisy_ar1 import (
    DATA,
    LINEAR,
    MODEL,
    MOMENTS,
    NAMES,
    PERIODS,
    TEXT,
    TRUTH,
    by_hand,
    errors,
    estimates,
    sample,
    textbook_gmm,
)
from scipy import integrate, optimize, signal, stats
from statsmodels.stats.sandwich_covariance import S_hac_simple

import jaxdsge as jd


@contextlib.contextmanager
def compiling_nothing():
    events = []

    def listen(event, *_, **__):
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert not [event for event in events if "backend_compile" in event or "mlir" in event]


@pytest.fixture(scope="module")
def gmm():
    return jd.GMM(MODEL, DATA, MOMENTS, hac_lags=8)


@pytest.fixture(scope="module")
def fit(gmm):
    return jd.maximize(gmm, parameters=NAMES)


@pytest.fixture(scope="module")
def measured():
    y = pd.Series(DATA["Y"])
    pairs = (pd.concat([y, y.shift(lag)], axis=1).dropna() for lag in range(5))
    terms = pd.concat([y, *((pair - pair.mean()).prod(axis=1) for pair in pairs)], axis=1)
    influence = ((terms - terms.mean()) / terms.count()).fillna(0.0).to_numpy()
    return terms.mean().to_numpy(), S_hac_simple(influence, 8)


def test_two_step_gmm_is_the_textbook_one(fit, measured):
    target, covariance = measured
    first = textbook_gmm(by_hand, *measured, np.diag(1 / np.diag(covariance)), TRUTH)[0]
    np.testing.assert_allclose(list(fit.first_step.values()), first, atol=1e-4)
    best, spread, j = textbook_gmm(by_hand, *measured, np.linalg.inv(covariance), TRUTH)
    np.testing.assert_allclose(estimates(fit), best, atol=1e-6)
    np.testing.assert_allclose(fit.covariance(), spread, rtol=1e-4)
    assert fit.j_test == pytest.approx((j, 2, stats.chi2.sf(j, 2)), rel=1e-6)
    density = stats.multivariate_normal(by_hand(best), covariance).logpdf(target)
    assert fit.value == pytest.approx(density) == fit.likelihood(fit.params)
    table, sizes = fit.moments.to_frame(), np.sqrt(np.diag(covariance))
    expected = np.transpose([target, by_hand(best), sizes, (target - by_hand(best)) / sizes])
    np.testing.assert_allclose(table, expected, atol=1e-4)


@pytest.mark.parametrize("weighting", ["diagonal", 1e-9 * np.eye(6)])
def test_other_weights_get_a_sandwich_and_neweys_test(fit, measured, weighting):
    target, covariance = measured
    weights = np.diag(1 / np.diag(covariance)) if isinstance(weighting, str) else np.eye(6)
    with compiling_nothing():
        conditions = jd.GMM(MODEL, DATA, MOMENTS, hac_lags=8, weighting=weighting)
        own = jd.maximize(conditions, parameters=NAMES)
    best, spread, _ = textbook_gmm(by_hand, *measured, weights, TRUTH)
    np.testing.assert_allclose(estimates(own), best, atol=1e-5)
    np.testing.assert_allclose(own.covariance(), spread, rtol=1e-3)
    slopes = optimize.approx_fprime(best, by_hand)
    rest = np.eye(6) - slopes @ np.linalg.solve(slopes.T @ weights @ slopes, slopes.T @ weights)
    gaps, inverse = target - by_hand(best), np.linalg.pinv(rest @ covariance @ rest.T, 1e-9)
    assert own.j_test.statistic == pytest.approx(gaps @ inverse @ gaps, rel=1e-3)
    assert own.first_step is None


def test_a_mode_with_other_weights_is_marked():
    conditions = jd.GMM(MODEL, DATA, MOMENTS, hac_lags=8, weighting="diagonal")
    with pytest.warns(jd.ResultWarning, match="not the moments' inverse covariance"):
        assert "APPROXIMATE" in repr(jd.find_mode(conditions))


def test_the_j_test_rejects_a_wrong_model_and_new_data_compile_nothing(fit):
    cycle = signal.lfilter([0.5], [1, -0.9, 0.4], np.random.default_rng(1).normal(size=PERIODS))
    with compiling_nothing(), pytest.warns(jd.ResultWarning, match="stderr My ended on a bound"):
        wrong = jd.maximize(jd.GMM(MODEL, {"Y": 1 + cycle}, MOMENTS), parameters=NAMES)
    assert wrong.j_test.p_value < 1e-6 and wrong.j_test.degrees_of_freedom == 3
    assert np.isnan(errors(wrong)).tolist() == [False, False, False, True]


def test_a_model_that_cannot_reach_the_moments_says_so(gmm):
    with pytest.warns(jd.ResultWarning, match="mu ended on a bound"):
        own = jd.maximize(gmm, parameters=["mu"], bounds={"mu": (0, 0.5)})
    assert own.j_test.degrees_of_freedom == 6 and own.j_test.p_value < 1e-6
    assert own.moments.to_frame()["t"]["mean(Y)"] > 10


def test_a_fit_shows_itself(fit, gmm):
    assert "J = " in repr(fit) and "HAC with 8 lags" in repr(fit)
    for shown in (fit, fit.moments, gmm):
        assert "cov(Y, Y(-4))" in shown._repr_html_()
    bars = [bar.get_width() for bar in fit.moments.plot().axes[0].containers[0]]
    np.testing.assert_allclose(bars, fit.moments.to_frame()["t"])


def test_failed_vectors_have_a_status_and_no_nan(gmm):
    params = {"rho": np.array([0.5, 1.0, 1.5, np.nan, 0.5]), "stderr Ex": [0.5] * 4 + [1e200]}
    status = jd.Status
    expected = [status.OK, status.NO_MOMENTS, status.NO_STABLE_SOLUTION, status.INVALID_PARAMETERS]
    assert gmm.status(params).tolist() == [*expected, status.UNDEFINED_MOMENTS]
    np.testing.assert_allclose(gmm.batch(params), [gmm({"rho": 0.5}), *[-np.inf] * 4])
    with pytest.raises(jd.SolveError, match="unit root"):
        gmm.moments({"rho": 1.0})
    slope = jax.jit(jax.value_and_grad(lambda rho: gmm({"rho": rho})))
    assert slope(1.5) == (-np.inf, 0.0)
    differences = (gmm({"rho": 0.5 + 1e-6}) - gmm({"rho": 0.5 - 1e-6})) / 2e-6
    assert slope(0.5)[1] == pytest.approx(float(differences), rel=1e-6)


def test_a_rank_deficient_jacobian_names_the_parameters():
    moments = ["var(Y)", "cov(Y, Y(-1))", "var(2 * Y - Y(-1))", "mean(Y * Y(-1))", "mean(X)"]
    conditions = jd.GMM(MODEL, DATA | {"X": sample(1)["Y"] - 1}, moments, weighting="diagonal")
    with pytest.warns(jd.ResultWarning, match="rank-deficient in rho, stderr Ex, stderr My\\."):
        own = jd.maximize(conditions, parameters=NAMES, starts=1)
    assert own.flat == (tuple(NAMES[1:]),) and np.isnan(own.j_test.statistic)
    assert np.isnan(errors(own)).tolist() == [False, True, True, True]
    mean, variance, lagged, *_ = by_hand(estimates(own))
    expected = [variance, lagged, 5 * variance - 4 * lagged, lagged + mean**2, 0]
    np.testing.assert_allclose(list(own.moments.model.values()), expected, atol=1e-12)


def test_the_models_own_covariance_is_bartletts_at_the_first_step(fit):
    conditions = jd.GMM(MODEL, DATA, MOMENTS, covariance="model")
    with pytest.raises(jd.Error, match=r"Use the \.likelihood of a fit"):
        jd.sample(conditions)
    own = jd.maximize(conditions, parameters=NAMES)
    _, rho, shock, error = own.first_step.values()
    lags = np.arange(-100, 101)

    def gamma(lag):
        return shock**2 / (1 - rho**2) * rho ** np.abs(lag) + error**2 * (lag == 0)

    squares = [np.sum(gamma(lags) ** 2 + gamma(lags + k) * gamma(lags - k)) for k in range(5)]
    expected = np.array([gamma(lags).sum(), *squares]) / PERIODS
    np.testing.assert_allclose(np.diag(own.likelihood.covariance), expected, rtol=0.15)
    assert own.value == pytest.approx(own.likelihood(own.params))


def known_posterior(measured):
    """The mean is normal, since only one moment depends on it, and linearly."""
    target, covariance = measured

    def density(mu):
        likelihood = stats.multivariate_normal(by_hand([mu, *TRUTH[1:]]), covariance)
        return likelihood.pdf(target) * stats.norm.pdf(mu, 1.2, 0.1)

    grid = np.linspace(0.6, 1.6, 201)
    heights = np.array(list(map(density, grid)))
    mean = np.average(grid, weights=heights)
    sd = np.sqrt(np.average((grid - mean) ** 2, weights=heights))
    return mean, sd, np.log(integrate.trapezoid(heights, grid))


@pytest.mark.parametrize(
    "sampler",
    [
        jd.NUTS(),
        *(
            thoroughly(kind())
            for kind in (
                jd.ParallelMH,
                jd.RandomWalkMH,
                jd.IndependenceMH,
                jd.PrefetchingMH,
                jd.SMC,
            )
        ),
    ],
    ids=lambda sampler: type(sampler).__name__,
)
def test_samplers_find_the_limited_information_posterior(gmm, measured, sampler):
    mean, sd, evidence = known_posterior(measured)
    posterior = jd.sample(gmm, sampler, draws=400 if sampler == jd.NUTS() else 2_000)
    draws, noise = posterior.draws["mu"], 4 / np.sqrt(posterior.ess["mu"])
    assert draws.mean() == pytest.approx(mean, abs=noise * sd)
    assert draws.std() == pytest.approx(sd, rel=noise)
    assert float(posterior.marginal_likelihood()) == pytest.approx(evidence, abs=0.1)
    assert posterior.approximation is None
    if sampler == jd.NUTS():
        mode = jd.find_mode(gmm)
        found = mode.params["mu"], mode.stderr["mu"], mode.laplace
        assert found == pytest.approx((mean, sd, evidence), rel=1e-5)


def test_a_run_on_moments_is_saved_resumed_and_compared_only_with_its_like(gmm, tmp_path):
    def again(data=DATA, **options):
        return jd.GMM(MODEL, data, MOMENTS, **{"hac_lags": 8} | options)

    def sampled(conditions, draws=150):
        return jd.sample(conditions, jd.ParallelMH(burn_in=100), draws, start=mode)

    mode = jd.find_mode(gmm)
    path, posterior = tmp_path / "run", sampled(gmm)
    posterior.save(path)
    loaded = jd.load_results(path)
    pd.testing.assert_frame_equal(loaded.summary(), posterior.summary())
    with pytest.raises(jd.Error, match=r"moment conditions.*likelihood="):
        jd.resume(path, 160)
    with pytest.raises(jd.Error, match="not the likelihood and prior that were sampled"):
        jd.resume(path, 160, likelihood=again(params={"rho": 0.5}))
    resumed, unbroken = jd.resume(path, 160, likelihood=again()), sampled(gmm, 160)
    np.testing.assert_array_equal(resumed.draws["mu"], unbroken.draws["mu"])

    rival = sampled(again(params={"rho": 0.3}))
    assert jd.compare({"true": path, "rival": rival})["probability"]["true"] > 0.99
    diagonal = sampled(again(weighting="diagonal"))
    assert "APPROXIMATE" in repr(diagonal)
    with pytest.raises(jd.DataError, match="different moments"):
        jd.compare({"true": path, "other": diagonal})
    others = jd.GMM(MODEL, DATA, MOMENTS[:5], hac_lags=8), jd.Likelihood(MODEL, DATA, LINEAR)
    for other in (*others, again(sample(1)), again(hac_lags=2)):
        with pytest.raises(jd.DataError, match="other data"):  # by the mark that compare reads
            jd.load_results(path, likelihood=other)
    reordered = jd.SimulatedMoments(MODEL, DATA, MOMENTS[::-1], LINEAR, hac_lags=8)
    assert reordered.data_identity == gmm.data_identity


@pytest.mark.thorough
def test_an_exploding_simulation_fails_and_cmaes_finds_the_estimate(gmm, fit):
    model = jd.parse(edited(TEXT, "rho * X", "rho * X + 0.02 * X^2"))
    unpruned = jd.Perturbation(2, pruning=False)
    conditions = jd.SimulatedMoments(model, DATA, ["corr(Y, Y(-1))"], unpruned)
    assert conditions.status() == jd.Status.OK
    assert conditions.status({"rho": 0.95}) == jd.Status.UNDEFINED_MOMENTS
    assert conditions({"rho": 0.95}) == -np.inf
    own = jd.maximize(gmm, jd.CMAES(), parameters=NAMES)
    np.testing.assert_allclose([estimates(own), errors(own)], [estimates(fit), errors(fit)], 1e-4)
