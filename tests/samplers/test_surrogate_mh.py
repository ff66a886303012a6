"""The surrogate sampler on targets whose answers are known in closed form."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from targets import known, standard_normal

from jaxdsge.backend.keys import split
from jaxdsge.numerics.kernel_regression import fit_kernel_regression
from jaxdsge.numerics.probability.gaussian import Gaussian
from jaxdsge.samplers.loop import Loop, Progress
from jaxdsge.samplers.population.burn_in import Population
from jaxdsge.samplers.population.surrogate_mh import SurrogateMH
from jaxdsge.samplers.proposals import surrogate as surrogates
from jaxdsge.samplers.proposals.mixture import Mixture
from jaxdsge.samplers.proposals.surrogate import Surrogate
from jaxdsge.samplers.proposals.transport_map import TransportMap

CENTRES = np.array([[3.0, 0, 0], [-3.0, 1, 0]])
MIXTURE = Mixture.of([TransportMap.of(Gaussian(c, np.eye(3))) for c in CENTRES], np.ones(2))
POINTS = CENTRES.repeat(100, axis=0) + np.random.default_rng(0).standard_normal((200, 3))


def two_modes(x):
    parts = (np.log(w) + standard_normal(x - c) for w, c in zip((0.3, 0.7), CENTRES, strict=True))
    return jnp.logaddexp(*parts)


def one_mode(x):
    """It has no mode where most of the mass is, and is 18 too low there."""
    return standard_normal(x - CENTRES[0])


def rough(x):
    return two_modes(x) + 8 * jnp.sin(40 * x[1])


def with_approximations(*functions):
    criteria = [known(function, 3).density.criterion for function in functions]
    return replace(known(two_modes, 3, noise=0.5).density, cheaper_criteria=lambda: criteria)


def started(density):
    sampler = SurrogateMH(32, gradients=False, tries=2)
    sample = Population(POINTS, density.batch(POINTS, split(1, 1)[0]).value)
    return sampler, sampler.started_from(split(2, 1)[0], MIXTURE, density, sample)


def assert_follows_the_target(sampler, state, density, draws):
    loop = Loop(Progress(sampler, state, split(3, 1)[0], 0, 0), draws)
    while not loop.finished:
        loop.advance(loop.progress, density)
    kept = loop.read()[1]
    points = np.concatenate(kept.points)
    assert np.mean(points[:, 0] < 0) == pytest.approx(0.7, abs=0.03)
    for centre in CENTRES:
        inside = points[points[:, 0] * centre[0] > 0]
        assert_allclose([inside.mean(axis=0), inside.std(axis=0)], [centre, np.ones(3)], atol=0.1)
    return kept


def test_a_mode_that_the_approximation_lacks_gets_its_weight_under_a_noisy_density():
    density = with_approximations(one_mode)
    sampler, state = started(density)
    assert state.surrogate is not None
    assert assert_follows_the_target(sampler, state, density, 250).accepted.mean() > 0.5


def test_the_draws_follow_the_target_however_wrong_the_surrogate_is():
    density = with_approximations(two_modes)
    sampler, state = started(density)
    wrong = fit_kernel_regression(POINTS, 0.25 * POINTS[:, 0] + 0.5 * POINTS[:, 2], np.ones(200))
    surrogate = replace(state.surrogate, regression=wrong)
    state = replace(state, surrogate=surrogate, burning=False, warm_up=None)
    assert assert_follows_the_target(sampler, state, density, 500).accepted.mean() < 0.65


def test_an_approximation_that_no_regression_can_mend_is_passed_over():
    density = with_approximations(rough, one_mode)
    values = density.batch(POINTS, split(1, 1)[0]).value
    assert Surrogate.cheapest(density, POINTS, values).approximation == 1
    _, state = started(with_approximations(rough))
    assert state.surrogate is None and state.phase == "tempering"


def test_a_full_surrogate_still_learns_where_it_is_wrong(monkeypatch):
    monkeypatch.setattr(surrogates, "_MOST_POINTS", len(POINTS))
    density = with_approximations(one_mode)
    exact = known(two_modes, 3).density
    surrogate = Surrogate.cheapest(density, POINTS, exact.batch(POINTS).value)
    far = np.random.default_rng(2).normal([-9, 1, 0], 0.5, (150, 3))

    def errors(points):
        return exact.batch(points).value - surrogate.density(density).batch(points).value

    assert np.abs(errors(far[120:])).mean() > 3
    for points in (POINTS, far[:120]):
        surrogate = surrogate.with_measured(points, exact.batch(points).value, errors(points))
    surrogate = surrogate.refitted()
    assert len(surrogate.gaps) == len(POINTS) and np.abs(errors(far[120:])).mean() < 1


def test_the_regression_finds_the_few_directions_that_matter():
    generator = np.random.default_rng(1)
    points, axes = generator.normal(5, 3, (900, 30)), stats.ortho_group.rvs(30, random_state=0)[:2]
    first, second = axes @ (points - 5).T / 3
    values = 3 * first + first * second
    fitted = fit_kernel_regression(points[:600], values[:600], np.ones(600))
    error = np.std(fitted.values(points[600:]) - values[600:])
    assert error < 0.3 and fitted.error == pytest.approx(error, rel=0.5)  # A line leaves 1.
    steps = points[0] + 1e-4 * np.vstack([np.eye(30), -np.eye(30)])
    slopes = np.subtract(*fitted.values(steps).reshape(2, -1)) / 2e-4
    assert_allclose(fitted.gradients(points[:1])[0], slopes, atol=1e-6)
