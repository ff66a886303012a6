"""Every sampler on a skewed, heavy-tailed, correlated target that can be drawn from directly."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from marks import thoroughly
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from targets import (
    PROCESS,
    REGRESSION,
    draws_of,
    finished_loop,
    known,
    likelihood,
    process_data,
    standard_normal,
)

import jaxdsge as jd
from jaxdsge.numerics.probability.gaussian import Gaussian
from jaxdsge.optimize.log_density import LogDensity
from jaxdsge.posterior.evidence.geweke import geweke
from jaxdsge.posterior.evidence.marginal_likelihood import of_tempering


def skewed(x):
    """The log of a gamma; that plus a logistic; and a normal about a line in both."""
    first, second = x[..., 0], x[..., 1] - 2 * x[..., 0]
    third = x[..., 2] + first - 0.5 * x[..., 1]
    log_gamma = 2 * first - jnp.exp(jnp.minimum(first, 50))
    logistic = second - 2 * jnp.logaddexp(0, second)
    return log_gamma + logistic - 2 * third**2 - np.log(np.pi / 2) / 2


@pytest.fixture(scope="module")
def exact():
    generator, count = np.random.default_rng(0), 1_000_000
    first = np.log(generator.gamma(2, size=count))
    second = 2 * first + generator.logistic(size=count)
    return np.column_stack([first, second, generator.normal(0.5 * second - first, 0.5)])


# It is somewhat off, as a mode and a Hessian are.
GUESS = Gaussian(np.array([0.7, 1.4, 0]), np.array([[0.5, 1, 0], [1, 4, 1], [0, 1, 0.75]]))


def guided(log_density, dimension, noise=0.0):
    return known(log_density, dimension, noise, GUESS)


@pytest.fixture
def batches(monkeypatch):
    """The size of each batch that a density is asked for."""
    sizes, batch = [], LogDensity.batch

    def counted(self, points, keys=None):
        sizes.append(len(points))
        return batch(self, points, keys)

    monkeypatch.setattr(LogDensity, "batch", counted)
    return sizes


def assert_recovers(points, exact):
    """Each statistic's Monte Carlo error comes from 32 separate stretches of the draws."""
    low, high = np.quantile(exact, [0.01, 0.99], axis=0)
    mean, sd = exact.mean(axis=0), exact.std(axis=0)

    def statistics(x):
        z = (x - mean) / sd
        return np.concatenate([z, z**2, z * np.roll(z, 1, axis=-1), x < low, x > high], axis=-1)

    stretches = statistics(points.reshape(32, -1, 3)).mean(axis=1)
    errors = stretches.std(axis=0, ddof=1) / np.sqrt(32)
    assert (np.abs(stretches.mean(axis=0) - statistics(exact).mean(axis=0)) < 4 * errors).all()
    assert (errors < np.repeat([0.03, 0.06, 0.06, 0.003, 0.003], 3)).all()


@pytest.mark.parametrize(
    ("sampler", "kind", "draws"),
    [
        (jd.ParallelMH(), known, 2000),
        (jd.MixtureMH(32), known, 1500),
        thoroughly(jd.MixtureMH(32, gradients=True), guided, 700),
        (jd.RandomWalkMH(), known, 2000),
        (jd.RandomWalkMH(), guided, 2000),
        thoroughly(jd.RandomWalkMH(1), known, 32_000),
        (jd.IndependenceMH(), known, 1000),
        (jd.IndependenceMH(scale=1.3), guided, 1000),
        (jd.PrefetchingMH(), known, 8000),
        (jd.NUTS(burn_in=200), guided, 2400),
        (jd.SMC(), known, 4000),
        (jd.SMC(origin="modes"), known, 4000),
    ],
    ids=lambda own: getattr(own, "__name__", str(own).split("(")[0]),
)
def test_mean_variance_and_tails(sampler, kind, draws, exact):
    kept = draws_of(sampler, kind(skewed, 3), draws)
    assert kept.points.shape == (sampler.chains, draws, 3)
    assert_recovers(kept.points, exact)
    assert_allclose(kept.log_density, skewed(kept.points), atol=1e-9)
    evidence = geweke(0, kept, kind(skewed, 3).density)
    assert evidence == pytest.approx(0, abs=0.06)


@pytest.mark.parametrize(
    "sampler",
    [jd.ParallelMH(), jd.RandomWalkMH(), jd.IndependenceMH(), jd.SMC()],
    ids=lambda own: type(own).__name__,
)
def test_an_unbiased_estimate_of_the_density_leaves_the_target_exact(sampler, exact):
    target = known(skewed, 3, noise=1.0)
    kept = draws_of(sampler, target, 4000)
    assert_recovers(kept.points, exact)
    assert geweke(0, kept, target.density) == pytest.approx(0, abs=0.1)


@pytest.mark.parametrize("sampler", [jd.ParallelMH(burn_in=400), jd.RandomWalkMH(burn_in=600)])
def test_tuning_does_not_shrink_the_steps_to_chase_noise(sampler):
    state = finished_loop(sampler, known(skewed, 3, noise=1.8), 4).progress.state
    assert (state.scale if hasattr(state, "scale") else state.tuning.gamma) > 0.5


