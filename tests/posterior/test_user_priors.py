"""Priors written in Python, on a state space whose posterior and evidence have closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from marks import thoroughly
from numpy.testing import assert_allclose
from scipy import stats

import jaxdsge as jd
from jaxdsge.model import user_priors

# y_t = a + b t + e_t, with standard normal e_t: a regression.
DATA = np.array([0.9, 0.2, 1.7, 1.1, 2.4, 1.6])
DESIGN = np.column_stack([np.ones(6), np.arange(1, 7)])
PRIORS = {"a": jd.Prior("normal", mean=0, sd=1), "b": jd.Prior("normal", mean=0, sd=1)}
CORRELATED = np.array([[0.5, 0.3], [0.3, 0.4]])


def regression(params):
    return jd.StateSpace(
        lambda s, e: jnp.array([s[0] + 1, e[0]]),
        lambda s: params["a"] + params["b"] * s[0] + s[1],
        shock_covariance=1.0,
        initial=(np.zeros(2), 0.0),
    )


def correlated(a, b):
    return jax.scipy.stats.multivariate_normal.logpdf(jnp.array([a, b]), np.zeros(2), CORRELATED)


def exact(prior_covariance):
    """The posterior's mean and covariance, and the log marginal likelihood."""
    covariance = np.linalg.inv(np.linalg.inv(prior_covariance) + DESIGN.T @ DESIGN)
    marginal = stats.multivariate_normal(cov=DESIGN @ prior_covariance @ DESIGN.T + np.eye(6))
    return covariance @ DESIGN.T @ DATA, covariance, marginal.logpdf(DATA)


def assert_posterior(posterior, mean, sd, evidence):
    summary = posterior.summary()
    assert (np.abs(summary["mean"] - mean) < 4 * sd / np.sqrt(summary["ess"])).all()
    assert_allclose(summary["sd"], sd, rtol=0.1)
    assert float(posterior.marginal_likelihood()) == pytest.approx(evidence, abs=0.15)


@pytest.fixture(scope="module")
def joint():
    prior = jd.JointPrior(log_density=correlated)
    return jd.Likelihood(regression, DATA, priors=PRIORS | {("a", "b"): prior})


@pytest.mark.parametrize(
    "sampler",
    [
        jd.MixtureMH(),
        jd.SMC(),
        *map(thoroughly, [jd.ParallelMH(), jd.RandomWalkMH(), jd.IndependenceMH()]),
        *map(thoroughly, [jd.PrefetchingMH(), jd.NUTS()]),
    ],
    ids=lambda sampler: type(sampler).__name__,
)
def test_every_sampler_finds_the_posterior_under_a_joint_density(joint, sampler):
    mean, covariance, evidence = exact(CORRELATED)
    draws = {jd.MixtureMH: None, jd.PrefetchingMH: 4_000}.get(type(sampler), 1_000)
    assert_posterior(jd.sample(joint, sampler, draws), mean, np.sqrt(np.diag(covariance)), evidence)


def test_the_mode_and_laplace_s_approximation_are_exact(joint):
    mode, (mean, _, evidence) = jd.find_mode(joint), exact(CORRELATED)
    assert_allclose(list(mode.params.values()), mean, atol=1e-4)
    assert mode.laplace == pytest.approx(evidence, abs=1e-4)


def test_a_saved_run_opens_compares_and_resumes(tmp_path):
    likelihood, path = jd.Likelihood(regression, DATA, priors=PRIORS), tmp_path / "run"
    mean, covariance, evidence = exact(np.eye(2))
    posterior = jd.sample(likelihood, jd.ParallelMH(), 1_000, checkpoint=path)
    loaded = jd.load_results(path)
    assert_posterior(loaded, mean, np.sqrt(np.diag(covariance)), evidence)
    assert "prior" in loaded.plot().axes[0].get_legend_handles_labels()[1]
    assert_allclose(jd.compare({"one": posterior, "two": path})["probability"], 0.5)
    with pytest.raises(jd.Error, match="state space is a Python function"):
        jd.resume(path, 1_100)
    assert jd.resume(path, 1_100, likelihood=likelihood).draws["a"].shape == (32, 1_100)
    with pytest.raises(jd.Error, match="StateSpace does not have"):
        posterior.moments()


