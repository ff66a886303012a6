"""The methods of moments, from the data to a fit or a posterior."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from folders import ROOT
from marks import thoroughly
from models import BROCK_MIRMAN, edited
from scipy import integrate, optimize, signal, stats
from statsmodels.stats.sandwich_covariance import S_hac_simple

import jaxdsge as jd

TEXT = """
$ModelSpec
X_f = rho * X + Ex;
Y = mu + X + My;
$Parameters
mu = 1; rho = 0.6;
$ShockDist
Ex: NORMAL, MEAN=0, SIGMA=0.5;
My: NORMAL, MEAN=0, SIGMA=0.3;
$SteadyStatesAnalytic
X := 0;
$Priors
mu: NORMAL, MEAN=1.2, SIGMA=0.1;
"""
MODEL, LINEAR, PERIODS = jd.parse(TEXT), jd.Perturbation(), 1_000
NAMES = ["mu", "rho", "stderr Ex", "stderr My"]
TRUTH = np.array([1.0, 0.6, 0.5, 0.3])
MOMENTS = ["mean(Y)", "var(Y)", *(f"cov(Y, Y(-{lag}))" for lag in (1, 2, 3, 4))]


def sample(seed, periods=PERIODS):
    shocks, errors = np.random.default_rng(seed).normal(size=(2, periods + 50))
    return {"Y": (1 + signal.lfilter([0.5], [1, -0.6], shocks) + 0.3 * errors)[50:]}


DATA = sample(0)


def by_hand(theta):
    mu, rho, shock, error = theta
    return np.array(
        [mu, *(shock**2 / (1 - rho**2) * rho ** np.arange(5) + error**2 * np.eye(5)[0])]
    )


def textbook_gmm(predict, target, covariance, weights, start):
    """The estimate, its covariance, and the weighted gaps' square (Hansen, 1982)."""
    root = np.linalg.cholesky(weights).T
    tight = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-14)
    found = optimize.least_squares(lambda x: root @ (target - predict(x)), start, "cs", **tight)
    loadings = np.linalg.pinv(found.jac) @ root
    return found.x, loadings @ covariance @ loadings.T, 2 * found.cost


def estimates(fit):
    return np.array(list(fit.params.values()))


def errors(fit):
    return np.array(list(fit.stderr.values()))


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


def test_simulation_has_the_datas_gaps_and_adds_its_noise_to_the_errors():
    data = pd.DataFrame(DATA)
    data[40:] = np.nan
    options = {"solver": LINEAR, "replications": 2, "hac_lags": 3}
    conditions = jd.SimulatedMoments(MODEL, data, ["mean(Y)"], **options)
    own = jd.maximize(conditions, parameters=["mu"])
    assert own.stderr["mu"] ** 2 == pytest.approx(1.5 * conditions.covariance.iloc[0, 0])
    assert "No moments are left" in repr(own) and np.isnan(own.j_test.p_value)

    def simulated(key, **more):
        return jd.SimulatedMoments(MODEL, data, ["mean(Y)"], key=key, **options).moments(more)

    means = [simulated(key).model["mean(Y)"] for key in range(100)]
    lags = np.abs(np.subtract.outer(range(40), range(40)))
    exact = np.mean(0.25 / 0.64 * 0.6**lags + 0.09 * (lags == 0))
    assert np.std(means) == pytest.approx(np.sqrt(exact / 2), rel=0.2)
    with pytest.warns(jd.ResultWarning, match="keep 61% of their start"):
        simulated(0, rho=0.999)
    with pytest.warns(jd.ResultWarning, match="give key= to SimulatedMoments"):
        conditions(key=1)
    assert conditions.status({"rho": 1.0}) == jd.Status.NO_MOMENTS


def test_indirect_inference_with_a_var_removes_its_bias():
    """Least squares sees only part of the persistence through the measurement error."""
    conditions = jd.IndirectInference(MODEL, DATA, jd.VAR(3), LINEAR)
    own = jd.maximize(conditions, parameters=NAMES[:3], start={"rho": 0.2})
    assert (np.abs(estimates(own) - TRUTH[:3]) < 2.5 * errors(own)).all()
    assert own.moments.data["Y on Y(-1)"] < 0.6 - 3 * own.stderr["rho"]
    assert own.j_test.degrees_of_freedom == 2 and own.j_test.p_value > 0.01


def test_a_statistic_of_the_users_own():
    def auxiliary(series):
        y = series["Y"]
        return {"mean": y.mean(), "moves": jnp.array([jnp.abs(jnp.diff(y)).mean(), y.std()])}

    conditions = jd.IndirectInference(MODEL, DATA, auxiliary, LINEAR, params={"rho": 0.2})
    own = jd.maximize(conditions, parameters=NAMES[:3], starts=1)
    assert list(own.moments.data) == ["mean", "moves[0]", "moves[1]"]
    assert (np.abs(estimates(own) - TRUTH[:3]) < 2.5 * errors(own)).all()
    _, rho, shock = own.first_step.values()
    long_run = shock**2 / (1 - rho) ** 2 + 0.09
    assert own.stderr["mu"] == pytest.approx(np.sqrt(1.05 * long_run / PERIODS), rel=0.07)


