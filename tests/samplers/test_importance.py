"""The start of a costly run: widening an approximation, and adaptive importance sampling."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from targets import known, standard_normal

import jaxdsge as jd
from jaxdsge.backend.keys import split
from jaxdsge.numerics.probability.gaussian import Gaussian
from jaxdsge.posterior.storage import records
from jaxdsge.samplers.loop import Loop, Progress
from jaxdsge.samplers.population import importance
from jaxdsge.samplers.proposals.laplace import Laplace, widened
from jaxdsge.samplers.proposals.mixture import Mixture
from jaxdsge.samplers.proposals.transport_map import TransportMap

(KEY,) = split(0, 1)


@pytest.mark.parametrize("stalls", [False, True])
def test_burn_in_reaches_a_noisy_density_far_from_its_origin(monkeypatch, stalls):
    if stalls:
        monkeypatch.setattr(importance, "_MOST_ROUNDS", 1)
    origin = Mixture.of([TransportMap.scaling(np.array([3.0, -2, 0]), np.array([1, 0.6, 2]))])
    sampler, density = jd.MixtureMH(4, tries=4), known(standard_normal, 3, noise=0.5).density
    loop, phases = Loop(Progress(sampler, sampler.from_mixture(origin), KEY, 0, 0), 400), set()
    while not loop.finished:
        phases.add((state := loop.progress.state).phase.partition(",")[0])
        if state.burning:  # Each of its steps can be saved.
            saved = records.restored(type(state), records.plain(state))
            loop.progress = loop.progress._replace(state=saved)
        loop.advance(loop.progress, density)
    assert phases == {"importance sampling", "sampling", *["tempering"] * stalls}
    points = np.concatenate(loop.read()[1].points)
    assert_allclose([points.mean(0), points.std(0)], [[0] * 3, [1] * 3], atol=0.12)


def test_an_approximation_at_a_kink_is_widened_across_the_kink_alone():
    across, along = np.array([[1, 1], [1, -1]]) / np.sqrt(2)

    def kinked(x):  # Across the kink it is a Laplace distribution with a variance of 1.
        return -np.sqrt(2) * jnp.abs(x @ across) - (x @ along) ** 2 / 2

    narrow = Gaussian(np.zeros(2), 1e-3 * np.outer(across, across) + np.outer(along, along))
    covariance = widened(KEY, known(kinked, 2).density, Laplace(narrow, 0.0)).normal.covariance
    assert 0.2 < across @ covariance @ across < 2
    assert_allclose(along @ covariance @ along, 1, atol=0.2)