@pytest.mark.thorough
def test_a_restriction_cuts_the_posterior_off():
    priors = PRIORS | {("a", "b"): jd.JointPrior(restriction=lambda a, b: a < b)}
    likelihood, (mean, covariance, evidence) = (
        jd.Likelihood(regression, DATA, priors=priors),
        exact(np.eye(2)),
    )
    draws = np.random.default_rng(0).multivariate_normal(mean, covariance, 400_000)
    kept = draws[draws[:, 0] < draws[:, 1]]
    for sampler in (jd.ParallelMH(), jd.SMC()):
        posterior = jd.sample(likelihood, sampler, 1_000)
        assert (posterior.draws["a"] < posterior.draws["b"]).all()
        assert_posterior(
            posterior, kept.mean(axis=0), kept.std(axis=0), evidence + np.log(len(kept) / 400_000)
        )


@pytest.mark.thorough
def test_a_model_s_priors_are_replaced_and_saved(tmp_path):
    text = """var y; varexo e; parameters rho; rho = 0.5;
        model; y = rho*y(-1) + e; end; shocks; var e; stderr 1; end; varobs y;
        estimated_params; rho, uniform_pdf, , , -1, 1; end;"""
    priors = {"rho": jd.Prior("beta", mean=0.8, sd=0.1)}
    likelihood = jd.Likelihood(jd.parse(text), {"y": DATA}, priors=priors)
    jd.sample(likelihood, jd.ParallelMH(), 1_000).save(tmp_path / "run")
    for model in (likelihood.model, jd.load_results(tmp_path / "run").likelihood.model):
        assert model.log_prior({"rho": 0.7}) == pytest.approx(stats.beta.logpdf(0.7, 12, 3))


def test_draws_from_a_joint_prior(joint):
    model, generator = joint.model, np.random.default_rng(0)
    draws = user_priors.draw(model.priors, model.joint_priors, generator, 2_000)
    assert_allclose(np.cov(draws.T), CORRELATED, atol=0.05)
    expected = stats.multivariate_normal(cov=CORRELATED).logpdf(draws)
    assert_allclose(model.log_prior({"a": draws[:, 0], "b": draws[:, 1]}), expected)


@pytest.mark.parametrize(
    ("prior", "peer"),
    [
        (jd.Prior("gamma", mean=2, sd=1), stats.gamma(4, scale=0.5)),
        (jd.Prior("inv_gamma2", mean=1, sd=1), stats.invgamma(3, scale=2)),
        (jd.Prior("uniform", lower=0, upper=4), stats.uniform(0, 4)),
        (jd.Prior("uniform", mean=1, sd=3**-0.5), stats.uniform(0, 2)),
    ],
)
def test_densities(prior, peer):
    values = np.array([-1, 0.5, 1.5, 3])
    assert_allclose(prior.distribution().log_density(values), peer.logpdf(values))


def with_joint(names, **functions):
    return jd.Likelihood(regression, DATA, priors=PRIORS | {names: jd.JointPrior(**functions)})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jd.Prior("betta", mean=0.5, sd=0.1), "Did you mean 'beta'"),
        (lambda: jd.Prior("beta", mean=0.5, sd=0.6), "standard deviation below 0.5"),
        (lambda: jd.Prior("normal", mean=0), "mean and sd are both needed"),
        (lambda: jd.Prior("gamma", mean=1, sd=1, upper=0), "leave no value"),
        (lambda: jd.Prior("uniform", lower=0), "must be finite"),
        (lambda: jd.Likelihood(regression, DATA, priors={"a": stats.norm()}), "takes a jd.Prior"),
        (lambda: with_joint(("a", "c"), restriction=jnp.less), "no parameter 'c'"),
        (lambda: with_joint(("a", "b"), restriction=jnp.subtract), "must return True or False"),
        (lambda: with_joint(("a", "b"), restriction=lambda a, b: 0 < a < b), "jax.numpy"),
    ],
)
def test_bad_priors_are_refused(make, message):
    with pytest.raises(jd.ModelError, match=message):
        make()
