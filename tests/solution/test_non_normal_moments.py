"""Perturbation's moments and responses under shocks that are not normal."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import sympy
from models import ASSET

import jaxdsge as jd
from jaxdsge.numerics.series import LONGEST, sum_along, terms_until
from jaxdsge.solvers.perturbation.expansion import Expansion
from jaxdsge.solvers.perturbation.pruned_moments import PrunedMoments

LAWS = (jd.Laplace(), jd.Normal(), jd.Uniform())
RAW_MOMENTS = ([1, 0, 1, 0, 6, 0, 90], [1, 0, 1, 0, 3, 0, 15], [1, 0, 1, 0, 9 / 5, 0, 27 / 7])
FACTOR = np.diag([0.7, 0.5, 1.1])

POWERS = """
var x square cube; varexo e; parameters rho; rho = 0.9;
model; x = rho*x(-1) + e; square = x^2; cube = x^3; end;
shocks; var e; stderr 0.5; distribution laplace; end;
"""


def random_expansion(generator, rows, columns, order):
    def symmetric(axes):
        tensor = 0.3 * generator.normal(size=(rows, *[columns] * axes))
        orders = list(itertools.permutations(range(1, axes + 1)))
        return sum(tensor.transpose(0, *own) for own in orders) / len(orders)

    terms = [np.zeros(rows), symmetric(1), symmetric(2), generator.normal(size=rows)]
    return Expansion(*terms, *([symmetric(3), symmetric(1), np.zeros(rows)] if order == 3 else []))


def by_monomials(transition, variables, lags):
    """The state's covariance and the variables' autocovariances, from the law of motion of every
    monomial of the pruned state. It uses the shocks' raw moments and no cumulant."""
    ring, *symbols = sympy.ring("f0 f1 c0 c1 d0 d1 e0 e1 e2", sympy.RR)
    f, c, d, e = np.split(np.array([*symbols, None], dtype=object)[:-1], [2, 4, 6])

    def parts(x, u):
        second = c @ x.first[:, :2].T + x.second @ u @ u + x.risk
        if x.third is None:
            return [*x.first @ u, *second, *[ring(0)] * len(second)]
        third = x.first[:, :2] @ d + 2 * x.second[:, :2] @ u @ c
        return [*x.first @ u, *second, *third + x.third @ u @ u @ u + x.risk_slope @ u]

    following = parts(transition, np.concatenate([f, FACTOR @ e]))
    powers = [
        own
        for own in itertools.product(*(range(6 // weight + 1) for weight in (1, 1, 2, 2, 3, 3)))
        if np.dot(own, (1, 1, 2, 2, 3, 3)) <= 6
    ]
    position = {own: i for i, own in enumerate(powers)}

    def coefficients(polynomial):
        """Of its mean over the shocks."""
        row = np.zeros(len(powers))
        for own, value in polynomial.items():
            row[position[own[:6]]] += value * math.prod(
                RAW_MOMENTS[i][k] for i, k in enumerate(own[6:])
            )
        return row

    def monomial(factors, own):
        return math.prod((x**k for x, k in zip(factors, own, strict=True) if k), start=ring(1))

    motion = np.array([coefficients(monomial(following, own)) for own in powers])
    means = np.r_[1, np.linalg.solve(np.eye(len(powers) - 1) - motion[1:, 1:], motion[1:, 0])]

    def covariance(polynomials, lag):
        rows = np.array([coefficients(p) for p in polynomials])
        later = [
            ring({(*own, 0, 0, 0): x for own, x in zip(powers, row, strict=True) if x})
            for row in rows @ np.linalg.matrix_power(motion, lag)
        ]
        products = [[coefficients(p * q) @ means for q in later] for p in polynomials]
        return products - np.outer(rows @ means, rows @ means)

    own = parts(variables, f)
    totals = [own[i] + own[i + 2] + own[i + 4] for i in range(2)]
    return covariance(symbols[:6], 0), [covariance(totals, lag) for lag in lags]


@pytest.mark.parametrize("order", [2, 3])
def test_closed_forms_match_the_motion_of_all_monomials(order):
    generator = np.random.default_rng(order)
    transition, variables = (random_expansion(generator, 2, size, order) for size in (5, 2))
    transition.first[:, :2] = [[0.9, 0.3], [-0.2, 0.8]]

    @jax.jit
    def closed(transition, variables):
        moments = PrunedMoments(transition, jnp.asarray(FACTOR), LAWS)
        return moments.of_state().covariance, [moments.autocovariance(variables, k) for k in (0, 3)]

    state, lagged = closed(transition, variables)
    expected_state, expected_lagged = by_monomials(transition, variables, (0, 3))
    expected_state = expected_state[: 2 * order, : 2 * order]
    np.testing.assert_allclose(state, expected_state, rtol=1e-12, atol=1e-12)
    np.testing.assert_allclose(lagged, expected_lagged, rtol=1e-12)


def moments_of_ar(rho, sd=0.5):
    """The second, fourth and sixth, under Laplace shocks."""
    k2, k4, k6 = (k * sd**n / (1 - rho**n) for n, k in ((2, 1), (4, 3), (6, 30)))
    return k2, k4 + 3 * k2**2, k6 + 15 * k4 * k2 + 15 * k2**3


@pytest.mark.parametrize("rho", [0.0, 0.9, 0.9995])
@pytest.mark.thorough
def test_powers_of_an_autoregression(rho):
    moments = jd.solve(jd.parse(POWERS), jd.Perturbation(3), {"rho": rho}).moments()
    second, fourth, sixth = moments_of_ar(rho)
    assert moments.method["variance"] == "closed form"
    assert moments.mean["square"] == pytest.approx(second, rel=1e-10)
    assert moments.variance["square"] == pytest.approx(fourth - second**2, rel=1e-10)
    assert moments.variance["cube"] == pytest.approx(sixth, rel=1e-10)


def test_a_root_too_near_one_is_reported():
    moments = jd.solve(jd.parse(POWERS), jd.Perturbation(3), {"rho": 0.99999}).moments()
    with pytest.warns(jd.ResultWarning, match="too near 1"):
        assert np.isnan(moments.variance["cube"])


def test_response_of_the_powers():
    """Given the shock, the later ones add their variance v, and the baseline has today's too."""
    response = jd.solve(jd.parse(POWERS), jd.Perturbation(3)).irf("e", 6, size=2.0)
    decay = 0.9 ** np.arange(6)
    v = 0.25 * (1 - decay**2) / (1 - 0.81)
    np.testing.assert_allclose(response["square"], (4 - 0.25) * decay**2, rtol=1e-10)
    np.testing.assert_allclose(response["cube"], 8 * decay**3 + 6 * decay * v, rtol=1e-10)


@pytest.mark.thorough
def test_stationary_covariance_has_a_gradient_in_a_batch():
    """A state whose third-order part is the cube of an autoregression."""

    def variance(rho):
        first = jnp.array([[rho, 0, 1], [0, 0, 0]])
        third, zero = jnp.zeros((2, 3, 3, 3)).at[1, 0, 0, 0].set(1), jnp.zeros(2)
        transition = Expansion(zero, first, jnp.zeros((2, 3, 3)), zero, third, 0 * first, zero)
        moments = PrunedMoments(transition, jnp.array([[0.5]]), [jd.Laplace()])
        return moments.of_state().covariance[-1, -1]

    roots = jnp.array([0.3, 0.99])
    found = jax.jit(jax.vmap(jax.value_and_grad(variance)))(roots)
    expected = jax.jit(jax.vmap(jax.value_and_grad(lambda rho: moments_of_ar(rho)[2])))(roots)
    np.testing.assert_allclose(found, expected, rtol=1e-10)


def test_series_has_second_derivatives_and_an_end():
    def geometric(x):
        return sum_along(lambda p: x * p, jnp.sum, jnp.ones(()), terms_until(x[None, None], 1e-20))

    assert jax.jit(jax.hessian(geometric))(jnp.asarray(0.99)) == pytest.approx(2e6, rel=1e-10)
    assert terms_until(jnp.eye(1), 1e-20) > LONGEST


def test_a_linear_model_does_not_claim_normal_kurtosis():
    model = jd.parse(ASSET).with_distributions({"Ed": jd.Uniform()})
    moments = jd.solve(model, jd.Perturbation()).moments()
    assert moments.method["kurtosis"] == "simulation"
    assert moments.variance["D"] == pytest.approx(4 / 3)
    assert moments.kurtosis["D"] == pytest.approx(3 - 1.2 * 0.75**2 / (1 - 0.5**4), abs=0.03)


def test_moments_that_do_not_exist():
    model = jd.parse(POWERS.replace("laplace", "student_t(4)") + "varobs x;")
    solution = jd.solve(model, jd.Perturbation(2))
    moments = solution.moments(periods=1000)
    assert moments.mean["square"] == pytest.approx(0.25 / 0.19)
    assert solution.irf("e", 2, start="mean")["x"][1] == pytest.approx(0.45)
    for value in (
        lambda: moments.variance["square"],
        lambda: moments.autocovariance(0)["square"],
        lambda: moments.covariance.loc["x", "square"],
        lambda: moments.kurtosis["square"],
    ):
        with pytest.warns(jd.ResultWarning, match=r"e is StudentT\(df=4.0\), which has no moment"):
            assert np.isnan(value())
    with pytest.raises(jd.ModelError, match=r"no moment of order 4.*init='steady_state'"):
        data = pd.DataFrame({"x": [0.1, 0.2]})
        jd.Likelihood(model, data, solver=solution.solver, filter=jd.SmolyakKalman())()
    with pytest.raises(jd.ModelError, match="no moment of order 3, and order 3 needs it"):
        jd.solve(model.with_distributions({"e": jd.StudentT(3)}), jd.Perturbation(3))


def test_skewness_is_for_shocks_without_a_distribution():
    with pytest.raises(jd.ModelError, match=r"skewness: e is Laplace\(\), which is symmetric"):
        jd.solve(jd.parse(POWERS), jd.Perturbation(3, skewness={"e": 1.0}))