@pytest.mark.parametrize(("kind", "noise"), [(known, 0), (guided, 0), (guided, 1)])
@pytest.mark.parametrize(("path", "depth"), [("tree", 1), ("tree", 4), ("rejections", 6)])
def test_prefetching_gives_the_serial_chain_in_fewer_batches(path, depth, kind, noise, batches):
    target = kind(skewed, 3, noise)
    serial, one = draws_of(jd.RandomWalkMH(2, burn_in=130), target, 1001), len(batches)
    ahead = draws_of(jd.PrefetchingMH(2, burn_in=130, path=path, depth=depth), target, 1001)
    assert_array_equal(ahead.points, serial.points)
    assert_array_equal(ahead.accepted, serial.accepted)
    assert_allclose(ahead.log_density, serial.log_density, atol=1e-12)  # A batch's size rounds it.
    assert 0.05 < serial.accepted.mean() < 0.6
    assert len(batches) - one < one - 500 * (depth > 1) + 1


def _ridge(x):
    return -(x[..., 0] ** 2) / 2 - (x[..., 1] - x[..., 0] ** 2) ** 2 / 0.005


def test_nuts_follows_a_curved_ridge_in_few_steps():
    target = known(_ridge, 2, normal=Gaussian(np.zeros(2), np.diag([1.0, 0.0025])))
    kept = draws_of(jd.NUTS(burn_in=300, max_depth=6), target, 1000)
    assert_allclose(kept.log_density, _ridge(kept.points), atol=1e-8)
    assert not kept.cut_off.any()
    assert_allclose(kept.points.mean(axis=(0, 1)), [0, 1], atol=0.12)  # a normal, and its square
    assert_allclose(kept.points.var(axis=(0, 1)), [1, 2], rtol=0.25)


def test_smc_runs_whatever_the_default_kind_of_key():
    usual = draws_of(jd.SMC(2), known(skewed, 3), 200)
    with jax.default_prng_impl("rbg"):
        assert_array_equal(draws_of(jd.SMC(2), known(skewed, 3), 200).points, usual.points)


def test_a_random_walk_takes_its_proposal_from_the_fit():
    flat = guided(lambda x: 0.0, 3)
    steps = np.diff(draws_of(jd.RandomWalkMH(scale=0.5), flat, 1000).points, axis=1)
    assert_allclose(np.cov(steps.reshape(-1, 3).T), 0.25 * GUESS.covariance, atol=0.02)


def test_independent_proposals_are_evaluated_in_batches(batches):
    target = guided(skewed, 3)
    draws_of(jd.IndependenceMH(2, burn_in=0), target, 1280)
    assert len(batches) == 1 + 10


@pytest.mark.parametrize("origin", ["prior", "modes"])
def test_smc_weighs_two_modes_and_counts_prior_mass_without_a_solution(origin):
    def mixture(x):
        near, far = (-jnp.sum((x - centre) ** 2) / 0.08 for centre in (2, 6))
        density = jnp.logaddexp(np.log(0.7) + near, np.log(0.3) + far) - np.log(2 * np.pi * 0.04)
        return jnp.where((x > 0).all(), density, -np.inf)

    progress, kept = finished_loop(jd.SMC(origin=origin), known(mixture, 2), 2000).read()
    assert np.mean(kept.points[..., 0] > 4) == pytest.approx(0.3, abs=0.04)
    evidence = of_tempering(progress.state.log_evidence)
    assert evidence == pytest.approx(0, abs=0.1)  # Rescaling the prior would give log 4.
    assert evidence.standard_error < 0.1


@pytest.mark.thorough
def test_smc_counts_the_prior_mass_beyond_every_bound():
    prior = "rho, 0.6, 0.45, 0.95, normal_pdf, 0.6, 0.3, 0.4, 0.8; end;"
    with pytest.warns(jd.ResultWarning, match="third and fourth parameters"):
        own = likelihood(PROCESS.split("rho, beta_pdf")[0] + prior, process_data())
    grid = {"rho": np.arange(0.4505, 0.8, 0.001)}
    exact = np.log(0.001 * np.exp(own.batch(grid) + stats.norm.logpdf(grid["rho"], 0.6, 0.3)).sum())
    assert jd.sample(own, jd.SMC()).marginal_likelihood() == pytest.approx(exact, abs=0.05)


@pytest.mark.parametrize("burn_in", [150, 220, 300, 400, 480])
def test_a_fixed_burn_in_never_leaves_the_target_heated(burn_in):
    target = known(standard_normal, 2)
    kept = draws_of(jd.ParallelMH(burn_in=burn_in), target, 150)
    assert kept.points.var() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("kind", "option"),
    [
        (jd.RandomWalkMH, {"chains": 0}),
        (jd.RandomWalkMH, {"scale": 0}),
        (jd.RandomWalkMH, {"adapt": "yes"}),
        (jd.IndependenceMH, {"degrees_of_freedom": 0.5}),
        (jd.PrefetchingMH, {"depth": 13}),
        (jd.PrefetchingMH, {"path": "trees"}),
        (jd.SMC, {"target_ess": 1}),
        (jd.SMC, {"chains": 1}),
        (jd.SMC, {"origin": "mode"}),
    ],
)
def test_bad_options(kind, option):
    with pytest.raises(jd.Error, match=next(iter(option))):
        kind(**option)


def test_a_start_is_used_or_refused():
    own = likelihood(REGRESSION)
    mode = jd.find_mode(own)
    posterior = jd.sample(own, jd.RandomWalkMH(), start=mode)
    assert posterior.burn_in == 500
    assert posterior.marginal_likelihood() == pytest.approx(mode.laplace, abs=0.03)
    with pytest.raises(jd.Error, match="adapt=False"):
        jd.sample(own, jd.RandomWalkMH(adapt=False))
    with pytest.raises(jd.Error, match="takes no start"):
        jd.sample(own, jd.SMC(), start=mode)
    with pytest.raises(jd.Error, match="no estimate by 'smc'"):
        posterior.marginal_likelihood("smc")
