"""The default sampler on targets whose answers are known in closed form."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from marks import thoroughly
from numpy.testing import assert_allclose
from scipy import special, stats
from targets import finished_loop, known

import jaxdsge as jd
from jaxdsge.backend.keys import as_generator, split
from jaxdsge.numerics.probability.gaussian import Gaussian
from jaxdsge.posterior.evidence.geweke import geweke
from jaxdsge.posterior.modes import Modes
from jaxdsge.samplers.diagnostics import mixing
from jaxdsge.samplers.loop import Loop
from jaxdsge.samplers.population.chains import labelled
from jaxdsge.samplers.population.moves import independent
from jaxdsge.samplers.proposals.laplace import find_modes
from jaxdsge.samplers.proposals.map_fitting import fit_transport_map
from jaxdsge.samplers.proposals.mixture import Mixture
from jaxdsge.samplers.proposals.transport_map import TransportMap, points_of


class TwoSkewedModes:
    """In each mode, a shifted, scaled and mixed vector of logs of gammas. It integrates to 1."""

    SHAPE, WEIGHTS = 4.0, np.array([0.7, 0.3])

    def __init__(self, dimension):
        generator = np.random.default_rng(3)
        factor = np.eye(dimension) + np.tril(generator.normal(0, 0.2, (dimension,) * 2), -1)
        self.centres = np.outer([4.0, -4.0], np.arange(dimension) < 2)
        self.factors = [factor, factor * np.where(np.arange(dimension) == 2, 0.5, 1.0)]
        target = known(self._log_density, dimension)
        self.density, self.starts = target.density, target.starts._replace(draw=self._draw_starts)
        self.log_density = target.log_density

    def __iter__(self):
        return iter((self.density, self.starts))

    def _draw_starts(self, key, count):
        spreads = np.where(self.centres[0], 4, 1)
        return as_generator(key).normal(0, spreads, (count, len(spreads)))

    def _log_density(self, point):
        parts = []
        for weight, centre, factor in zip(self.WEIGHTS, self.centres, self.factors, strict=True):
            inverse = np.linalg.inv(factor)
            y = inverse @ (point - centre) + np.log(self.SHAPE)
            terms = self.SHAPE * y - jnp.exp(jnp.minimum(y, 200)) - special.gammaln(self.SHAPE)
            parts.append(terms.sum() + np.log(weight * np.linalg.det(inverse)))
        return jnp.logaddexp(*parts)

    def exact(self, mode):
        """The mean and standard deviation."""
        factor, shift = self.factors[mode], special.digamma(self.SHAPE) - np.log(self.SHAPE)
        spread = np.sqrt(special.polygamma(1, self.SHAPE) * np.sum(factor**2, axis=1))
        return self.centres[mode] + shift * factor.sum(axis=1), spread


@pytest.mark.parametrize(
    ("dimension", "sampler", "draws"),
    [(4, jd.MixtureMH(32), 400), thoroughly(17, jd.MixtureMH(8, gradients=True, tries=4), 800)],
)
def test_two_modes_are_found_weighed_and_integrated(dimension, sampler, draws):
    target = TwoSkewedModes(dimension)
    progress, kept = finished_loop(sampler, target, draws).read()
    assert kept.points.shape == (sampler.chains, draws, dimension)
    assert_allclose(kept.log_density[0], target.log_density(kept.points[0]), atol=1e-8)
    modes = Modes.of(progress.state, kept.points)
    assert modes.number == 2
    assert np.mean(modes.labels == 1) == pytest.approx(0.3, abs=0.025)
    for mode in range(2):
        (mean, sd), inside = target.exact(mode), kept.points[modes.labels == mode]
        assert np.abs((inside.mean(axis=0) - mean) / sd).max() < 0.15
        assert_allclose(inside.std(axis=0), sd, rtol=0.1)
    evidence = geweke(0, kept, target.density, modes.labels)
    assert evidence == pytest.approx(0, abs=0.1)
    # So few that neither mode has twenty draws for each parameter in a half.
    few = slice(None, None, draws * sampler.chains // (50 * dimension))
    thinned = kept._replace(points=kept.points[:, few], log_density=kept.log_density[:, few])
    evidence = geweke(0, thinned, target.density, modes.labels[:, few])
    assert evidence == pytest.approx(0, abs=0.5)


@pytest.mark.parametrize("gradients", [False, True])
def test_the_search_gives_each_modes_laplace_approximation(gradients):
    target = TwoSkewedModes(4)
    modes = find_modes(0, *target, gradients)
    assert len(modes) == 2
    # Laplace's method turns each gamma function into Stirling's formula.
    stirling = np.log(2 * np.pi / 4) / 2 + 4 * np.log(4) - 4 - special.gammaln(4)
    for (normal, log_mass), weight, centre, factor in zip(
        modes, target.WEIGHTS, target.centres, target.factors, strict=True
    ):
        assert_allclose(normal.mean, centre, atol=0.02)
        assert_allclose(normal.covariance, factor @ factor.T / 4, atol=0.01)
        assert log_mass == pytest.approx(np.log(weight) + 4 * stirling, abs=0.02)


def test_independent_draws_alone_weigh_the_modes_whatever_the_mixture_says():
    target, keys = TwoSkewedModes(4), split(0, 21)
    normals = (
        Gaussian(c, f @ f.T / 3) for c, f in zip(target.centres, target.factors, strict=True)
    )
    mixture = Mixture.of(list(map(TransportMap.of, normals)), np.array([0.2, 0.8]))
    points = np.tile(target.centres[1], (4000, 1))
    chains = labelled(keys[0], mixture, points, target.log_density(points))
    for key in keys[1:]:
        chains, _ = independent(key, chains, mixture, replace(target.density, batch_size=32_000), 8)
    assert np.mean(chains.labels == 1) == pytest.approx(0.3, abs=0.025)
    first = np.asarray(chains.points)[chains.labels == 0]
    assert_allclose([first.mean(axis=0), first.std(axis=0)], target.exact(0), atol=0.04)


def test_tries_are_made_after_a_burn_in_that_ended_at_once():
    target = TwoSkewedModes(4)
    kept = finished_loop(jd.MixtureMH(32, gradients=True, tries=2, burn_in=0), target, 10).read()[1]
    assert_allclose(kept.log_density[0], target.log_density(kept.points[0]), atol=1e-8)
    assert kept.status.shape == (32, 10, 2)


def test_a_peak_at_the_edge_of_the_solvable_region():
    """A normal about (-1, 0), cut off below 0 by an edge that the sampler is not told of."""
    target = known(
        lambda x: jnp.where(x[0] > 0, norm.logpdf(x, np.array([-1, 0])).sum(), -np.inf), 2
    )
    progress, kept = finished_loop(jd.MixtureMH(32), target, 400).read()
    assert Modes.of(progress.state, kept.points).number == 1
    exact = stats.truncnorm(1, np.inf, loc=-1)
    assert_allclose(kept.points.mean(axis=(0, 1)), [exact.mean(), 0], atol=0.05)
    assert_allclose(kept.points.std(axis=(0, 1)), [exact.std(), 1], rtol=0.05)


def test_components_without_a_valley_between_them_are_one_mode():
    class Halves:
        def groups(self, points):
            return 1 * (points[:, 0] > 0.3)

    generator = np.random.default_rng(0)
    points = generator.standard_normal((8, 500, 3))
    assert Modes.of(Halves(), points).number == 1
    points[..., 0] += generator.choice([-2, 2], points.shape[:2])
    assert Modes.of(Halves(), points).number == 2


@pytest.mark.parametrize("dimension", [1, 5, 14])
def test_gradients_pass_through_a_curved_map(dimension):
    generator = np.random.default_rng(0)
    draws = generator.standard_normal((8, 400, dimension))
    draws[..., 0] += draws[..., -1] ** 2 * (dimension > 1)
    fitted = fit_transport_map(draws)
    fitted = fitted._replace(weights=fitted.weights + 0.003 * (fitted.weights != 0))
    standardised, gradients = 2 * generator.standard_normal((2, 6, dimension))
    differences = [
        np.sum(
            gradients * (points_of(fitted, standardised + h) - points_of(fitted, standardised - h)),
            1,
        )
        for h in 1e-6 * np.eye(dimension)
    ]
    found = jax.vmap(fitted.pull_back)(standardised, gradients)
    assert_allclose(found, np.transpose(differences) / 2e-6, rtol=1e-5, atol=1e-6)


@pytest.mark.thorough
def test_diagnostics_agree_with_blackjax():
    from blackjax import diagnostics

    generator = np.random.default_rng(0)
    draws = generator.standard_t(3, (4, 1001, 2))
    for t in range(1, 1001):
        draws[:, t] += [0.8, 0.3] * draws[:, t - 1]
    draws[0, :, 1] *= 1.5
    found = mixing(draws[:, 1:])
    assert_allclose(found.r_hat, diagnostics.rhat(draws[:, 1:]), rtol=1e-6)
    assert_allclose(found.ess, diagnostics.ess_bulk(draws[:, 1:]), rtol=0.02)
    assert_allclose(found.tail_ess, diagnostics.ess_tail(draws[:, 1:]), rtol=0.02)


@pytest.mark.parametrize("burn_in", [None, 100])
def test_slow_draws_are_spent_on_new_proposals_unless_burn_in_is_fixed(burn_in):
    target = known(lambda x: norm.logpdf(x, 0, np.array([1, 5])).sum(), 2)
    loop = Loop.start(0, jd.MixtureMH(32, burn_in=burn_in), *target, 400)
    verdicts = iter([800, 400] if burn_in is None else [800, 800])
    loop.stopping_rule = lambda state, points: next(verdicts)
    while loop.progress.state.burning:
        loop.advance(loop.progress, target.density)
    # Proposals far too narrow, as in a tail that burn-in never saw.
    state, first = loop.progress.state, loop.progress.burn_in
    narrow = state.mixture.maps._replace(spreads=state.mixture.maps.spreads / 3)
    mixture = state.mixture._replace(maps=narrow)
    loop.steer(lambda sampler, state: (sampler, replace(state, mixture=mixture)))
    while not loop.finished:
        loop.advance(loop.progress, target.density)
    progress, kept = loop.read()
    assert (progress.burn_in - first, progress.kept) == ((0, 800) if burn_in else (400, 400))
    assert_allclose(kept.points.std(axis=(0, 1)), [1, 5], rtol=0.06)
    spread = (
        progress.state.mixture.component(0).standardised(kept.points.reshape(-1, 2)).std(axis=0)
    )
    assert_allclose(spread, 3 if burn_in else 1, rtol=0.2)
