"""Rows shared among the devices of one process."""

import gc
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from marks import thoroughly

import jaxdsge as jd
from jaxdsge.backend import batching
from jaxdsge.backend.digest import fingerprint
from jaxdsge.backend.machine import Workload, machine
from jaxdsge.backend.sharding import Sharding
from jaxdsge.solvers.projection import options as projection


def mixed(shared, row):
    return {"sum": row @ shared, "sign": row > 0, "place": row.argmax(), "none": jnp.zeros((2, 0))}


@pytest.mark.parametrize("count", [1, 7, 33, 1001, 20_001])
def test_any_number_of_rows_comes_back_in_order_with_its_types(count):
    rows, weights = np.random.default_rng(0).normal(size=(count, 3)), np.array([1.0, 2.0, 3.0])
    found = batching.BatchRunner(mixed, weights, Workload(), count)(rows)
    np.testing.assert_allclose(found["sum"], rows @ weights, atol=1e-14)
    np.testing.assert_array_equal(found["sign"], rows > 0, strict=True)
    np.testing.assert_array_equal(found["place"], rows.argmax(axis=1), strict=True)
    assert found["none"].shape == (count, 2, 0)


def test_copies_of_shared_arrays_are_never_stale_and_go_with_the_original():
    rows, changing = np.ones((33, 3)), np.zeros(3)
    gc.collect()
    before = set(batching._copies)
    for value in range(5):
        changing[:] = value
        for shared in (changing, jnp.array(changing)):
            assert (
                batching.BatchRunner(mixed, shared, Workload(), 33)(rows)["sum"] == 3 * value
            ).all()
    del shared
    gc.collect()
    assert set(batching._copies) <= before


def test_fingerprints_tell_apart_what_changes_a_result():
    def space(scale):
        return jd.StateSpace(
            lambda s, e: scale * s + e, lambda s: s, shock_covariance=1.0, initial=(0.0, 1.0)
        )

    def criterion(scale=0.5, **options):
        return jd.Likelihood(space(scale), [1.0, 2.0], **options).criterion

    criteria = [
        criterion(),
        criterion(0.6),
        criterion(presample=1),
        criterion(filter=jd.ExtendedKalman()),
    ]
    assert len(set(map(fingerprint, criteria))) == len(criteria)
    assert fingerprint(criterion()) == fingerprint(criteria[0])


def test_only_large_grids_are_divided_and_only_within_the_memory_limit(growth, monkeypatch):
    eight = replace(machine(), devices=machine().devices[:1] * 8)
    monkeypatch.setattr("jaxdsge.backend.sharding.machine", lambda: eight)
    large = jd.example("multi_country", countries=11)
    assert jd.Smolyak(5).sharding(growth) == jd.Smolyak(2).sharding(large) == Sharding(1)
    assert jd.Smolyak(3).sharding(large) == Sharding(8)
    assert 1 < jd.Smolyak(3, memory_limit=0.7).sharding(large).devices < 8


@pytest.mark.skipif(jax.device_count() < 2, reason="needs two devices")
@pytest.mark.thorough
@pytest.mark.parametrize("method", ["krylov", "iteration"])
def test_a_divided_grid_gives_the_solution_of_one_device(growth, method, monkeypatch):
    solver, params = jd.Smolyak(3, method=method), {"tau": 2.0}
    alone = jd.solve(growth, solver, params)
    monkeypatch.setattr(projection, "_WORK_FOR_A_DEVICE", 1)
    assert solver.sharding(growth).devices > 1
    divided = jd.solve(growth, solver, params)
    assert divided.iterations == alone.iterations
    values = [solution.dynamics.outcome.values for solution in (divided, alone)]
    np.testing.assert_allclose(*values, rtol=1e-11)


@pytest.mark.thorough
def test_a_grid_that_would_be_divided_still_solves_under_transformations(growth, monkeypatch):
    monkeypatch.setattr(projection, "_WORK_FOR_A_DEVICE", 1)
    solver = jd.Smolyak(3, method="krylov")
    start = jd.solve(growth, solver, {"tau": 2.1})

    def hours(tau):
        return jd.solve(growth, solver, {"tau": tau}, start=start).policy({"K": 25.0})["L"]

    plain = [hours(tau) for tau in (1.999, 2.001)]
    np.testing.assert_allclose(jax.vmap(hours)(jnp.array([1.999, 2.001])), plain, rtol=1e-9)
    np.testing.assert_allclose(jax.jit(lambda: hours(1.999))(), plain[0], rtol=1e-9)
    np.testing.assert_allclose(jax.grad(hours)(2.0), np.diff(plain)[0] / 0.002, rtol=1e-4)


@pytest.mark.filterwarnings("ignore::jaxdsge.ResultWarning")
@pytest.mark.parametrize("kind", [jd.BootstrapParticle, thoroughly(jd.AuxiliaryParticle)])
def test_particles_divided_among_devices_give_the_value_of_one_device(kind, monkeypatch):
    if jax.local_device_count() < 2:
        pytest.skip("needs two devices")
    runs, run = [], Sharding.run
    monkeypatch.setattr(Sharding, "run", lambda self, *rest: runs.append(self) or run(self, *rest))

    def space(params):
        return jd.StateSpace(
            transition=lambda x, e: params["rho"] * jnp.sin(x) + e,
            measurement=lambda x: x.sum(keepdims=True),
            shock_covariance=np.ones(5),
            noise_covariance=0.5,
            initial=(np.zeros(5), np.eye(5)),
        )

    # An odd number of blocks, of which the last overlaps the one before.
    data = np.random.default_rng(0).normal(size=20)
    likelihood = jd.Likelihood(space, data, filter=kind(9_001), params={"rho": 0.8})
    divided, one_row = likelihood(key=3), likelihood.batch({"rho": [0.8]}, key=3)
    assert len(runs) == 2 and runs[0].devices > 1
    whole = jax.jit(lambda rho: likelihood({"rho": rho}, key=3))(0.8)
    assert len(runs) == 2
    np.testing.assert_allclose([divided, one_row[0]], whole, rtol=1e-12)


@pytest.mark.thorough
def test_a_large_batch_of_global_solutions_has_the_values_of_single_calls(growth, large):
    likelihood = jd.Likelihood(growth, large, jd.Smolyak(3), jd.SmolyakKalman(3), "steady_state")
    taus = np.linspace(45, 55, 16_384)
    values = likelihood.batch({"tau": taus})
    for row in (0, 9_999, -1):
        assert values[row] == pytest.approx(float(likelihood({"tau": taus[row]})), abs=1e-6)
