"""Batches sized for a device that is only described."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec
from machines import described_gpu
from numpy.testing import assert_allclose

import jaxdsge as jd
from jaxdsge.backend.batching import BatchRunner
from jaxdsge.backend.machine import Workload, cpu, machine
from jaxdsge.backend.sharding import on_each_device
from jaxdsge.numerics.cholesky import cholesky_and_inverse
from jaxdsge.numerics.elimination import eliminate

MEGABYTE = 2**20


def sorted_products(weights, row):
    """It holds a megabyte or more, since sorting needs them all at once."""
    return jnp.sort(jnp.sin(row[0] * weights))[7]


def test_a_chunk_follows_the_devices_memory():
    workload = Workload(4 * MEGABYTE, cpu_chunk=1)
    assert [described_gpu(size).chunk(workload) for size in (64, 8, 0.001)] == [8192, 1024, 1]
    assert described_gpu().chunk(Workload(100)) == 65_536
    assert (cpu().chunk(workload), cpu().chunk(Workload(100))) == (1, 32)


def test_a_batch_beyond_the_card_runs_in_chunks_that_the_compiler_says_will_fit():
    weights, rows = np.arange(2.0**17), np.linspace(1, 2, 40)[:, None]
    with described_gpu(20 / 1024).in_use():
        runner = BatchRunner(sorted_products, weights, Workload(), len(rows))
        assert runner.rows_per_call == 64  # by the workload, which understates it
        found = runner(rows)
    assert 2 <= runner.rows_per_call <= 8
    assert_allclose(found, np.sort(np.sin(rows * weights))[:, 7], atol=1e-12)
    with described_gpu(0.5 / 1024).in_use(), pytest.raises(jd.Error, match="the described GPU has"):
        BatchRunner(sorted_products, weights, Workload(), len(rows))(rows)


def test_particles_are_refused_by_the_cards_memory(growth, small):
    filter = jd.BootstrapParticle(10**7)
    jd.Likelihood(growth, small, jd.Perturbation(), filter)
    with described_gpu(1).in_use(), pytest.raises(jd.Error, match="the described GPU has 1 GB"):
        jd.Likelihood(growth, small, jd.Perturbation(), filter)
    assert machine() == cpu()


def test_an_accelerators_factorisations_give_the_cpus_values_without_a_loop():
    generator = np.random.default_rng(0)
    roots, matrix = generator.normal(size=(9, 9)), generator.normal(size=(9, 9))
    roots[4] = roots[1] - 2 * roots[2]  # a dependent row
    covariance = roots @ roots.T

    def both(covariance, matrix):
        return cholesky_and_inverse(covariance, jnp.diag(covariance)), eliminate(matrix, roots)[0]

    with described_gpu().in_use():
        traced = jax.jit(lambda *given: both(*given)).trace(covariance, matrix)
        (factor, inverse), solution = traced.lower().compile()(covariance, matrix)
    assert not {"while", "scan"} & {equation.primitive.name for equation in traced.jaxpr.eqns}
    assert_allclose(factor @ factor.T, covariance, atol=1e-12)
    assert not factor[:, 4].any()
    assert_allclose(inverse, jax.jit(both)(covariance, matrix)[0][1], atol=1e-10)
    assert_allclose(solution, np.linalg.solve(matrix, roots), atol=1e-11)


@pytest.mark.filterwarnings("ignore::jaxdsge.ResultWarning")
@pytest.mark.thorough
def test_an_accelerators_form_of_a_likelihood_gives_the_cpus_values(growth, large):
    def values():
        likelihood = jd.Likelihood(growth, large, jd.Smolyak(3), init="steady_state")
        return likelihood.batch({"tau": np.linspace(45, 55, 4)})

    with described_gpu().in_use():
        there = values()
    assert_allclose(there, values(), rtol=1e-10)


def test_no_empty_array_enters_a_sharded_program():
    """In JAX 0.11 that ended the process while compiling."""
    mesh = Mesh(np.array(cpu().devices[:1]), ("batch",))
    mapped = on_each_device(lambda x, parts: x + jnp.hstack(parts).sum(), mesh, PartitionSpec())
    arguments = np.ones(2), [np.ones(3), np.ones(0)]
    (equation,) = jax.make_jaxpr(mapped)(*arguments).eqns
    assert [variable.aval.size for variable in equation.invars] == [2, 3]
    assert_allclose(mapped(*arguments), 4)
