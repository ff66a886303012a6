"""Occasionally binding constraints."""

import re

import jax
import numpy as np
import pytest
import scipy.stats
import sympy
from derivatives import value_gradient_and_hessian
from models import edited
from numpy.testing import assert_allclose
from scipy import stats

import jaxdsge as jd
from jaxdsge.model import symbols
from jaxdsge.solvers.projection.reduction.separation import separated

# The three-equation New Keynesian model, with the natural rate as its only state.
SMALL = """var y infl r natural; varexo e; parameters floor; floor = 0; model;
    y = y(+1) - (r - infl(+1) - natural);
    infl = 0.99*infl(+1) + 0.05*y;
    r = max(floor, 0.01 + 1.5*infl + 0.5*y);
    natural = 0.005 + 0.5*natural(-1) + e; end;
    steady_state_model; y = 0; infl = 0; r = 0.01; natural = 0.01; end;
    shocks; var e; stderr 0.008; end;"""
RULE = "r = max(floor, 0.01 + 1.5*infl + 0.5*y)"
FINE = jd.Smolyak(5, quadrature_level=9, bounds={"natural": (-0.04, 0.06)})
COARSE = jd.Smolyak(3, bounds=FINE.bounds)
NATURAL = np.linspace(-0.025, 0.045, 57)

# Investment cannot fall below a share of its steady state; mu is that constraint's multiplier.
IRREVERSIBLE = """var c k i mu a; varexo e; parameters share; share = 0.97; model;
    1/c - mu = 0.96*(0.33*exp(a(+1))*k^(-0.67)/c(+1) + 0.9*(1/c(+1) - mu(+1)));
    c + i = exp(a)*k(-1)^0.33; k = 0.9*k(-1) + i; a = 0.8*a(-1) + e;
    [mcp='mu > 0'] i = share*steady_state(i); end;
    steady_state_model; a = 0; mu = 0; k = (0.33/(1/0.96 - 0.9))^(1/0.67); i = 0.1*k;
    c = k^0.33 - i; end; shocks; var e; stderr 0.013; end;"""


def dense_grid_solution(floor):
    """Time iteration on 1,001 points, with the shock's density summed over the same points."""
    natural = np.linspace(-0.09, 0.11, 1001)
    chances = scipy.stats.norm.pdf(natural, 0.005 + 0.5 * natural[:, None], 0.008)
    chances /= chances.sum(axis=1, keepdims=True)
    y = infl = np.zeros_like(natural)
    for _ in range(200):
        demand, expected = chances @ (y + infl) + natural, 0.99 * chances @ infl
        rate = np.maximum(floor, (0.01 + 1.5 * expected + 0.575 * demand) / 1.575)
        y = demand - rate
        infl = expected + 0.05 * y
    return {n: np.interp(NATURAL, natural, v) for n, v in {"y": y, "infl": infl, "r": rate}.items()}


@pytest.fixture(scope="module")
def small():
    return jd.parse(SMALL)


def test_it_agrees_with_a_dense_grid(small):
    policy, right = jd.solve(small, FINE).policy({"natural": NATURAL}), dense_grid_solution(0.0)
    assert 5 < np.sum(policy["r"] == 0) == np.sum(right["r"] == 0)
    unconstrained = dense_grid_solution(-1.0)
    for name in right:
        effect = np.abs(right[name] - unconstrained[name]).max()
        assert_allclose(policy[name], right[name], rtol=0, atol=effect / 100)


def test_a_bound_that_is_far_away_changes_nothing(small):
    policy = jd.solve(small, FINE, {"floor": -1.0}).policy({"natural": NATURAL})
    for name, right in dense_grid_solution(-1.0).items():
        assert_allclose(policy[name], right, rtol=0, atol=1e-11)


@pytest.mark.thorough
def test_the_mcp_tag_is_the_same_constraint(small):
    tagged = jd.parse(edited(SMALL, RULE, "[mcp='r > floor'] r = 0.01 + 1.5*infl + 0.5*y"))
    ours, expected = (jd.solve(m, COARSE).policy({"natural": NATURAL}) for m in (tagged, small))
    assert_allclose(ours.to_frame(), expected.to_frame(), rtol=0, atol=1e-13)
    with pytest.warns(jd.ResultWarning, match="cannot see the kink"):
        assert jd.solve(tagged, jd.Perturbation()).policy({"natural": -0.03})["r"] < 0


def test_limits_on_both_sides_of_a_curved_equation():
    model = jd.parse("""var x a; varexo e; model; a = a(-1)/2 + e;
        [mcp='-1 < x < 0.5'] x^3 + x = a; end; shocks; var e; stderr 1; end;""")
    x = jd.solve(model, jd.Smolyak(2)).policy({"a(-1)": 0.0, "e": [-4, -0.625, 0.327, 3]})["x"]
    assert_allclose(x[1:3], [-0.5, 0.3], rtol=1e-13)
    assert (x[0], x[3]) == (-1, 0.5)


