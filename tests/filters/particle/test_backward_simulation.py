"""Backward simulation against the smoother on a grid, and against the Kalman smoother."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from spaces import linear_data, linear_space, volatility_answers, volatility_space

import jaxdsge as jd


def test_it_is_the_grid_smoother_of_a_volatility_model():
    data, grid, _, _, exact = volatility_answers()
    filter = jd.BootstrapParticle(1_000)
    likelihood = jd.Likelihood(volatility_space, data, filter=filter, params={"rho": 0.9})
    smoothed, mean = likelihood.smoothed(method="backward", paths=500), exact @ grid
    # The posterior's s.d. is about 0.6, and some 200 of the paths are distinct.
    assert_allclose(smoothed["h"], mean, atol=0.17)
    assert_allclose(smoothed.sd["h"], np.sqrt(exact @ grid**2 - mean**2), rtol=0.2)
    assert_allclose(smoothed["e1"][1:], smoothed["h"][1:] - 0.9 * smoothed["h"][:-1], atol=1e-12)


@pytest.mark.thorough
def test_it_is_the_kalman_smoother_with_correlated_shocks():
    space = jd.StateSpace(
        lambda s, e: np.array([[0.7, 0.3], [0.0, 0.9]]) @ s + np.array([[1, 0.5], [0, 1]]) @ e,
        lambda s: s,
        shock_covariance=[[0.5, 0.2], [0.2, 0.3]],
        noise_covariance=1.0,
        initial=([2.0, 0.0], 1.0),
    )
    exact = jd.Likelihood(space, linear_data(8))
    particles = exact.with_methods(filter=jd.BootstrapParticle(3_000))
    ours, theirs = particles.smoothed(method="backward"), exact.smoothed()
    assert_allclose(ours.to_frame(), theirs.to_frame(), atol=0.12)
    assert_allclose(ours.sd.to_frame(), theirs.sd.to_frame(), rtol=0.15)


@pytest.mark.thorough
def test_a_transition_without_a_density_is_refused():
    filter = jd.BootstrapParticle(50)
    likelihood = jd.Likelihood(linear_space(), linear_data(5), filter=filter)
    with pytest.raises(jd.Error, match="needs the density of the transition"):
        likelihood.smoothed(method="backward")
    with pytest.raises(jd.Error, match="lag goes without it"):
        likelihood.smoothed(method="backward", lag=2)
    with pytest.raises(jd.Error, match="needs a particle filter"):
        likelihood.with_methods(filter=jd.Kalman()).smoothed(method="backward")
    options = {"shock_covariance": [1.0, 0.0], "noise_covariance": 4.0, "initial": ([0, 0], 1.0)}
    space = jd.StateSpace(lambda s, e: s / 2 + e, lambda s: s, **options)
    with pytest.raises(jd.Error, match="needs the density of the transition"):
        jd.Likelihood(space, linear_data(5), filter=filter).smoothed(method="backward", paths=5)
