"""Collapses, undefined particles, and filters that cannot serve."""

import jax.numpy as jnp
import numpy as np
import pytest
from models import ASSET, edited
from particle_kinds import KINDS
from scipy import special, stats
from spaces import (
    linear_data,
    linear_space,
)
from textbook import grid_smoother

import jaxdsge as jd


def test_a_collapse_is_dated_and_an_impossible_observation_fails():
    data = linear_data(10)
    data.loc["1991Q3", "a"] = 25.0
    likelihood = jd.Likelihood(linear_space(), data, filter=jd.BootstrapParticle(1000))
    with pytest.warns(jd.ResultWarning, match=r"collapsed to 1\.\d effective particles in 1991Q3"):
        table = likelihood.diagnostics().to_frame()
    assert str(table["ess"].idxmin()) == "1991Q3"
    assert 100 < table["ess"].iloc[0] < 1000
    with pytest.warns(jd.ResultWarning, match="collapsed"):
        assert table["log likelihood"].sum() == pytest.approx(float(likelihood()))
    with (
        pytest.warns(jd.ResultWarning, match="collapsed"),
        pytest.warns(jd.ResultWarning, match="too few ancestors"),
    ):
        likelihood.smoothed()
    bounded = jd.StateSpace(
        lambda s, e: e,
        lambda s: s,
        shock_covariance=1,
        noise_covariance=1,
        initial=(0, 0),
        noise_distributions=jd.Uniform(),
    )
    likelihood = jd.Likelihood(bounded, [0.0, 50.0, 0.0], filter=jd.BootstrapParticle(100))
    assert likelihood() == -np.inf
    assert likelihood.status() is jd.Status.NO_PARTICLE_FITS


def test_undefined_particles_get_no_weight_and_draw_a_warning():
    space = jd.StateSpace(
        lambda s, e: 1 + e, jnp.sqrt, shock_covariance=1, noise_covariance=1, initial=(0, 0)
    )
    grid = np.linspace(0, 9, 90_001)
    exact = special.logsumexp(
        stats.norm.logpdf(grid, 1) + stats.norm.logpdf(np.sqrt(grid), 0.7), b=1e-4
    )
    with pytest.warns(jd.ResultWarning, match=r"In row 1, 1[56]\.\d% of the particles"):
        assert jd.Likelihood(space, [0.7], filter=jd.BootstrapParticle())() == pytest.approx(
            exact, abs=0.01
        )


@pytest.mark.filterwarnings("ignore:.*equations are not defined")
@pytest.mark.parametrize("kind", KINDS[3:])
@pytest.mark.thorough
def test_nodes_outside_the_models_domain_cost_no_particle_its_weight(kind):
    data, grid = np.log([0.6, 0.55, 0.45, 0.5, 0.9]), np.arange(1, 2001) / 500
    moves, densities = (
        stats.norm.pdf(grid, 0.3 + 0.7 * grid[:, None], 0.6),
        stats.norm.pdf(data[:, None], np.log(grid), 0.2),
    )
    exact, *_ = grid_smoother(grid, 1.0 * (grid == 1), moves, densities)
    space = jd.StateSpace(
        lambda s, e: 0.3 + 0.7 * s + e,
        jnp.log,
        shock_covariance=0.36,
        noise_covariance=0.04,
        initial=(1, 0),
    )
    assert jd.Likelihood(space, data, filter=kind(50_000))() == pytest.approx(exact, abs=0.15)


def test_filters_that_cannot_serve_are_refused(growth, large):
    exact = {"stderr Mi": 0.0}
    unestimated = jd.parse(
        edited(jd.examples.MODELS["growth"].read_text(), "Mi: UNIFORM, LBOUND=0.0, UBOUND=0.1;", "")
    )
    for kind in (*KINDS[:3], KINDS[4]):
        with pytest.raises(jd.Error, match=r"none of its own on Iobs.*SmolyakParticle"):
            jd.Likelihood(unestimated, large, filter=kind(), params=exact)
    with pytest.raises(jd.Error, match="Exact weights"):
        jd.Likelihood(unestimated, large, filter=jd.SmolyakParticle(weights="exact"), params=exact)
    with pytest.raises(jd.Error, match="only one pass"):
        paper = jd.SmolyakParticle(weights="uncorrected", passes=2)
        jd.Likelihood(unestimated, large, filter=paper, params=exact)
    two = jd.parse(
        edited(ASSET, "P + Mp;", "P + Mp; Twice = 2 * P + Mp + Mq;")
        + "Mq: LAPLACE, MEAN=0, SIGMA=1;"
    )
    with pytest.raises(jd.Error, match="Mq is not normal"):
        jd.Likelihood(two, {"Price": [1.0], "Twice": [2.0]}, filter=jd.BootstrapParticle())
    with pytest.raises(jd.Error, match="settled a period before"):
        jd.Likelihood(
            jd.parse(edited(ASSET, "Price =", "Lag_f = D; Old = Lag; Price =")),
            {"Price": [1.0], "Old": [2.0]},
            jd.Perturbation(),
            jd.SmolyakParticle(),
        )
    with pytest.raises(jd.Error, match="Keeping every period's particles"):
        jd.Likelihood(growth, large, filter=jd.BootstrapParticle(10**7)).smoothed()
    for make, message in [
        (lambda: jd.BootstrapParticle(1), "particles must"),
        (lambda: jd.BootstrapParticle(resampling="sistematic"), "Did you mean 'systematic'"),
        (lambda: jd.AuxiliaryParticle(threshold=2), "threshold must"),
        (lambda: jd.MeanShiftedParticle(spread=0), "spread must"),
        (lambda: jd.SmolyakParticle(weights="paper"), "weights must"),
    ]:
        with pytest.raises(jd.Error, match=message):
            make()