@pytest.mark.thorough
def test_a_statistic_that_counts_gets_no_standard_errors():
    def auxiliary(series):
        return [series["Y"].mean(), jnp.mean(series["Y"] > 1.5)]

    conditions = jd.IndirectInference(MODEL, DATA, auxiliary, LINEAR)
    with pytest.warns(jd.ResultWarning) as caught:
        own = jd.maximize(conditions, parameters=["mu"], starts=1)
    assert any("'statistic[1]': moves only in jumps" in str(each.message) for each in caught)
    assert np.isnan(errors(own)).all() and np.isnan(own.j_test.statistic)


def test_impulse_matching_is_weighted_least_squares():
    def path(theta):
        return theta[1] * theta[0] ** np.arange(1, 6)

    sizes, names = np.linspace(0.02, 0.04, 5), ["rho", "stderr Ex"]
    covariance = np.outer(sizes, sizes) * 0.7 ** np.abs(np.subtract.outer(range(5), range(5)))
    target = np.random.default_rng(0).multivariate_normal(path([0.8, 0.4]), covariance)

    def fitted(**options):
        conditions = jd.ImpulseMatching(MODEL, {"Ex": {"Y": [np.nan, *target]}}, LINEAR, **options)
        return jd.maximize(conditions, parameters=names)

    own = fitted(covariance=covariance, weighting="two-step")
    best, spread, j = textbook_gmm(path, target, covariance, np.linalg.inv(covariance), [0.5, 0.5])
    np.testing.assert_allclose([*estimates(own), own.j_test.statistic], [*best, j], rtol=1e-5)
    np.testing.assert_allclose(own.covariance(), spread, rtol=1e-4)
    line = own.moments.plot().axes[0].lines[1]
    np.testing.assert_allclose(line.get_data(), [range(2, 7), path(best)], rtol=1e-5)

    # With standard errors alone, the worst correlations are 1 or -1.
    own, weights = fitted(stderr={"Ex": {"Y": [0.0, *sizes]}}), np.diag(sizes**-2)
    extremes = (
        np.outer(*[sizes * (2 * np.array(signs) - 1)] * 2) for signs in np.ndindex((2,) * 5)
    )
    variances = [np.diag(textbook_gmm(path, target, c, weights, best)[1]) for c in extremes]
    np.testing.assert_allclose(errors(own) ** 2, np.max(variances, axis=0), rtol=1e-4)
    assert np.isnan(own.j_test.statistic) and "largest that any correlations" in repr(own)


@pytest.mark.thorough
@pytest.mark.parametrize("solver", [jd.Perturbation(3), jd.Smolyak()], ids=["order 3", "global"])
def test_impulse_matching_recovers_a_nonlinear_model(solver):
    model, start = jd.parse(BROCK_MIRMAN), "stochastic_steady_state"
    truth, options = {"alpha": 0.35, "rho": 0.7}, {"start": start, "draws": 20}
    paths = jd.solve(model, solver, truth).irf("Ea", 6, size=0.05, **options).to_frame()[["C", "Y"]]
    options |= {"stderr": {"Ea": 0 * paths + 1e-3}, "size": {"Ea": 0.05}}
    conditions = jd.ImpulseMatching(model, {"Ea": paths}, solver, **options)
    assert jd.maximize(conditions, parameters=list(truth), starts=1).params == pytest.approx(truth)
    in_percent = jd.ImpulseMatching(model, {"Ea": paths * [1, 100]}, solver, **options)
    with pytest.warns(jd.ResultWarning) as caught:
        jd.maximize(
            in_percent, parameters=list(truth), starts=1, bounds=dict.fromkeys(truth, (0.3, 0.8))
        )
    assert any("'Y to Ea': the model's response" in str(each.message) for each in caught)


