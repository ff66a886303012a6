"""The growth model's whole estimation, from prior draws and with default settings."""

import numpy as np
import pytest

import jaxdsge as jd

pytestmark = pytest.mark.thorough

# Mean and standard deviation on growth_large.csv, from long runs of a separate program.
REFERENCE = {
    "alpha": (0.4357, 0.0236),
    "beta": (0.98328, 0.00538),
    "delta": (0.02953, 0.00669),
    "rho": (0.9189, 0.0217),
    "theta": (0.37062, 0.00971),
    "tau": (59.1, 21.3),
    "stderr Ea": (0.03844, 0.00273),
    "stderr My": (0.01837, 0.00171),
    "stderr Mi": (0.00299, 0.00210),
    "stderr Ml": (0.003403, 0.000247),
}


@pytest.mark.parametrize(
    ("sampler", "draws", "key"),
    [
        (None, None, 0),
        (None, None, 1),
        (None, None, 2),
        pytest.param(jd.NUTS(2, burn_in=200), 500, 0, id="NUTS"),
    ],
)
@pytest.mark.filterwarnings("default:.*trajectories diverged")
def test_reference_posterior(growth, large, sampler, draws, key):
    likelihood = jd.Likelihood(growth, large, init="steady_state")
    summary = jd.sample(likelihood, sampler, draws, key).summary()
    mean, sd = np.array([REFERENCE[name] for name in summary.index]).T
    assert (np.abs(summary["mean"] - mean) < 0.3 * sd).all()
    monte_carlo_error = 1 / np.sqrt(2 * summary["ess"].min())  # of a standard deviation
    np.testing.assert_allclose(summary["sd"], sd, rtol=max(0.1, 3 * monte_carlo_error))
    assert (summary["r_hat"] < 1.05).all()


@pytest.mark.parametrize("key", [0, 1, 2])
def test_small_errors_prefer_the_nonlinear_solution(growth, small, key):
    posteriors = {
        label: jd.sample(jd.Likelihood(growth, small, solver, init="steady_state"), key=key)
        for label, solver in {"global": jd.Smolyak(), "linear": jd.Perturbation()}.items()
    }
    assert all(posterior.converged for posterior in posteriors.values())
    assert jd.compare(posteriors).loc["linear", "log Bayes factor"] < -100
