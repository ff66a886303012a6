import warnings

import jax
import numpy as np
import pytest
from derivatives import value_gradient_and_hessian
from marks import thoroughly
from models import ASSET, GROWTH, LARGE_ERRORS, without_section
from numpy.testing import assert_allclose
from textbook import central_differences

import jaxdsge as jd
from jaxdsge.backend.compiler import logarithm

SOLVERS = {f"order {order}": jd.Perturbation(order) for order in (1, 2, 3)} | {
    "global": jd.Smolyak(3)
}
FILTERS = {
    "kalman": jd.Kalman(),
    "extended": jd.ExtendedKalman(),
    "unscented": jd.UnscentedKalman(),
    "central": jd.CentralDifferenceKalman(),
    "smolyak": jd.SmolyakKalman(3),
    "sum": jd.SmolyakSum(3),
}
# Each pair takes long to compile. These have every filter both with a pruned solution, for which
# several have closed forms, and without.
PAIRS = [
    ("global", "smolyak"),
    *(thoroughly("order 1", name) for name in ("kalman", "unscented", "sum")),
    *(thoroughly("order 2", name) for name in ("extended", "unscented", "central", "sum")),
    *(thoroughly("order 3", name) for name in ("central", "smolyak")),
    *(thoroughly("global", name) for name in ("extended", "central")),
]


def with_holes(data):
    data = data[:20].copy()
    data.iloc[0, 0] = data.iloc[3, :] = data.iloc[7, 1:] = np.nan
    return data


def assert_gradient_matches(likelihood, params):
    expected = central_differences(likelihood, params, 1e-6)
    assert jax.jit(jax.grad(likelihood))(params) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(("solver", "filter"), PAIRS)
def test_gradients_from_a_known_start_with_missing_data(growth, large, solver, filter):
    likelihood = jd.Likelihood(
        growth, with_holes(large), SOLVERS[solver], FILTERS[filter], "steady_state"
    )
    assert_gradient_matches(likelihood, growth.params | LARGE_ERRORS | {"tau": 10.0})


@pytest.mark.thorough
def test_gradients_through_automatic_bounds_a_numerical_steady_state_and_a_stationary_start(large):
    model = jd.parse(
        without_section(without_section(GROWTH, "StatesGridBounds"), "SteadyStatesAnalytic")
    )
    assert_gradient_matches(
        jd.Likelihood(model, large[:20]), model.params | LARGE_ERRORS | {"tau": 10.0}
    )


@pytest.mark.thorough
def test_gradients_with_many_states_and_a_singular_covariance():
    model, data = jd.example("nk_small"), with_holes(jd.example_data("us_quarterly"))
    likelihood = jd.Likelihood(model, data, jd.Perturbation(2), FILTERS["central"])
    assert_gradient_matches(
        likelihood, {name: model.params[name] for name in ("tau", "rho_z", "stderr e_g")}
    )


@pytest.mark.thorough
def test_the_sum_filter_has_a_gradient():
    def space(p):
        return jd.StateSpace(
            lambda x, e: p["rho"] * x + 0.1 + e,
            lambda x: x**2,
            shock_covariance=p["q"],
            noise_covariance=0.2,
            initial=(0.5, 0),
        )

    params = {"rho": 0.8, "q": 0.4}
    assert_gradient_matches(
        jd.Likelihood(space, [0.3, 1.5, np.nan, 0.1, 2.0], filter=jd.SmolyakSum(5), params=params),
        params,
    )


@pytest.mark.parametrize(
    ("filter", "idle"),
    [("smolyak", 0), ("central", 0), thoroughly("unscented", 8), thoroughly("central", 8)],
)
def test_the_gradient_where_a_zero_coefficient_silences_a_state(filter, idle):
    def space(p):
        def transition(s, e):
            return [p["a"] * e[0], s[0] + e[0], *(s[2:] / 2 + e[0])]

        return jd.StateSpace(
            transition,
            lambda s: s[1],
            shock_covariance=1,
            noise_covariance=0.1,
            initial=(np.zeros(2 + idle), 0),
        )

    likelihood = jd.Likelihood(
        space, [1.0, 1.5, 0.2, -0.7], filter=FILTERS[filter], params={"a": 0.0}
    )
    with warnings.catch_warnings():
        # A variance of 1e-10 magnifies the rounding in the later pivots, which can turn negative.
        warnings.filterwarnings("ignore", "The quadrature's negative weights")
        expected = (likelihood({"a": 1e-5}) - likelihood({"a": -1e-5})) / 2e-5
    assert jax.grad(likelihood)({"a": 0.0})["a"] == pytest.approx(float(expected), rel=1e-6)
    assert abs(expected) > 0.1