@pytest.mark.parametrize(
    ("method", "order"),
    [
        (jd.GMM, 2),
        thoroughly(jd.GMM, 3),
        thoroughly(jd.SimulatedMoments, 2),
        (jd.SimulatedMoments, 3),
    ],
)
def test_the_volatility_of_volatility_is_recovered(method, order):
    model = jd.load(ROOT / "bench" / "premium.dge")
    truth = {"rho": 0.6, "stderr Ex": 0.12, "stderr Ev": 0.5}
    # The pruned solution by hand: the Taylor terms of exp(V) in X, and of exp(2 V) in the premium.
    shocks, moves, noise = np.random.default_rng(order).normal(size=(3, 6_000))
    v = signal.lfilter([0.5], [1, -0.5], moves)
    scale = np.roll(1 + v + (order == 3) * v**2 / 2, 1)
    data = {
        "Growth": signal.lfilter([0.12], [1, -0.6], scale * shocks),
        "Premium": 50 * 0.12**2 * (1 + (order == 3) * 2 * v) + 0.2 * noise,
    }
    moments = ["mean(Premium)", "std(Premium)", "std(Growth)", "corr(Growth, Growth(-1))"]
    options = {} if method is jd.GMM else {"replications": 4, "burn_in": 50}
    conditions = method(model, data, moments, jd.Perturbation(order), **options)
    own = jd.maximize(conditions, parameters=list(truth), starts=1)
    gaps = np.abs(estimates(own) - list(truth.values()))
    assert (gaps < 3 * errors(own)).all() and (errors(own) < 0.08 * estimates(own)).all()
    assert own.j_test.p_value > 0.01


@pytest.mark.thorough
def test_simulated_moments_recover_a_global_solution():
    """The exact solution is an AR(2) in logs."""
    text = edited(BROCK_MIRMAN, "$Parameters", "Output = Y;\n$Parameters")
    text += "$StatesGridBounds\nK = 0.11, 0.25;\nA = -0.2, 0.2;\n"
    truth, shocks = {"rho": 0.7, "stderr Ea": 0.025}, np.random.default_rng(0).normal(size=1_000)
    logs = signal.lfilter([0.025], np.poly([0.3, 0.7]), shocks) + np.log(0.285) * 0.3 / 0.7
    data = {"C": (1 - 0.285) * np.exp(logs)}
    moments = ["mean(C)", "std(log(C))", "std(log(C) - log(C(-1)))"]
    conditions = jd.SimulatedMoments(jd.parse(text), data, moments, jd.Smolyak(), replications=4)
    own = jd.maximize(conditions, parameters=list(truth), starts=1)
    gaps = np.abs(estimates(own) - list(truth.values()))
    assert (gaps < 3 * errors(own)).all() and (errors(own) < 0.05 * estimates(own)).all()
    with pytest.warns(jd.BoundsWarning, match="The simulated states at the estimate left"):
        wider = {"C": data["C"] ** 2 / data["C"].mean()}
        conditions = jd.SimulatedMoments(
            conditions.model, wider, moments, jd.Smolyak(), replications=4
        )
        jd.maximize(conditions, parameters=list(truth), starts=1)


@pytest.mark.thorough
def test_closed_forms_agree_with_simulation_for_a_dynare_file_with_thick_tails():
    model = jd.parse("""
        var y c; varexo e u; parameters rho; rho = 0.7;
        model; y = rho * y(-1) + e; c = exp(y(-1) + u) + 0.5 * exp(y(+1)); end;
        steady_state_model; y = 0; c = 1.5; end;
        shocks; var e; stderr 0.3; var u; stderr 0.2; var c; stderr 0.4; end;
        varobs c;
    """).with_distributions({"e": jd.Laplace(), "c": jd.Uniform()})
    solver = jd.Perturbation(3)
    data = jd.solve(model, solver).simulate(2_000, measurement_errors=True).to_frame()
    moments = ["mean(c)", "var(c)", "corr(c, y(-1))", "cov(y, c(-2))", "mean(c * y)", "std(c - y)"]
    exact = jd.GMM(model, data, moments, solver).moments().to_frame()
    simulated = jd.SimulatedMoments(model, data, moments, solver, replications=400).moments()
    assert (np.abs(simulated.to_frame()["model"] - exact["model"]) < 0.25 * exact["se"]).all()
    assert (exact["t"].abs() < 3).all()


@pytest.mark.thorough
def test_second_derivatives_go_through_a_simulation_and_responses_start_from_the_mean():
    model, solver = jd.parse(BROCK_MIRMAN), jd.Perturbation(2)
    solution = jd.solve(model, solver)
    conditions = jd.SimulatedMoments(
        model, solution.simulate(300).to_frame(), "std(log(C))", solver
    )
    values = [float(conditions({"rho": 0.7 + step})) for step in (-1e-4, 0, 1e-4)]
    second = jax.hessian(lambda rho: conditions({"rho": rho}))(0.7)
    assert float(second) == pytest.approx(np.diff(values, 2).item() / 1e-8, rel=1e-4)
    paths = solution.irf("Ea", 4, start="mean").to_frame()[["C"]]
    own = jd.ImpulseMatching(model, {"Ea": paths}, solver, covariance=np.eye(4), start="mean")
    np.testing.assert_allclose(own.moments().to_frame()["model"], paths["C"], rtol=1e-10)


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
