import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from scipy import stats

from jaxdsge.backend.compiler.logarithm import log
from jaxdsge.numerics import elimination, linalg
from jaxdsge.numerics.cholesky import semidefinite_cholesky
from jaxdsge.numerics.interpolation.chebyshev import Interpolant
from jaxdsge.numerics.interpolation.grids import smolyak_grid, smolyak_size
from jaxdsge.numerics.newton import newton, with_jacobian
from jaxdsge.numerics.probability.gaussian import Gaussian, condition
from jaxdsge.numerics.probability.quadrature import sparse_normal_rule

RANDOM = np.random.default_rng(0)


def normal_moment(power):
    return 0 if power % 2 else math.prod(range(1, power, 2))


@pytest.mark.parametrize(
    ("dimension", "level"), [(1, 1), (1, 8), (1, 15), (2, 2), (2, 5), (3, 4), (5, 3)]
)
def test_quadrature_is_exact_to_its_degree(dimension, level):
    nodes, weights = sparse_normal_rule(dimension, level)
    for powers in itertools.product(range(2 * level), repeat=dimension):
        if sum(powers) < 2 * level:
            terms = weights * np.prod(nodes**powers, axis=1)
            exact = math.prod(map(normal_moment, powers))
            assert terms.sum() == pytest.approx(exact, abs=1e-12 * np.abs(terms).sum())


def test_quadrature_has_the_published_nested_nodes():
    # Genz and Keister (1996), scaled to the standard normal; sizes from Heiss and Winschel (2008).
    three, nine, nineteen = (set(sparse_normal_rule(1, level).nodes[:, 0]) for level in (2, 5, 9))
    assert three < nine < nineteen
    assert_allclose(sorted(nine)[5:], [0.74109535, 1.73205081, 2.86127958, 4.18495602], atol=1e-8)
    assert [len(sparse_normal_rule(d, 3).weights) for d in (1, 5, 10, 20)] == [3, 51, 201, 801]


def test_grids_have_the_papers_point_counts():
    table = {(2, 1): 1, (2, 3): 13, (4, 2): 9, (4, 3): 41, (4, 4): 137, (6, 4): 389, (22, 3): 1013}
    for (dimension, level), count in table.items():
        points = smolyak_grid((level,) * dimension).points
        assert len(np.unique(points, axis=0)) == smolyak_size((level,) * dimension) == count


@pytest.mark.parametrize(("dimension", "level"), [(2, 3), (3, 4), (9, 3)])
def test_interpolation_reproduces_polynomials_inside_and_outside_the_box(dimension, level):
    def function(x):
        return np.stack([x[..., 0] ** 4 - x[..., 1], (x[..., 0] * x[..., -1]) ** 2 + 3], axis=-1)

    grid, lower, upper = (
        smolyak_grid((level,) * dimension),
        -np.ones(dimension),
        np.full(dimension, 2.0),
    )
    coefficients = grid.inverse @ function(grid.in_box(lower, upper))
    points = RANDOM.uniform(-2, 3, (20, dimension))
    values = jax.jit(jax.vmap(Interpolant(grid, lower, upper, jnp.asarray(coefficients))))(points)
    assert_allclose(values, function(points), atol=1e-10)


@pytest.mark.parametrize("edge", [None, 1.0])
def test_an_interpolant_has_the_slopes_of_its_differences(edge):
    grid, generator = smolyak_grid((3, 1, 3)), np.random.default_rng(0)
    at = generator.normal(size=(len(grid), 2)), np.array([0.3, 0.1, 2.4]), np.full(3, 2.0)
    moves = [generator.normal(size=part.shape) for part in at]

    def values(step):
        coefficients, point, upper = (x + step * move for x, move in zip(at, moves, strict=True))
        return Interpolant(grid, -jnp.ones(3), upper, coefficients, edge)(point)

    down, centre, up = jax.jit(jax.vmap(values))(np.array([-1e-4, 0.0, 1e-4]))
    slopes, curvatures = jax.jit(lambda t: jax.jvp(jax.jacrev(values), (t,), (1.0,)))(0.0)
    assert_allclose(slopes, (up - down) / 2e-4, rtol=1e-6)
    assert_allclose(curvatures, (up - 2 * centre + down) / 1e-8, rtol=1e-5)


