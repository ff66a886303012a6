import json

import numpy as np
import pytest
import statsmodels.api as sm
from folders import REFERENCE
from models import ASSET, edited
from numpy.testing import assert_allclose
from scipy import stats

import jaxdsge as jd

LINEAR = jd.Perturbation()
# An autoregression, given its first value: least squares. `spare` and `twin` are not identified.
REGRESSION = """$ModelSpec X_f = rho * X + twin * c + Ex; Y = X; Idle := spare * X;
    $Parameters rho = 0.3; c = 0.1; twin = 1; spare = 1; $ShockDist Ex: NORMAL, MEAN=0, SIGMA=1;
    $SteadyStatesAnalytic X := twin * c / (1 - rho);"""
FREE = ["c", "rho", "stderr Ex"]


@pytest.fixture(scope="module")
def series():
    generator, values = np.random.default_rng(0), [0.0]
    for _ in range(150):
        values.append(
            0.5 + 0.6 * values[-1] + generator.standard_t(5) * (0.3 + 0.3 * abs(values[-1] - 1))
        )
    return np.array(values)


@pytest.fixture(scope="module")
def regression(series):
    return jd.Likelihood(jd.parse(REGRESSION), {"Y": series}, LINEAR, presample=1)


def test_estimates_and_all_three_errors_match_least_squares(series, regression):
    fit = jd.maximize(regression, parameters=FREE)
    peer = sm.OLS(series[1:], sm.add_constant(series[:-1])).fit()
    sd, count = np.sqrt(np.mean(peer.resid**2)), 150
    assert fit.converged
    assert_allclose(list(fit.params.values()), [*peer.params, sd], rtol=1e-6)
    assert fit.value == pytest.approx(peer.llf, abs=1e-9)
    assert regression(fit.params) == pytest.approx(fit.value, abs=1e-9)
    table = fit.summary()
    assert_allclose(
        table["se hessian"],
        [*(peer.bse * np.sqrt(1 - 2 / count)), sd / np.sqrt(2 * count)],
        rtol=1e-5,
    )
    assert_allclose([fit.stderr["c"], fit.stderr["rho"]], peer.HC0_se, rtol=1e-5)
    assert fit.stderr["rho"] > 1.2 * table["se hessian"]["rho"]
    z = peer.resid / sd
    scores = np.column_stack([z, z * series[:-1], z**2 - 1]) / sd
    assert_allclose(fit.covariance("outer_product"), np.linalg.inv(scores.T @ scores), rtol=1e-4)
    assert len(fit.starts) == 4
    assert len(fit.plot().axes) == 3
    with pytest.raises(jd.Error, match="needs the posterior mode"):
        _ = fit.laplace


def test_cma_finds_the_same_maximum(regression):
    expected = jd.maximize(regression, parameters=FREE)
    fit = jd.maximize(regression, jd.CMAES(), parameters=FREE)
    assert fit.starts["value"][0] == pytest.approx(expected.value, abs=1e-6)
    assert dict(fit.stderr) == pytest.approx(dict(expected.stderr), rel=1e-4)


def test_an_estimate_on_a_bound_is_flagged(series, regression):
    with pytest.warns(jd.ResultWarning, match="rho ended on a bound"):
        fit = jd.maximize(regression, parameters=FREE, bounds={"rho": (None, 0.35)})
    residuals = series[1:] - 0.35 * series[:-1]
    assert fit.on_bound == ("rho",)
    assert_allclose(list(fit.params.values()), [residuals.mean(), 0.35, residuals.std()], rtol=1e-5)
    assert np.isnan(fit.stderr["rho"])
    assert fit.stderr["c"] == pytest.approx(residuals.std() / np.sqrt(150), rel=1e-4)


def test_a_start_on_a_bound_does_not_stay_there(regression):
    start = {"rho": 1e-14, "stderr Ex": 30.0}
    fit = jd.maximize(regression, parameters=FREE, bounds={"rho": (0, 1)}, start=start)
    assert fit.value == pytest.approx(jd.maximize(regression, parameters=FREE).value, abs=1e-8)


