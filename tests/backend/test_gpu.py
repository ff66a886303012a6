"""The kernels lower for CUDA, with no call to the host or to a routine that only a CPU has.

Lowering needs no GPU, and runs nothing.
"""

import re

import jax
import numpy as np
import pytest
from machines import described_gpu
from marks import thoroughly
from models import BROCK_MIRMAN
from scipy.optimize import linear_sum_assignment

import jaxdsge as jd
from jaxdsge.numerics.eigenvalues import eigenvalues
from jaxdsge.posterior.run import Subject
from jaxdsge.samplers import nuts
from jaxdsge.samplers.proposals.transport_map import TransportMap
from jaxdsge.solvers.driver import set_up, solve_vector

# CUDA's own libraries, and annotations for the compiler.
ALLOWED = re.compile(r"cu(solver|blas|sparse|_)\w+|Sharding|LayoutConstraint")
GROWTH = BROCK_MIRMAN.replace("$Parameters", "Output = Y + My;\n$Parameters")
GROWTH += "My: NORMAL, MEAN=0, SIGMA=0.01;\n$Priors rho: BETA, MEAN=0.5, SIGMA=0.2;"
DATA = {"Output": [0.58, np.nan, 0.59]}
thorough = pytest.mark.thorough


@pytest.fixture(autouse=True)
def as_on_a_gpu():
    """Some code chooses its form by the machine."""
    with described_gpu().in_use():
        yield


@pytest.fixture(scope="module")
def model():
    return jd.parse(GROWTH)


def foreign_calls(function, *arguments):
    """Export itself refuses host callbacks, and operations with no CUDA form."""
    leaves = jax.jit(lambda *given: jax.tree.leaves(function(*given)))
    text = jax.export.export(leaves, platforms=["cuda"])(*arguments).mlir_module()
    return {name for name in re.findall(r"custom_call @(\w+)", text) if not ALLOWED.fullmatch(name)}


def in_a_batch(likelihood, transform=lambda function: function):
    return foreign_calls(jax.vmap(transform(likelihood)), {"rho": np.array([0.7, 0.8])})


def test_the_check_notices_a_callback_and_an_operation_of_the_cpu_alone():
    def on_host(x):
        return jax.pure_callback(np.sin, jax.ShapeDtypeStruct((), float), x)

    with pytest.raises((NotImplementedError, ValueError), match=r"callback|backend cpu"):
        foreign_calls(on_host, 1.0)
    with pytest.raises(NotImplementedError, match="cuda"):
        foreign_calls(jax.scipy.linalg.schur, np.eye(2))


def test_the_eigenvalues_found_on_the_device_are_those_of_lapack():
    generator, found = np.random.default_rng(0), jax.jit(eigenvalues)
    turned = np.linalg.qr(generator.normal(size=(8, 8)))[0]
    repeated = np.diag([1, 1, 1, 0.999, 0, 0, -1, 0.5]) + np.diag([1, 0, 0, 0, 1, 0, 0], 1)
    cycle = np.roll(np.eye(8), 1, axis=0)
    hard = [turned, turned @ repeated @ turned.T, cycle, np.eye(8), np.zeros((8, 8))]
    for matrix in [*hard, *generator.normal(size=(200, 8, 8))]:
        distances = np.abs(found(matrix)[:, None] - np.linalg.eigvals(matrix))
        assert distances[linear_sum_assignment(distances)].max() < 2e-7  # A double root has 1e-8.


@pytest.mark.parametrize(
    "solver",
    [
        jd.Perturbation(3),
        thoroughly(jd.Smolyak(2, method="newton")),  # The gradient's test has it.
        jd.Smolyak(2, method="krylov"),
        jd.Tensor(2, method="iteration"),
    ],
    ids=lambda solver: getattr(solver, "method", "perturbation"),
)
def test_solvers(model, solver):
    theta = model.calibration.vector(model.params)
    setup = set_up(model, solver, theta)
    solve = jax.vmap(lambda row: solve_vector(model.structure, solver, row, setup))
    assert not foreign_calls(solve, np.stack([theta, theta]))


@pytest.mark.parametrize(
    "filter",
    [
        jd.CentralDifferenceKalman(),
        jd.SmolyakSum(2),
        jd.BootstrapParticle(100),
        # The tests of NUTS and of the gradient have these two.
        thoroughly(jd.Kalman()),
        thoroughly(jd.SmolyakKalman()),
        thoroughly(jd.SmolyakParticle(100)),
        thoroughly(jd.TwistedParticle(100)),
        thoroughly(jd.ExtendedKalman()),
        thoroughly(jd.UnscentedKalman()),
        thoroughly(jd.AuxiliaryParticle(100, resampling="residual")),
        thoroughly(jd.MeanShiftedParticle(100, resampling="multinomial")),
    ],
    ids=lambda filter: type(filter).__name__,
)
def test_filters(model, filter):
    assert not in_a_batch(jd.Likelihood(model, DATA, jd.Perturbation(), filter))


@pytest.mark.parametrize("method", ["newton", thoroughly("krylov")])
def test_the_gradient(model, method):
    assert not in_a_batch(jd.Likelihood(model, DATA, jd.Smolyak(2, method=method)), jax.grad)


def test_nuts(model):
    likelihood, sampler = jd.Likelihood(model, DATA, jd.Perturbation()), jd.NUTS()
    density = Subject.of(likelihood, sampler, 0).density(likelihood, 4)
    runner = nuts._Runner(sampler.target_acceptance, sampler.max_depth)
    averaging = jax.tree.map(lambda rows: rows[0], nuts._restarted(np.ones(1)))

    def draws(position):
        chain = nuts._Chain(position, 0.0, position, 0, averaging)
        keys, transport = np.zeros((25, 2), np.uint32), TransportMap.identity(1)
        settings = nuts._Settings(np.eye(1), True, keys, 5, transport, density)
        return runner(jax.tree.map(jax.numpy.asarray, settings), chain)

    assert not foreign_calls(draws, np.zeros(1))


@thorough
@pytest.mark.parametrize(
    ("name", "data", "solver"),
    [
        ("nk_small", "us_quarterly", jd.Perturbation(2)),
        ("nk_zlb", "nk_zlb_simulated", jd.Smolyak(2)),
    ],
)
def test_larger_models_whose_matrices_go_to_libraries(name, data, solver, request):
    jax.clear_caches()  # Other tests use these models, and their traces are in the CPU's form.
    request.addfinalizer(jax.clear_caches)
    likelihood = jd.Likelihood(jd.example(name), jd.example_data(data), solver)
    assert not foreign_calls(jax.vmap(likelihood), {"tau": np.array([2.0, 2.1])})