@pytest.mark.thorough
def test_a_multiplier_is_positive_only_where_its_constraint_binds():
    solver = jd.Smolyak(3, bounds={"k(-1)": (3.0, 4.3), "a": (-0.12, 0.12)})
    solution = jd.solve(jd.parse(IRREVERSIBLE), solver)
    paths = solution.simulate(20_000)
    slack = paths["i"] - 0.97 * solution.steady_state["i"]
    assert paths["mu"].min() == 0 and slack.min() > -1e-15
    assert np.abs(paths["mu"] * slack).max() < 1e-16
    assert 0.1 < np.mean(paths["mu"] > 1e-12) < 0.6


def test_a_policy_that_only_the_expectations_hold():
    """tanh(q - a') does not factor, and its mean is zero at q = E a'."""
    model = jd.parse("""var q x a; varexo e; model; a = a(-1)/2 + e;
        0 = tanh(q - a(+1)); x = max(-0.1, q - x/2); end; shocks; var e; stderr 0.3; end;""")
    policy = jd.solve(model, jd.Smolyak(2)).policy({"e": [-0.9, 0.3]})
    assert_allclose(policy["q"], [-0.45, 0.15], rtol=1e-10)
    assert_allclose(policy["x"], [-0.1, 0.1], rtol=1e-10)


@pytest.mark.thorough
def test_derivatives_across_the_kink(small):
    def output(floor):
        return jd.solve(small, COARSE, {"floor": floor}).policy({"natural": 0.0})["y"]

    difference = (output(1e-7) - output(-1e-7)) / 2e-7
    assert difference < -0.01
    assert jax.grad(output)(0.0) == pytest.approx(difference, rel=1e-6)


def test_taking_todays_variables_out_keeps_the_equation():
    structure = jd.parse("""var c v; varexo e; parameters tau; model; v = min(-1, v(-1) + e);
        c = (v(+1)/v)^tau*exp(tau*(c(+1) - c)) + (c(+1)/c - 1)^2 + log(c(+1)/c)
            + sqrt(c(+1) - c/2); end;""").structure
    after = separated(structure)
    values = {symbols.current("tau"): 0.7}
    for at, pair in (
        (symbols.current, (2, -3)),
        (symbols.lead, (3, -2)),
        (symbols.steady, (1, -4)),
    ):
        values |= dict(zip(map(at, "cv"), map(sympy.Float, pair), strict=True))

    def condition(of):
        z = {symbols.current(e.name): e.expression for e in of.expectations}
        return float(of.conditions[1].expression.xreplace(z).xreplace(values))

    assert condition(after) == pytest.approx(condition(structure), rel=1e-13)
    holding_today = [e for e in after.expectations if e.expression.has(*map(symbols.current, "cv"))]
    assert len(holding_today) == 1  # the root of a difference


@pytest.mark.filterwarnings("ignore::jaxdsge.BoundsWarning")
@pytest.mark.thorough
def test_the_bundled_model_never_breaks_its_bound():
    paths = jd.solve(jd.example("nk_zlb"), jd.Smolyak(3)).simulate(100_000)
    assert paths["R"].min() == 1 and paths["int_obs"].min() == 0
    assert 0.03 < np.mean(paths["R"] == 1) < 0.08
    assert np.array_equal(paths["R"], np.maximum(paths["Rn"], 1))


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::jaxdsge.BoundsWarning")
def test_the_bundled_model_far_from_its_bound_is_the_unconstrained_one():
    text = jd.examples.MODELS["nk_zlb"].read_text()
    free = jd.parse(edited(text, "max(exp(floor/400), Rn)", "Rn + 0*floor"))
    far = jd.solve(jd.parse(text), jd.Smolyak(3), {"floor": -50.0}).simulate(1000)
    unconstrained = jd.solve(free, jd.Smolyak(3))
    paths, linear = unconstrained.simulate(1000), jd.solve(free, jd.Perturbation()).simulate(1000)
    # One approximates the expectations and the other the policies, each with its own small error.
    for name in ("y", "infl", "R"):
        nonlinearity = np.abs(paths[name] - linear[name]).max()
        assert_allclose(far[name], paths[name], rtol=0, atol=nonlinearity / 10)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::jaxdsge.BoundsWarning")
@pytest.mark.filterwarnings("ignore:Perturbation cannot see")
def test_the_data_prefer_the_solution_that_sees_the_bound():
    model, data = jd.example("nk_zlb"), jd.example_data("nk_zlb_simulated")
    likelihood = jd.Likelihood(model, data, jd.Smolyak(3))
    assert likelihood() > jd.Likelihood(model, data, jd.Perturbation())() + 10


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::jaxdsge.BoundsWarning")
def test_a_constrained_likelihoods_gradient_and_hessian_match_differences():
    model = jd.parse(IRREVERSIBLE + "varobs i; shocks; var i; stderr 0.002; end;")
    solver = jd.Smolyak(2)
    path = jd.solve(model, solver).simulate(40)
    assert 0.05 < np.mean(path["mu"] > 0) < 0.95
    likelihood = jd.Likelihood(model, {"i": path["i"]}, solver, init="steady_state")

    def value(share):
        return likelihood({"share": share})

    step = 1e-6
    below, at, above = (float(value(0.97 + move)) for move in (-step, 0, step))
    _, slope, curvature = jax.jit(value_gradient_and_hessian(value))(0.97)
    assert slope == pytest.approx((above - below) / (2 * step), rel=1e-4)
    assert curvature == pytest.approx((above - 2 * at + below) / step**2, rel=1e-2)