@pytest.mark.parametrize(
    ("mean", "sd", "bounds"),
    [(10, 2_000, None), (20_000, 20, None), (0, 5e-4, {"stderr Ex": (0, 1e6)})],
)
@pytest.mark.filterwarnings("ignore:The data's scale")
def test_the_datas_units_do_not_matter(series, mean, sd, bounds):
    data = {"Y": mean + sd * stats.zscore(series)}
    likelihood = jd.Likelihood(jd.parse(REGRESSION), data, LINEAR, params={"rho": 0, "c": 0})
    fit = jd.maximize(likelihood, parameters=["c", "stderr Ex"], bounds=bounds, starts=1)
    assert_allclose(list(fit.params.values()), [mean, sd], atol=1e-4 * sd)
    assert fit.stderr["c"] == pytest.approx(sd / np.sqrt(151), rel=1e-4)


def test_flat_directions_are_named_and_the_rest_keep_their_errors(regression):
    expected = jd.maximize(regression, parameters=FREE)
    with pytest.warns(jd.ResultWarning, match="flat along"):
        fit = jd.maximize(regression, parameters=[*FREE, "twin", "spare"])
    assert set(fit.flat) == {("c", "twin"), ("spare",)}
    assert np.isnan([fit.stderr[name] for name in ("c", "twin", "spare")]).all()
    assert fit.stderr["rho"] == pytest.approx(expected.stderr["rho"], rel=1e-4)


def test_a_maximum_beyond_the_solvable_region_is_not_called_converged():
    data = {"Price": 10 * np.sin(np.arange(40) * 2.0)}
    likelihood = jd.Likelihood(jd.parse(ASSET), data, LINEAR)
    with pytest.warns(jd.ConvergenceWarning, match="edge of the region"):
        fit = jd.maximize(likelihood, parameters=["a"], starts=1)
    assert fit.params["a"] == pytest.approx(1, abs=1e-3)
    assert not fit.converged
    assert np.isnan(fit.stderr["a"])


@pytest.mark.thorough
def test_the_reference_mode_from_the_prior_means():
    # On the way, the search runs into the edge of determinacy and must slide along it.
    reference = json.loads((REFERENCE / "nk_small.json").read_text())
    reference, model = reference.get("likelihood", reference), jd.example("nk_small")
    likelihood = jd.Likelihood(model, jd.example_data("us_quarterly"))
    mode = jd.find_mode(
        likelihood, start={name: prior.mean for name, prior in model.priors.items()}
    )
    assert mode.params == pytest.approx(reference["posterior_mode"], abs=1e-5)
    assert mode.value == pytest.approx(reference["logpost_at_mode"], abs=1e-7)
    assert mode.laplace == pytest.approx(
        reference["laplace_log_marginal_density_fine_hessian"], abs=1e-3
    )
    # Without priors, only three functions of the policy rule's four parameters are identified.
    with pytest.warns(jd.ResultWarning) as caught:
        fit = jd.maximize(likelihood, start=mode)
    assert fit.flat == (("psi1", "psi2", "rho_r", "stderr e_r"),)
    assert any("flat along psi1" in str(warning.message) for warning in caught)


CONJUGATE = """$ModelSpec S_f = Es; Y = mu + S; X = mu + nu + Mx; $Parameters mu = 0; nu = 0;
    $ShockDist Es: NORMAL, MEAN=0, SIGMA=1; Mx: NORMAL, MEAN=0, SIGMA=0.1;
    $Priors mu: NORMAL, MEAN=0, SIGMA=2; nu: NORMAL, MEAN=0, SIGMA=2;"""


@pytest.fixture(scope="module")
def conjugate():
    likelihood = jd.Likelihood(jd.parse(CONJUGATE), {"Y": [1.5], "X": [0.4]}, LINEAR)
    design, noise = np.array([[1, 0], [1, 1]]), np.diag([1, 0.01])
    spread = 4 * design @ design.T + noise
    gain = 4 * design.T @ np.linalg.inv(spread)
    evidence = stats.multivariate_normal(cov=spread).logpdf([1.5, 0.4])
    return likelihood, gain @ [1.5, 0.4], 4 * (np.eye(2) - gain @ design), evidence


