import numpy as np
import pytest
from marks import thoroughly
from targets import PROCESS, process_data

import jaxdsge as jd

VOLATILITY = """
$ModelSpec
  H_f = rho * H + Eh;
  Z_f = Ez;
  Y = exp(level + H) * Z + My;
$ShockDist
  Eh: NORMAL, MEAN=0, SIGMA=0.25; Ez: NORMAL, MEAN=0, SIGMA=1; My: NORMAL, MEAN=0, SIGMA=0.3;
$Parameters rho = 0.9; level = 0.5;
$Priors
  rho: BETA, MEAN=0.6, SIGMA=0.2; level: NORMAL, MEAN=0, SIGMA=1; Eh: GAMMA, MEAN=0.4, SIGMA=0.25;
"""


@pytest.fixture(scope="module")
def noisy():
    return jd.Likelihood(jd.parse(PROCESS), process_data(), filter=jd.BootstrapParticle(60))


@pytest.fixture(scope="module")
def exact(noisy):
    """The Kalman posterior's means, standard deviations and constant, on a grid."""
    rho, size = np.meshgrid(np.arange(0.005, 1, 0.01), np.arange(0.01, 3, 0.02))
    grid = {"rho": rho, "stderr e": size}
    kalman = jd.Likelihood(noisy.model, noisy.data, filter=jd.Kalman())
    density = np.exp(kalman.batch(grid) + np.asarray(noisy.model.log_prior(grid)))
    mean = np.array([np.average(own, weights=density) for own in (rho, size)])
    square = np.array([np.average(own**2, weights=density) for own in (rho, size)])
    return mean, np.sqrt(square - mean**2), np.log(density.sum() * 0.01 * 0.02)


@pytest.mark.parametrize(
    "sampler",
    [
        thoroughly(jd.RandomWalkMH()),
        jd.IndependenceMH(),
        thoroughly(jd.ParallelMH()),
        thoroughly(jd.PrefetchingMH(32, depth=2)),
        thoroughly(jd.SMC()),
    ],
    ids=lambda sampler: type(sampler).__name__,
)
@pytest.mark.thorough
def test_on_a_linear_model_it_gives_the_kalman_posterior(noisy, exact, sampler):
    draws = 2000 if isinstance(sampler, jd.RandomWalkMH) else 1000
    posterior, (mean, sd, evidence) = jd.sample(noisy, sampler, draws), exact
    summary = posterior.summary()
    errors = sd / np.sqrt(summary["ess"])
    assert (np.abs(summary["mean"] - mean) < 4 * errors).all()
    assert (np.abs(summary["sd"] - sd) < 4 * errors).all()
    assert posterior.marginal_likelihood() == pytest.approx(evidence, abs=0.1)
    assert posterior.approximation is None


@pytest.mark.filterwarnings("ignore::jaxdsge.ResultWarning")
def test_fixed_numbers_are_labelled_as_an_approximation(noisy):
    fixed = jd.BootstrapParticle(60, fixed_random_numbers=True)
    likelihood = jd.Likelihood(noisy.model, noisy.data, filter=fixed)
    posterior = jd.sample(likelihood, jd.RandomWalkMH(burn_in=40), draws=4, key=5)
    assert "random numbers are fixed" in posterior.approximation
    assert "APPROXIMATE" in repr(posterior)
    assert "APPROXIMATE" in posterior.plot().get_suptitle()
    best = likelihood(posterior.best, key=5) + noisy.model.log_prior(posterior.best)
    assert posterior.log_posterior.max() == pytest.approx(best)


@pytest.mark.filterwarnings("ignore:The filter collapsed")
@pytest.mark.thorough
def test_the_chosen_particles_give_the_noise_asked_for(noisy):
    assert noisy.monte_carlo_error(runs=200) > 0.7  # So the other tests do face noise.
    choice = jd.choose_particles(noisy, noise=0.4, runs=200)
    assert choice.likelihood.filter.particles == choice.particles > 60
    assert 0.25 < choice.likelihood.monte_carlo_error(runs=200, key=1) < 0.5
    with pytest.warns(jd.ResultWarning, match="Even 60 particles"):
        jd.choose_particles(noisy, noise=0.01, runs=200, most=60)
    with pytest.raises(jd.Error, match="with particles"):
        jd.choose_particles(jd.Likelihood(noisy.model, noisy.data))


@pytest.mark.thorough
def test_too_much_noise_draws_a_warning(noisy):
    far = {"x": noisy.data["x"] * np.resize([1, 1, -6], 30)}
    likelihood = jd.Likelihood(noisy.model, far, filter=noisy.filter)
    with pytest.warns(jd.ResultWarning) as caught:
        jd.sample(likelihood, jd.RandomWalkMH(burn_in=40), draws=4)
    assert any("jd.choose_particles" in str(warning.message) for warning in caught)


@pytest.mark.thorough
def test_it_recovers_a_stochastic_volatility_process():
    generator, h, y = np.random.default_rng(0), 0.0, []
    for _ in range(250):
        h = 0.9 * h + 0.25 * generator.standard_normal()
        y.append(np.exp(0.5 + h) * generator.standard_normal() + 0.3 * generator.standard_normal())
    likelihood = jd.Likelihood(jd.parse(VOLATILITY), {"Y": y})
    summary = jd.sample(likelihood).summary()
    truth = likelihood.model.params
    for name, row in summary.iterrows():
        assert abs(row["mean"] - truth[name]) < 2.5 * row["sd"]
        assert row["sd"] < 0.5 * likelihood.model.priors[name].sd