@pytest.mark.parametrize("columns", [5, 41, 300])
def test_row_sizes_are_the_largest_magnitudes(columns):
    matrix = np.random.default_rng(0).normal(size=(4, columns)) * np.array([[1], [0], [9], [1]])
    matrix[3, -1] = np.nan
    largest = np.abs(matrix).max(axis=1)
    assert_allclose(jax.jit(linalg.row_sizes)(matrix), largest + (largest == 0), rtol=0)


@pytest.mark.parametrize("order", [3, 12])
def test_cholesky_takes_singular_matrices_and_flags_indefinite_ones(order):
    cholesky = jax.jit(semidefinite_cholesky)
    loading = RANDOM.normal(size=(order, 2))
    loading[0] = 0
    covariance = loading @ loading.T
    factor, clipped = cholesky(covariance, np.diag(covariance))
    assert_allclose(factor @ factor.T, covariance, atol=1e-12)
    assert not clipped
    covariance[-1, -1] = 0
    assert cholesky(covariance, np.ones(order))[1]


@pytest.mark.parametrize("order", [3, 6, 12])
def test_cholesky_has_the_slope_of_a_zero_row_that_begins_to_covary(order):
    loading, change = np.random.default_rng(0).normal(size=(2, order, order))
    loading[0] = 0

    def product(step):
        moved = loading + step * change
        factor, _ = semidefinite_cholesky(moved @ moved.T, jnp.ones(order))
        return factor @ factor.T

    slope = jax.jit(jax.jacfwd(product))(0.0)
    assert_allclose(slope, loading @ change.T + change @ loading.T, atol=1e-10)


@pytest.mark.parametrize("order", [4, 12])
def test_conditioning_matches_the_block_formulas(order):
    root = RANDOM.normal(size=(order, order))
    mean, covariance = RANDOM.normal(size=order), root @ root.T
    result = jax.jit(condition)(
        Gaussian(mean, covariance), np.array([0.3, np.nan, -1.0]), np.ones(3)
    )
    seen, values = [0, 2], np.array([0.3, -1.0])
    inner = covariance[np.ix_(seen, seen)]
    gain = covariance[3:, seen] @ np.linalg.inv(inner)
    assert_allclose(result.rest.mean, mean[3:] + gain @ (values - mean[seen]))
    assert_allclose(result.rest.covariance, covariance[3:, 3:] - gain @ inner @ gain.T)
    assert_allclose(result.log_density, stats.multivariate_normal(mean[seen], inner).logpdf(values))


def test_small_solve_pivots():
    matrix = np.array([[0.0, 2, 1], [1e-30, 1, 0], [3, 0, 1]])
    assert_allclose(elimination.solve(matrix, np.eye(3)), np.linalg.inv(matrix), atol=1e-14)


def test_lyapunov_matches_scipy_and_refuses_a_unit_root():
    transition, noise = np.array([[0.999, 0.4], [0, -0.7]]), np.array([[1, 0.2], [0.2, 2]])
    expected = scipy.linalg.solve_discrete_lyapunov(transition, noise)
    assert_allclose(linalg.solve_lyapunov(transition, noise), expected, rtol=1e-11)
    assert np.isnan(linalg.solve_lyapunov(np.eye(2), noise)).all()


def test_logarithm_matches_the_c_library():
    x = np.concatenate([np.geomspace(1e-300, 1e300, 20_001), 1 + RANDOM.normal(0, 1e-9, 1000)])
    x = np.concatenate([x, RANDOM.uniform(0.5, 2, 20_000)])
    np.testing.assert_array_max_ulp(np.asarray(jax.jit(log)(x)), np.log(x), 2)
    edges = np.array([0.0, -1.0, np.inf, -np.inf, np.nan, 1.0])
    np.testing.assert_array_equal(jax.jit(log)(edges), [-np.inf, np.nan, np.inf, np.nan, np.nan, 0])
    assert jax.grad(jax.grad(log))(2.0) == -0.25


def test_newton_with_patience_finds_a_root_and_gives_up_soon_without_one():
    @jax.jit
    def search(constant):
        return newton(
            with_jacobian(lambda x: x**2 + constant),
            jnp.array([3.0]),
            small=lambda step, _: jnp.abs(step).max() < 1e-9,
            max_iterations=100,
            slack=2.0,
            patience=2,
        )

    assert search(-0.01).value[0] == pytest.approx(0.1)
    assert not search(0.5).converged and search(0.5).iterations < 12