def test_laplace_is_exact_for_a_normal_posterior_and_a_fit_starts_a_sampler(conjugate):
    likelihood, mean, covariance, evidence = conjugate
    mode = jd.find_mode(likelihood)
    assert mode.laplace == pytest.approx(evidence, abs=1e-7)
    assert_allclose(mode.covariance(), covariance, rtol=1e-6)
    # With no burn-in, the chains could not have learnt this thin ridge by themselves.
    posterior = jd.sample(likelihood, jd.ParallelMH(burn_in=0), 400, start=mode)
    assert_allclose(posterior.draws.to_frame().mean(), mean, atol=0.08)
    assert_allclose(posterior.draws.to_frame().cov(), covariance, rtol=0.1)


@pytest.mark.thorough
def test_nuts_recovers_a_skewed_posterior_with_bounds():
    text = """$ModelSpec S_f = Es; Y = mu + S; $Parameters mu = 0.5;
        $ShockDist Es: NORMAL, MEAN=0, SIGMA=1;
        $Priors mu: UNIFORM, LBOUND=0, UBOUND=3; Es: GAMMA, MEAN=1, SIGMA=0.5;"""
    data = np.array([0.9, -0.7, 0.4, 0.3])
    posterior = jd.sample(
        jd.Likelihood(jd.parse(text), {"Y": data}, LINEAR),
        jd.NUTS(3, burn_in=300, target_acceptance=0.95),
        3_010,
    )
    mu, sd = np.meshgrid(np.arange(0.5, 600) / 200, np.arange(0.5, 1000) / 200, indexing="ij")
    density = (
        stats.norm.pdf(data, mu[..., None], sd[..., None]).prod(axis=-1)
        * stats.gamma.pdf(sd, 4, scale=0.25)
        / 3
    )
    assert posterior.draws["mu"].shape == (3, 3_010)
    for name, grid in (("mu", mu), ("stderr Es", sd)):
        mean = np.average(grid, weights=density)
        assert posterior.draws[name].mean() == pytest.approx(mean, abs=0.025)
        assert posterior.draws[name].std() == pytest.approx(
            np.sqrt(np.average((grid - mean) ** 2, weights=density)), rel=0.07
        )
    assert posterior.marginal_likelihood() == pytest.approx(
        np.log(density.sum() / 200**2), abs=0.05
    )
    assert "0 divergence(s)" in repr(posterior)


@pytest.mark.thorough
def test_nuts_counts_the_trajectories_that_meet_no_solution():
    model = jd.parse(ASSET + "$Priors a: NORMAL, MEAN=0.9, SIGMA=0.1;")
    posterior = jd.sample(
        jd.Likelihood(model, {"Price": [2.0]}, LINEAR), jd.NUTS(2, burn_in=100), 1_500
    )
    assert posterior.draws["a"].max() < 1
    assert posterior.status_counts[jd.Status.MANY_SOLUTIONS] > 100
    assert posterior.divergences.sum() == 0


@pytest.mark.thorough
def test_nuts_reports_divergences():
    # A funnel: with one observation, the mean is pinned down ever more as the noise shrinks.
    text = """$ModelSpec S_f = Es; Y = mu + S; $Parameters mu = 0.5;
        $ShockDist Es: NORMAL, MEAN=0, SIGMA=1;
        $Priors mu: NORMAL, MEAN=0, SIGMA=3; Es: GAMMA, MEAN=1, SIGMA=1.3;"""
    likelihood = jd.Likelihood(jd.parse(text), {"Y": [0.5]}, LINEAR)
    with pytest.warns(jd.ResultWarning) as caught:
        posterior = jd.sample(likelihood, jd.NUTS(2, burn_in=100, target_acceptance=0.6), 500)
    assert posterior.divergences.sum() > 0
    assert any("trajectories diverged" in str(warning.message) for warning in caught)


