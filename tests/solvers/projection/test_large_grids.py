"""Grids, the choice of method, starts, continuation, derivatives and failures."""

import runpy

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sympy
from derivatives import value_gradient_and_hessian
from folders import ROOT
from models import BROCK_MIRMAN
from numpy.polynomial.chebyshev import chebval
from numpy.testing import assert_allclose

import jaxdsge as jd
from jaxdsge.model.packing import Packed
from jaxdsge.numerics.elimination import solve
from jaxdsge.numerics.interpolation import grids
from jaxdsge.numerics.interpolation.chebyshev import Interpolant
from jaxdsge.numerics.krylov import minimal_residual

BASELINE = runpy.run_path(str(ROOT / "bench" / "function_iteration.py"))
RANDOM = np.random.default_rng(0)
KRYLOV = jd.Smolyak(3, method="krylov")


def test_point_counts():
    assert [grids.tensor_size(n) for n in ((2,) * 4, (3,) * 4, (2,) * 6)] == [81, 625, 729]
    # By hand: the centre, 8 + 2 on the axes, and (2 + 2) x 2 off them.
    for levels, count in {(4, 2): 19, (3, 1): 5, (3,) * 40: 3281, (2,) * 100: 201}.items():
        points = grids.smolyak_grid(levels).points
        assert len(np.unique(points, axis=0)) == grids.smolyak_size(levels) == count
    assert len(np.unique(grids.tensor_grid((3, 2, 1)).points, axis=0)) == 15


@pytest.mark.parametrize("grid", [grids.smolyak_grid((3,) * 16), grids.tensor_grid((4, 3, 2))])
def test_factored_evaluation_equals_the_plain_sum(grid):
    count = grid.points.shape[1]
    coefficients, weights = RANDOM.normal(size=(len(grid), 2)), RANDOM.normal(size=5)
    moving = tuple(axis % 2 == 1 for axis in range(count))
    points = RANDOM.uniform(-1, 1, count) + RANDOM.normal(0, 0.2, (5, count)) * moving
    tables = chebval(points, np.eye(grid.degrees.max() + 1))  # degrees x points x axes
    basis = tables[grid.degrees, :, np.arange(count)].prod(axis=1).T

    @jax.jit
    def results(c):
        polynomials = Interpolant(grid, -jnp.ones(count), jnp.ones(count), c)
        return (
            polynomials.at_nodes(points, moving),
            polynomials.mean_basis(points, weights, moving),
            grid.fit(grid.matrix @ c),
            jnp.tensordot(basis[0], grid.derivatives(c), 1) - jax.jacfwd(polynomials)(points[0]).T,
        )

    expected = basis @ coefficients, weights @ basis, coefficients, 0
    for found, right in zip(results(coefficients), expected, strict=True):
        assert_allclose(found, right, atol=1e-9)


def test_packed_equations_equal_sympys_values():
    x, y = sympy.symbols("x0:12"), sympy.symbols("y0:12")
    total = sum(a * b for a, b in zip(x, y, strict=True))
    expressions = [sympy.exp(a) * y[(5 * i) % 12] ** 2 - total / a for i, a in enumerate(x)]
    expressions += [sympy.Max(x[3], y[1]) ** x[0], sympy.Integer(2), y[7], sum(x[:6]), sum(x[6:])]
    expressions += [x[2] ** 2, x[2] ** 2.0, x[2] ** 2.0 + 1]
    expressions = [expressions[i] for i in RANDOM.permutation(len(expressions))]
    packed, values = Packed(expressions, {"x": x, "y": y}), RANDOM.uniform(0.5, 2, (2, 12))
    assert packed.operations < packed.terms / 4
    found = jax.jit(packed)({"x": values[0], "y": values[1]})
    assert_allclose(found, sympy.lambdify([x, y], expressions, "math")(*values), rtol=1e-13)


def test_the_linear_solver_restarts_and_owns_up_to_failure():
    matrix = np.eye(120) + RANDOM.normal(0, 0.075, (120, 120))
    right = RANDOM.normal(size=(60, 2))

    def solve(limit):
        return minimal_residual(lambda v: matrix @ v.ravel(), right, lambda v: v, 1e-12, limit)

    solution, converged = solve(500)
    assert converged and not solve(45)[1]
    assert_allclose(solution.ravel(), np.linalg.solve(matrix, right.ravel()), atol=1e-9)


