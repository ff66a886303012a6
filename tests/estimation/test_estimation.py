"""The growth model's whole estimation, from prior draws and with the default sampler."""

import numpy as np
import pytest
from models import without_section
from scipy import special

import jaxdsge as jd
from jaxdsge import examples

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
AS_IN_THE_REFERENCE = jd.Smolyak(3), jd.SmolyakKalman(), "steady_state"


def test_reference_posterior(growth, large):
    likelihood = jd.Likelihood(growth, large, *AS_IN_THE_REFERENCE)
    summary = jd.sample(likelihood, check=False).summary()
    mean, sd = np.array([REFERENCE[name] for name in summary.index]).T
    assert (np.abs(summary["mean"] - mean) < 0.3 * sd).all()
    monte_carlo_error = 1 / np.sqrt(2 * summary["ess"].min())  # of a standard deviation
    np.testing.assert_allclose(summary["sd"], sd, rtol=max(0.1, 3 * monte_carlo_error))
    assert (summary["r_hat"] < 1.05).all()


def test_nuts_on_a_global_solution_agrees_with_quadrature(large):
    """In two parameters. Along the ridge of all ten, NUTS needs thousands of draws."""
    text = without_section(examples.MODELS["growth"].read_text(), "Priors")
    priors = "$Priors alpha: UNIFORM, LBOUND=0, UBOUND=1; beta: UNIFORM, LBOUND=0.75, UBOUND=1;"
    means = {name: mean for name, (mean, _) in REFERENCE.items()}
    likelihood = jd.Likelihood(jd.parse(text + priors), large, *AS_IN_THE_REFERENCE, params=means)
    summary = jd.sample(likelihood, jd.NUTS(2, burn_in=150), 600, check=False).summary()
    axes = summary["mean"].to_numpy() + np.outer(np.linspace(-6, 6, 121), summary["sd"])
    grid = dict(zip(summary.index, np.meshgrid(*axes.T), strict=True))
    weights = special.softmax(likelihood.batch(grid))
    for name, values in grid.items():
        mean = np.sum(weights * values)
        sd = np.sqrt(np.sum(weights * (values - mean) ** 2))
        assert summary["mean"][name] == pytest.approx(mean, abs=0.2 * sd)
        assert summary["sd"][name] == pytest.approx(sd, rel=0.15)


def test_small_errors_prefer_the_nonlinear_solution(growth, small):
    methods = {"global": AS_IN_THE_REFERENCE, "linear": (jd.Perturbation(), None, "steady_state")}
    posteriors = {
        label: jd.sample(jd.Likelihood(growth, small, *own), check=False)
        for label, own in methods.items()
    }
    assert all(posterior.converged for posterior in posteriors.values())
    assert jd.compare(posteriors).loc["linear", "log Bayes factor"] < -100
