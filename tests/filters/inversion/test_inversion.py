"""The inversion filter against closed forms, the Kalman filter, and the shocks of a simulation."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from marks import thoroughly
from numpy.testing import assert_allclose
from scipy import stats

import jaxdsge as jd
from jaxdsge.numerics.probability.skewed import Skewed

GROWTH = """
var y c k a g; varexo e_a e_idle e_g; parameters alpha rho;
alpha = 0.33; rho = 0.9;
model;
  1/c = 0.98/c(+1)*(alpha*y(+1)/k + 0.9);
  y = exp(a)*k(-1)^alpha;
  k = y - c - 0.2*exp(g) + 0.9*k(-1);
  a = rho*a(-1) + e_a;
  g = 0.7*g(-1) + e_g + e_idle;
end;
initval; k = 4.5; y = 1.6; c = 1; end;
shocks; var e_a; stderr 0.02; var e_g; stderr 0.1; corr e_a, e_g = 0.3; end;
varobs y c;
"""
COVARIANCE = np.array([[0.02**2, 0.3 * 0.002], [0.3 * 0.002, 0.1**2]])
SHOCKS = np.random.default_rng(0).multivariate_normal([0, 0], COVARIANCE, 12)
ALL_SHOCKS = np.insert(SHOCKS, 1, 0.0, axis=1)


@pytest.fixture(scope="module")
def model():
    return jd.parse(GROWTH)


@pytest.fixture(scope="module")
def data(model):
    return jd.solve(model).simulate(shocks=ALL_SHOCKS).to_frame()[["y", "c"]]


def static(function, data, size=1, **options):
    """y_t = function(e_t)."""
    options = {"shock_covariance": np.ones(size), "initial": (np.zeros(size), 0.0)} | options
    space = jd.StateSpace(lambda state, shocks: shocks, function, **options)
    return jd.Likelihood(space, data, filter=jd.Inversion())


def test_it_is_the_kalman_filter_on_a_linear_model_with_a_known_start(model, data):
    kalman = jd.Likelihood(model, data, filter=jd.Kalman(), init="steady_state", presample=2)
    inversion = kalman.with_methods(filter=jd.Inversion())
    for params in ({}, {"rho": 0.5, "stderr e_g": 0.2}):
        assert inversion(params) == pytest.approx(float(kalman(params)), rel=1e-10)
    assert inversion.status({"stderr e_idle": 0.1}) is jd.Status.SHOCKS_NOT_UNIQUE
    assert inversion({"stderr e_g": 0.0}) == -np.inf
    assert inversion.filter == kalman.with_methods(filter=jd.Inversion(50)).filter
    assert not inversion.filter.is_random


@pytest.mark.thorough
def test_the_twisted_filter_tends_to_it_as_the_measurement_errors_vanish(model, data):
    exact = jd.Likelihood(model, data, jd.Perturbation(2), jd.Inversion(), "steady_state")
    noisy = jd.parse(f"{GROWTH} shocks; var y; stderr 1e-5; var c; stderr 1e-5; end;")
    twisted = jd.Likelihood(noisy, data, jd.Perturbation(2), jd.TwistedParticle(), "steady_state")
    assert twisted() == pytest.approx(float(exact()), abs=0.01)


@pytest.mark.parametrize(
    "solver",
    [jd.Perturbation(2), *map(thoroughly, [jd.Perturbation(3, pruning=False), jd.Smolyak(3)])],
    ids=str,
)
def test_it_recovers_the_shocks_of_a_simulation_and_their_density(model, solver):
    solution = jd.solve(model, solver)
    paths = solution.simulate(shocks=ALL_SHOCKS).to_frame()
    likelihood = jd.Likelihood(model, paths[["y", "c"]], solver, jd.Inversion(), "steady_state")
    smoothed = likelihood.smoothed()
    assert_allclose(smoothed.to_frame()[list(model.shocks)], ALL_SHOCKS, atol=1e-10)
    assert_allclose(smoothed["k"], paths["k"], rtol=1e-10)
    assert not smoothed.sd["k"].any()

    def derivative(period, shock):
        step = np.zeros_like(ALL_SHOCKS)
        step[period, shock] = 1e-5
        up, down = (solution.simulate(shocks=ALL_SHOCKS + s * step) for s in (1, -1))
        return [(up[name][period] - down[name][period]) / 2e-5 for name in "yc"]

    jacobians = [[derivative(period, shock) for shock in (0, 2)] for period in range(len(SHOCKS))]
    terms = stats.multivariate_normal(cov=COVARIANCE).logpdf(SHOCKS)
    assert likelihood() == pytest.approx((terms - np.linalg.slogdet(jacobians)[1]).sum(), abs=1e-6)


@pytest.mark.thorough
def test_the_gradient_through_a_second_order_solution(model, data):
    likelihood = jd.Likelihood(model, data, jd.Perturbation(2), jd.Inversion(), "steady_state")
    params = {"alpha": 0.331, "stderr e_g": 0.12}
    for name, derivative in jax.grad(likelihood)(params).items():
        up, down = (likelihood(params | {name: params[name] + step}) for step in (1e-7, -1e-7))
        assert_allclose(derivative, (up - down) / 2e-7, rtol=1e-5)


def arch(params):
    """x_t = rho x_(t-1) + sqrt(1 + x_(t-1)^2 / 4) e_t with Student t shocks, and y_t = sinh x_t."""
    return jd.StateSpace(
        lambda x, e: params["rho"] * x + jnp.sqrt(1 + x**2 / 4) * e,
        jnp.sinh,
        shock_covariance=params["sd"] ** 2,
        shock_distributions=jd.StudentT(5),
        initial=(0.3, 0.0),
        states=["x"],
    )


@pytest.mark.thorough
def test_value_gradient_hessian_and_forecast_against_a_closed_form():
    y, params = np.array([0.5, -1.2, 2.5, 9.0, -0.4]), {"rho": 0.6, "sd": 0.8}

    def exact(params):
        x = np.r_[0.3, np.arcsinh(y)]
        scale = params["sd"] * np.sqrt((1 + x[:-1] ** 2 / 4) * 3 / 5)
        terms = jax.scipy.stats.t.logpdf(x[1:], 5, params["rho"] * x[:-1], scale)
        return jnp.sum(terms - np.log(np.cosh(x[1:])))

    likelihood = jd.Likelihood(arch, y, filter=jd.Inversion(), params=params)
    for transform in (lambda f: f, jax.grad, jax.hessian):
        ours, theirs = (jax.tree.leaves(jax.jit(transform(f))(params)) for f in (likelihood, exact))
        assert_allclose(ours, theirs, rtol=1e-9)
    batch = likelihood.batch({"rho": np.array([0.6, np.nan])})
    assert_allclose(batch, [exact(params), -np.inf], rtol=1e-10)
    forecast, last = likelihood.forecast(1), np.arcsinh(y[-1])
    assert forecast["x"][0] == pytest.approx(0.6 * last, abs=1e-9)
    assert forecast.sd["x"][0] == pytest.approx(0.8 * math.sqrt(1 + last**2 / 4), rel=0.1)


def test_a_parabola_has_no_root_two_roots_or_one_that_counts():
    def space(params):
        return jd.StateSpace(
            lambda state, shock: shock,
            lambda e: params["a"] * e + params["b"] * e**2,
            shock_covariance=1.0,
            initial=(0.0, 0.0),
        )

    likelihood = jd.Likelihood(space, [0.2, 1.0], filter=jd.Inversion(), params={"a": 1, "b": 0})
    discriminant = np.sqrt(1 + 0.4 * np.array([0.2, 1.0]))
    expected = stats.norm.logpdf((discriminant - 1) / 0.2) - np.log(discriminant)
    assert likelihood({"b": 0.1}) == pytest.approx(expected.sum())  # The other is 10 s.d. out.
    for params, status in [
        ({"b": 0.3}, jd.Status.SHOCKS_NOT_UNIQUE),
        ({"a": 0.0, "b": 1.0}, jd.Status.SHOCKS_NOT_UNIQUE),  # flat where the search starts
        ({"a": 0.1, "b": -0.5}, jd.Status.NO_SHOCKS_FIT),
        ({"a": 0.0}, jd.Status.NO_SHOCKS_FIT),
    ]:
        assert likelihood.status(params) is status
        assert likelihood(params) == -np.inf


@pytest.mark.parametrize(
    ("function", "row"),
    [
        pytest.param(lambda e: e**3 - 3 * e, [0.0], id="no curvature at the root"),
        pytest.param(lambda e: jnp.maximum(1 + e, 0), [0.0], id="lower bound"),
        thoroughly(lambda e: e + 0.5 * e[0] * e[1], [0.0, 0.0]),
        thoroughly(lambda e: jnp.array([1.0, 0.3]) * (e[0] + 0.7 * e[1]), [1.0, 0.3]),
    ],
)
def test_other_kinds_of_second_root(function, row):
    assert static(function, [row], len(row)).status() is jd.Status.SHOCKS_NOT_UNIQUE


def test_a_root_is_found_although_the_first_start_is_flat():
    expected = stats.norm.logpdf(1.5) - math.log(3 * 1.5**2)
    assert static(lambda e: e**3, [1.5**3])() == pytest.approx(expected)


def test_the_density_of_a_skewed_shock():
    x, gamma = np.linspace(-3, 3, 7), stats.gamma(4, -2, 0.5)
    assert_allclose(Skewed(1.0).log_pdf(x), gamma.logpdf(x))
    assert_allclose(Skewed(-1.0).log_pdf(x), gamma.logpdf(-x))


def test_what_it_cannot_serve_is_refused(model, data):
    with pytest.raises(jd.Error, match="cannot have measurement errors"):
        static(lambda e: e, [1.0], noise_covariance=0.1)
    with pytest.raises(jd.Error, match="3 shocks of nonzero size for 2 series"):
        jd.Likelihood(model, data, filter=jd.Inversion(), params={"stderr e_idle": 0.1})
    with pytest.raises(jd.DataError, match="missing values in rate"):
        static(lambda e: e, pd.DataFrame({"rate": [1.0, np.nan]}))
    with pytest.raises(jd.Error, match="particles must"):
        jd.Inversion(1)


def test_an_uncertain_start_is_taken_as_known_only_on_request():
    def space(params):
        options = {"shock_covariance": 1.0, "initial": (2.0, params["variance"])}
        return jd.StateSpace(lambda x, e: x / 2 + e, lambda x: x, **options)

    asked, known = (
        jd.Likelihood(space, [0.3], filter=jd.Inversion(conditional=flag), params={"variance": v})
        for flag, v in [(True, 4.0), (False, 0.0)]
    )
    assert asked() == pytest.approx(stats.norm.logpdf(0.3, 1))
    assert "conditional=True" in repr(asked)
    assert known({"variance": 4.0}) == -np.inf


@pytest.mark.thorough
def test_from_an_uncertain_start_it_is_the_kalman_filter_and_smoother(model, data):
    kalman = jd.Likelihood(model, data, filter=jd.Kalman(), presample=2)
    inversion = kalman.with_methods(filter=jd.Inversion(1_000))
    assert inversion.filter.finer().particles == 4_000
    # Opposite pairs of draws make the means exact.
    for method in (jd.Likelihood.filtered, jd.Likelihood.smoothed):
        ours, theirs = method(inversion), method(kalman)
        assert_allclose(ours.to_frame(), theirs.to_frame(), atol=1e-8)
        assert_allclose(ours.sd.to_frame(), theirs.sd.to_frame(), rtol=0.1, atol=1e-7)
    ours, theirs = (each.shock_decomposition().to_frame() for each in (inversion, kalman))
    assert_allclose(ours, theirs, atol=1e-8)
    assert_allclose(inversion.forecast(2)["k"], kalman.forecast(2)["k"], rtol=1e-6)
    with pytest.raises(jd.Error, match="lag belongs to particle filters"):
        inversion.smoothed(lag=2)


@pytest.mark.parametrize("init", ["steady_state", thoroughly("stationary")])
def test_it_follows_shock_scales(init):
    model = jd.parse("""var x y; varexo e idle u; model; x = 0.8*x(-1) + e + idle; y = 2*x + u; end;
        shocks; var e; stderr 1; var u; stderr 0.5; corr e, u = 0.3; end; varobs x y;""")
    data = pd.DataFrame({"x": [1.0, -4.0, 0.5], "y": [2.5, -6.0, 1.2]})
    options = {"init": init, "shock_scales": {"e": [2.0, 6.0, 1.0], "u": [1.0, 3.0, 0.5]}}
    found, kalman = (
        jd.Likelihood(model, data, filter=f, **options) for f in (jd.Inversion(), None)
    )
    assert found(key=0) == pytest.approx(float(kalman()), abs=1e-9)
    ours, theirs = (each.smoothed().to_frame()[["e", "u"]][1:] for each in (found, kalman))
    assert_allclose(ours, theirs, atol=1e-9)