def test_serial_solves_have_the_usual_derivatives_under_vmap():
    matrices = np.eye(20) + RANDOM.normal(0, 0.1, (3, 20, 20))

    def derivatives(solve):
        def length(v, matrix):
            return jnp.sum(solve(matrix + v[0] * matrix.T, jnp.cos(v[1] * matrix[0])) ** 2)

        return jax.jit(jax.vmap(jax.hessian(length), (None, 0)))(jnp.array([0.1, 2.0]), matrices)

    assert_allclose(derivatives(solve), derivatives(jnp.linalg.solve), rtol=1e-10)


@pytest.mark.thorough
def test_four_countries_match_numpy_and_the_paper():
    model = jd.example("multi_country", countries=4)
    solution, policies_of = jd.solve(model, jd.Smolyak(3)), BASELINE["policies_of"]
    assert solution.method == "krylov"
    assert solution.steady_state["K4"] == pytest.approx(23.0758709425, abs=1e-9)
    k, a, expected, _ = BASELINE["solve"](4, 3, policies_of(solution.first_order), tolerance=1e-9)
    assert len(k) == 145
    assert_allclose(policies_of(solution)(k, a), expected, atol=1e-7)
    assert 3.5e-5 / 3 < solution.euler_errors(2000).max < 3 * 3.5e-5


@pytest.mark.thorough
def test_two_countries_on_a_tensor_grid_match_the_paper():
    solution = jd.solve(jd.example("multi_country"), jd.Tensor(2))
    assert (len(solution.to_frame()), solution.method) == (81, "newton")
    assert 4.9e-5 / 3 < solution.euler_errors().max < 3 * 4.9e-5


def test_krylov_finds_newtons_root_at_high_risk_aversion(growth):
    for params in ({}, {"tau": 100.0, "stderr Ea": 0.05}):
        krylov, newton = (jd.solve(growth, solver, params) for solver in (KRYLOV, jd.Smolyak(3)))
        assert_allclose(krylov.to_frame(), newton.to_frame(), rtol=0, atol=1e-8)


@pytest.mark.thorough
def test_krylov_copes_where_function_iteration_diverges():
    model = jd.example("multi_country", countries=3)
    with pytest.raises(jd.SolveError, match="did not converge"):
        jd.solve(model, jd.Smolyak(3, method="iteration"), {"tau": 10.0})
    for params in ({"tau": 10.0}, {"tau": 50.0}):
        krylov, newton = (jd.solve(model, solver, params) for solver in (KRYLOV, jd.Smolyak(3)))
        assert_allclose(krylov.to_frame(), newton.to_frame(), rtol=0, atol=1e-8)
        assert krylov.euler_errors(1000).max < 2e-5


def test_an_uneven_tensor_grid_matches_the_closed_form():
    solution = jd.solve(jd.parse(BROCK_MIRMAN), jd.Tensor(3, levels={"A": 2}))
    table = solution.to_frame()
    assert (table["K"].nunique(), table["A"].nunique(), len(table)) == (5, 3, 15)
    assert_allclose(table["C"], (1 - 0.3 * 0.95) * np.exp(table["A"]) * table["K"] ** 0.3, 1e-4)


def test_the_finer_solver_raises_every_level():
    finer = jd.Tensor(2, levels={"K": 4}, bounds={"K": (1, 2)}, method="krylov").finer()
    assert finer == jd.Tensor(3, levels={"K": 5}, quadrature_level=5, method="krylov")
    assert finer != jd.Tensor(3, levels={"K": 4}, quadrature_level=5, method="krylov")
    assert finer.bounds == {"K": (1, 2)}
    assert jd.Smolyak(3) != jd.Tensor(3)


def test_a_solution_starts_the_next(growth):
    first, nearby = jd.solve(growth), {"tau": 51.0, "delta": 0.0201}
    cold, warm = jd.solve(growth, params=nearby), jd.solve(growth, params=nearby, start=first)
    assert_allclose(warm.to_frame(), cold.to_frame(), rtol=0, atol=1e-11)
    assert warm.iterations < cold.iterations
    assert jd.solve(growth, start=first).iterations == 1
    with pytest.raises(jd.Error, match="start must be a global solution"):
        jd.solve(growth, start=jd.solve(growth, jd.Perturbation()))
    with pytest.raises(jd.Error, match="start is for global solvers"):
        jd.solve(growth, jd.Perturbation(), start=first)
    with pytest.raises(jd.Error, match="solution of the same model"):
        jd.solve(jd.parse(BROCK_MIRMAN), start=first)