@pytest.mark.parametrize(
    ("tag", "message"),
    [
        ("mcp='r = 0'", "must look like"),
        ("mcp", "must look like"),
        ("mcp='0 < r > 1'", "must look like"),
        ("mcp='rr > 0'", "Did you mean 'r'"),
        ("mcp='r > y'", "only numbers and parameters"),
        ("mcp='r > flor'", "Did you mean 'floor'"),
        ("mcp='r > 0', mcp='r < 1'", "one mcp tag"),
    ],
)
def test_bad_tags(tag, message):
    with pytest.raises(jd.ModelError, match=f"(?i)line 4.*{message}"):
        jd.parse(edited(SMALL, RULE, f"[{tag}] r = 1.5*infl"))


@pytest.mark.thorough
def test_a_slack_constraint_leaves_two_euler_equations_for_consumption():
    text = """var c k1 k2 r1 r2 a mu; varexo e; model;
        c + k1 + k2 = exp(a)*(k1(-1)^0.3 + k2(-1)^0.3);
        1/c - mu = 0.95*r1(+1)/c(+1); 1/c = 0.95*r2(+1)/c(+1);
        r1 = 0.3*exp(a)*k1(-1)^(-0.7); r2 = 0.3*exp(a)*k2(-1)^(-0.7);
        [mcp='mu > 0'] k1 = -100; a = 0.9*a(-1) + e; end;
        steady_state_model; a = 0; mu = 0; k1 = 0.285^(1/0.7); k2 = k1; r1 = 1/0.95; r2 = r1;
        c = 2*k1^0.3 - 2*k1; end; shocks; var e; stderr 0.01; end;"""
    policy = jd.solve(jd.parse(text), jd.Smolyak(2)).policy({"e": 0.01})
    assert policy["c"] == pytest.approx(0.715 * np.exp(0.01) * 2 * 0.285 ** (0.3 / 0.7), rel=1e-3)
    assert policy["mu"] == 0


def test_a_jbendge_file_takes_a_constraint():
    """A price that cannot fall below a floor. The dividend is white noise, so E[P'] is constant."""
    model = jd.parse("""
        $ModelSpec P - max(-0.5, D + 0.5 * Z); Z = P_f; D_f = Ed;
        $ShockDist Ed: NORMAL, MEAN=0, SIGMA=1; $StatesGridBounds D = -4, 4;""")
    solution = jd.solve(model, jd.Smolyak(3, quadrature_level=15))
    expected = 0.0
    for _ in range(50):
        gap = -0.5 - 0.5 * expected
        expected = 0.5 * expected + gap * stats.norm.cdf(gap) + stats.norm.pdf(gap)
    prices = solution.policy({"D": np.array([-2.0, 1.0])})["P"]
    assert_allclose(prices, [-0.5, 1 + 0.5 * expected], atol=0.01)


@pytest.mark.thorough
def test_a_deflationary_spiral_is_told_from_a_solver_that_gave_up():
    model, params = jd.example("nk_zlb_us"), {"rho_r": 0.88, "stderr e_b": 0.4}
    with pytest.raises(jd.SolveError, match=r"no equilibrium.*deflationary spiral") as caught:
        jd.solve(model, jd.Smolyak(), params)
    share = int(re.search(r"about (\d+)%", str(caught.value))[1]) / 100

    def scaled(factor):
        names = [f"stderr {e}" for e in model.shocks]
        return params | {name: factor * (dict(model.params) | params)[name] for name in names}

    # Function iteration, which shares no step with Newton's method, ends at the same size.
    iteration = jd.Smolyak(method="iteration", damping=0.3, max_iterations=3_000, tolerance=1e-8)
    assert jd.solve(model, iteration, scaled(0.95 * share)).iterations < 3_000
    with pytest.raises(jd.SolveError):
        jd.solve(model, iteration, scaled(1.05 * share))


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::jaxdsge.BoundsWarning")
def test_a_batch_with_a_failure_has_the_values_of_single_calls():
    model, data = jd.example("nk_zlb_us"), jd.example_data("us_1995_2018")
    likelihood = jd.Likelihood(model, data[:8], jd.Smolyak(3), jd.ExtendedKalman(), "steady_state")
    params = {"rho_r": np.array([0.6, 0.88, 0.78, 0.7]), "stderr e_b": np.array([2, 4, 3, 3]) / 10}
    singly = [float(likelihood({name: x[i] for name, x in params.items()})) for i in range(4)]
    assert np.isfinite(singly).tolist() == [True, False, True, True]
    assert_allclose(likelihood.batch(params), singly, rtol=1e-9)
