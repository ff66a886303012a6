"""The parts of one step: normal draws, resampling, and the functions that move particles."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxdsge as jd
from jaxdsge.backend.compiler.entries import apply_by_entry
from jaxdsge.backend.compiler.normals import normals
from jaxdsge.filters.particle import resampling


def test_the_normal_draws_are_normal_and_independent():
    draws = np.array(normals(jax.random.key(0), 2, 400_001))
    assert stats.kstest(draws.ravel(), "norm").pvalue > 0.01
    assert np.mean(np.abs(draws) > 3.5) == pytest.approx(2 * stats.norm.sf(3.5), rel=0.15)
    pairs = np.vstack([draws[:, :200_000], draws[:, 200_001:]])
    assert_allclose(np.corrcoef(np.vstack([pairs, pairs**2])), np.eye(8), atol=0.01)


@pytest.mark.parametrize("scheme", resampling.SCHEMES)
@pytest.mark.parametrize("count", [7, 24])
def test_resampling_gives_each_particle_its_share(scheme, count):
    weights = np.resize([0, 3.1, 0.2, 0, 1.0, 2.45, 0.25, 0], count)
    keys = jax.random.split(jax.random.key(0), 20_000)
    chosen = np.array(jax.vmap(resampling.SCHEMES[scheme], (0, None))(keys, weights))
    counts, expected = (
        (chosen[:, :, None] == np.arange(count)).sum(axis=1),
        count * weights / weights.sum(),
    )
    assert_allclose(counts.mean(axis=0), expected, atol=0.05)
    assert (counts[:, weights == 0] == 0).all()
    plain = expected * (1 - expected / count)
    if scheme == "multinomial":
        assert_allclose(counts.var(axis=0), plain, rtol=0.05)
    else:
        assert counts.var(axis=0).sum() < 0.5 * plain.sum()


@pytest.mark.parametrize(("order", "pruning"), [(2, True), (3, True), (3, False)])
def test_the_fast_form_of_a_perturbation_solution_is_the_same_function(growth, order, pruning):
    dynamics = jd.solve(growth, jd.Perturbation(order, pruning)).dynamics
    generator = np.random.default_rng(0)
    states = dynamics.rest + generator.normal(size=(5, len(dynamics.rest)))
    shocks, (transition, measurement) = generator.normal(size=(5, 1)), dynamics.series.along_batch()
    assert_allclose(
        jax.vmap(transition)(states, shocks),
        [dynamics.transition(*x) for x in zip(states, shocks, strict=True)],
        atol=1e-11,
    )
    assert_allclose(
        jax.vmap(measurement)(states), [dynamics.measurement(s) for s in states], atol=1e-11
    )


def test_large_products_work_under_nested_vmaps_and_derivatives():
    generator = np.random.default_rng(0)
    matrices, vectors = generator.normal(size=(2, 20, 21)), generator.normal(size=(3, 4, 21))
    inner = jax.vmap(jax.vmap(apply_by_entry, (None, 0)), (None, 0))
    assert_allclose(
        jax.vmap(inner, (0, None))(matrices, vectors), np.einsum("mij,abj->mabi", matrices, vectors)
    )
    assert_allclose(jax.jacfwd(apply_by_entry, 1)(matrices[0], vectors[0, 0]), matrices[0])