def named(*values):
    names = ("alpha", "beta", "delta", "rho", "tau", "theta", "stderr Ea")
    return dict(zip(names, values, strict=True))


def test_continuation_reaches_what_one_leap_does_not(growth):
    solution = jd.solve(growth, params=named(0.168, 0.964, 0.044, 0.277, 7.172, 0.013, 0.017))
    assert solution.method == "newton with continuation"
    assert solution.euler_errors().max < 5e-3


def test_a_pole_is_not_taken_for_a_root(growth):
    """Newton's first attempt ends with no leisure at one corner, and Euler errors above 1."""
    solution = jd.solve(growth, params=named(0.447, 0.987, 0.027, 0.384, 77.387, 0.901, 0.006))
    assert solution.to_frame()["L"].max() < 0.99
    assert solution.euler_errors().max < 0.05


# Both methods' derivatives are checked against those of a closed form: P = exp(rho A + sd^2 / 2)
# and Q = exp((rho + rho^2) A + (1 + (1 + rho)^2) sd^2 / 2).
TWO_STEPS = """$ModelSpec P - Z; Q - Zq; Z = e^A_f; Zq = e^A_f * P_f; A_f = rho * A + Ea;
    $Parameters rho = 0.5; $ShockDist Ea: NORMAL, MEAN=0, SIGMA=0.02;
    $SteadyStatesAnalytic A := 0; P := 1; Q := 1;"""


@pytest.mark.parametrize("method", ["newton", "krylov"])
@pytest.mark.thorough
def test_second_derivatives_under_jit_and_vmap(method):
    model, solver = jd.parse(TWO_STEPS), jd.Smolyak(3, method=method)

    def solved(v):
        return jd.solve(model, solver, {"rho": v[0], "stderr Ea": v[1]}).policy({"A": 0.03})["Q"]

    def exact(v):
        return jnp.exp((v[0] + v[0] ** 2) * 0.03 + (1 + (1 + v[0]) ** 2) * v[1] ** 2 / 2)

    def both(function):
        return jax.jit(jax.vmap(value_gradient_and_hessian(function)))(vectors)

    vectors = jnp.array([[0.5, 0.02], [0.3, 0.01], [1.5, 0.02]])  # The last has no solution.
    found, expected = both(solved), both(exact)
    assert np.isnan(found[0][2])
    for ours, right in zip(found, expected, strict=True):
        assert_allclose(ours[:2], right[:2], rtol=2e-4)


def test_a_failure_says_which_term_is_undefined_and_where(growth):
    with pytest.raises(jd.SolveError, match=r"at K = -5.*a power of K, which is -5.*shrunk to"):
        jd.solve(growth, jd.Smolyak(bounds={"K": (-5, 50)}))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: jd.solve(m, jd.Smolyak(5)), r"22 states has [\d,]+ points .* GB.* of 4 GB"),
        (lambda m: jd.solve(m, jd.Tensor(2)), "31,381,059,609 points"),
        (lambda m: jd.solve(m, jd.Smolyak(2, quadrature_level=15)), "quadrature of level 15"),
        (lambda m: jd.solve(m, jd.Smolyak(3, method="newton")), "try method='krylov'"),
        (lambda m: jd.solve(m, jd.Smolyak(3, memory_limit=0.05)), "1,013 points.* 0.05 GB"),
        (lambda m: jd.solve(m, jd.Smolyak(levels={"K": 2})), "levels: 'K' is not a state"),
        (lambda m: jd.Smolyak(levels={"K": 0}), "level of K"),
        (lambda m: jd.Smolyak(levels=[3, 2]), "levels must look like"),
        (lambda m: jd.Tensor(memory_limit=0), "memory_limit"),
        (lambda m: jd.example("growth", countries=2), "option of 'multi_country'"),
        (lambda m: jd.example("multi_country", countries=0), "countries must be"),
    ],
)
def test_refusals(eleven_countries, call, message):
    with pytest.raises(jd.Error, match=message):
        call(eleven_countries)


@pytest.fixture(scope="module")
def eleven_countries():
    return jd.example("multi_country", countries=11)
