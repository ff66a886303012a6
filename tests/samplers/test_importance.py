"""The start of a costly run: widening an approximation, and adaptive importance sampling."""

import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose
from targets import known, standard_normal

from jaxdsge.backend.keys import split
from jaxdsge.numerics.probability.gaussian import Gaussian
from jaxdsge.samplers.population.importance import fitted_by_importance
from jaxdsge.samplers.proposals.laplace import Laplace, widened
from jaxdsge.samplers.proposals.mixture import Mixture
from jaxdsge.samplers.proposals.transport_map import TransportMap

(KEY,) = split(0, 1)


def test_importance_sampling_reaches_a_noisy_density_far_from_its_origin():
    origin = Mixture.of([TransportMap.scaling(np.array([3.0, -2, 0]), np.array([1, 0.6, 2]))])
    mixture, sample = fitted_by_importance(
        KEY, origin, known(standard_normal, 3, noise=0.5).density
    )
    assert_allclose([sample.points.mean(0), sample.points.std(0)], [[0] * 3, [1] * 3], atol=0.2)
    assert abs(mixture.maps.log_jacobian[0]) < 0.3


def test_an_approximation_at_a_kink_is_widened_across_the_kink_alone():
    across, along = np.array([[1, 1], [1, -1]]) / np.sqrt(2)

    def kinked(x):  # Across the kink it is a Laplace distribution with a variance of 1.
        return -np.sqrt(2) * jnp.abs(x @ across) - (x @ along) ** 2 / 2

    narrow = Gaussian(np.zeros(2), 1e-3 * np.outer(across, across) + np.outer(along, along))
    covariance = widened(KEY, known(kinked, 2).density, Laplace(narrow, 0.0)).normal.covariance
    assert 0.2 < across @ covariance @ across < 2
    assert_allclose(along @ covariance @ along, 1, atol=0.2)