def test_a_linear_models_hessian_matches_the_closed_form():
    # One price, of variance 1 / ((1 - rho^2) (1 - a rho)^2) + 1/4.
    def exact(x):
        variance = 1 / ((1 - x[1] ** 2) * (1 - x[0] * x[1]) ** 2) + 0.25
        return jax.scipy.stats.norm.logpdf(1.3, 0, variance**0.5)

    likelihood, at = (
        jd.Likelihood(jd.parse(ASSET), {"Price": [1.3]}, jd.Perturbation(), FILTERS["central"]),
        np.array([0.9, 0.5]),
    )
    ours = jax.jit(jax.hessian(lambda x: likelihood({"a": x[0], "rho": x[1]})))(at)
    assert_allclose(ours, jax.jit(jax.hessian(exact))(at), rtol=1e-9)


def assert_hessian_matches(likelihood, params):
    def value(x):
        return likelihood(dict(zip(params, x, strict=True)))

    derivatives = jax.jit(value_gradient_and_hessian(value))
    at = np.array(list(params.values()))
    expected = [
        (derivatives(at + step)[1] - derivatives(at - step)[1]) / (2 * step.sum())
        for step in np.diag(1e-5 * at)
    ]
    assert_allclose(derivatives(at)[2], expected, rtol=1e-5)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("solver", "filter", "init"),
    [
        ("global", "smolyak", "steady_state"),
        ("order 2", "central", "stationary"),
        ("order 1", "extended", "stationary"),
    ],
)
def test_hessians_match_differences_of_gradients(growth, large, solver, filter, init):
    likelihood = jd.Likelihood(
        growth, with_holes(large), SOLVERS[solver], FILTERS[filter], init, params=LARGE_ERRORS
    )
    assert_hessian_matches(likelihood, {"tau": 10.0, "alpha": 0.4, "stderr Ea": 0.035})


@pytest.mark.thorough
def test_the_hessian_at_order_3_matches_differences_of_gradients():
    # Capital is the only state, since a second one would take far longer to compile.
    model = jd.parse("""var c k; varexo e; parameters tau alpha; tau = 2; alpha = 0.4; model;
        c^(-tau) = 0.95*c(+1)^(-tau)*alpha*exp(e(+1))*k^(alpha - 1);
        c + k = exp(e)*k(-1)^alpha; end;
        steady_state_model; k = (0.95*alpha)^(1/(1 - alpha)); c = k^alpha - k; end;
        varobs c; shocks; var e; stderr 0.1; var c; stderr 0.01; end;""")
    data = {"c": [0.33, 0.36, np.nan, 0.3, 0.28, 0.34]}
    likelihood = jd.Likelihood(
        model, data, SOLVERS["order 3"], FILTERS["unscented"], "steady_state"
    )
    assert_hessian_matches(likelihood, {"tau": 2.0, "alpha": 0.4, "stderr e": 0.1})


def test_a_failed_vector_has_a_zero_gradient_and_spoils_no_sum():
    likelihood = jd.Likelihood(jd.parse(ASSET), {"Price": [1.3, 0.2]}, jd.Perturbation())
    points = {"a": np.array([0.9, 1.5, np.nan]), "rho": np.array([0.5, 0.5, 0.5])}
    gradients = jax.jit(jax.vmap(jax.grad(likelihood)))(points)
    assert gradients["rho"][0] != 0
    assert_allclose([gradients["a"][1:], gradients["rho"][1:]], 0)


def test_gradients_follow_a_parameter_that_the_steady_state_sets():
    model = jd.parse("""var y; varexo e; parameters rho level c; rho = 0.5; level = 2;
        model; y = c + rho*y(-1) + e; end; steady_state_model; c = (1 - rho)*level; y = level; end;
        shocks; var e = 1; end; varobs y;""")
    likelihood = jd.Likelihood(model, {"y": [2.5]}, init="steady_state")
    with pytest.raises(jd.ModelError, match="'c' is set by the steady state"):
        jax.grad(likelihood)(model.params)
    assert jax.grad(likelihood)({"level": 2.0})["level"] == pytest.approx(0.5)


def test_the_logarithm_has_second_derivatives_inside_a_loop():
    def curvature(log):
        def looped(a):
            return jax.lax.scan(lambda c, _: (log(c * a + 2) ** 2, None), a, length=3)[0]

        return jax.hessian(looped)(1.3)

    assert_allclose(curvature(logarithm.log), curvature(jax.numpy.log), rtol=1e-12)