@pytest.mark.thorough
def test_particle_likelihoods_are_maximised_without_gradients():
    text = edited(ASSET, "SIGMA=0.5", "SIGMA=1.5") + "$Priors rho: UNIFORM, LBOUND=-1, UBOUND=0.95;"
    data = jd.solve(jd.parse(text), LINEAR).simulate(60).to_frame()
    exact = jd.maximize(jd.Likelihood(jd.parse(text), data, LINEAR))
    likelihood = jd.Likelihood(jd.parse(text), data, LINEAR, jd.SmolyakParticle(300))
    fit = jd.maximize(likelihood)
    assert fit.params["rho"] == pytest.approx(exact.params["rho"], abs=0.5 * exact.stderr["rho"])
    assert np.isnan(fit.stderr["rho"])
    for call in (
        lambda: jd.maximize(likelihood, jd.LBFGS()),
        lambda: jd.sample(likelihood, jd.NUTS()),
    ):
        with pytest.raises(jd.Error, match="no usable gradient: resampling"):
            call()


@pytest.mark.thorough
def test_a_third_order_search_also_starts_from_the_best_mode_at_order_2(monkeypatch):
    """The mean fits at m = -2, amid values so low that no start is chosen there."""
    model = jd.parse("""var y; varexo e; parameters m; m = 1;
        model; y = (m + 2)*(0.1 + 50*(m - 1)^2) + e; end;
        shocks; var e; stderr 1; end; varobs y;
        estimated_params; m, uniform_pdf, , , -3, 3; end;""")
    likelihood = jd.Likelihood(model, {"y": [-1.0, 1.0] * 10}, jd.Perturbation(3))

    def modes():
        return np.array([jd.find_mode(likelihood, key=key).params["m"] for key in range(6)])

    assert modes() == pytest.approx(1.0, abs=1e-3)
    monkeypatch.setattr("jaxdsge.estimation.maximize._FEW_PARAMETERS", 0)
    # Three scouts are draws from the prior, of which a third lies on that mode's slopes.
    assert np.sum(np.abs(modes() + 2) < 1e-3) >= 3


def test_bad_input(regression, conjugate):
    fit = jd.maximize(regression, parameters=FREE)
    for call, message in [
        (lambda: jd.maximize(regression), "Name the parameters"),
        (lambda: jd.find_mode(regression), "No parameter has a prior"),
        (lambda: jd.maximize(regression, parameters=["roh"]), "Did you mean 'rho'"),
        (lambda: jd.maximize(regression, "bfgs", parameters=FREE), "optimizer must be"),
        (lambda: jd.maximize(regression, parameters=FREE, bounds={"rho": (1, 0)}), "no room"),
        (
            lambda: jd.maximize(regression, parameters=FREE, bounds={"twin": (0, 2)}),
            "not estimated",
        ),
        (
            lambda: jd.maximize(regression, parameters=FREE, start={"stderr Ex": -1}),
            "outside its bounds",
        ),
        (
            lambda: jd.maximize(regression, parameters=FREE, start={"rho": 1.5}),
            "cannot begin.*no stable",
        ),
        (
            lambda: jd.maximize(regression, parameters=FREE, bounds={"rho": (2, 3)}),
            "None of .* starting draws",
        ),
        (lambda: jd.sample(conjugate[0], start=fit), "must come from .* cover mu, nu"),
        (lambda: fit.covariance("robust"), "sandwich"),
        (lambda: jd.NUTS(1), "chains must"),
    ]:
        with pytest.raises(jd.Error, match=message):
            call()


def test_cmaes_does_not_call_a_flat_objective_converged():
    model = jd.parse(
        "$ModelSpec Y = max(a, 5) + M; $Parameters a = -20; $ShockDist M: NORMAL, MEAN=0, SIGMA=1;"
    )
    flat = jd.Likelihood(model, {"Y": [6.0, 7.0]}, jd.Perturbation())
    with pytest.warns(jd.ConvergenceWarning, match="same value wherever the search looked"):
        assert not jd.maximize(flat, jd.CMAES(step=0.01), parameters=["a"]).converged
