"""Higher orders, moments and impulse responses, against closed forms and simulation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from marks import thoroughly
from models import BROCK_MIRMAN
from numpy.testing import assert_allclose
from textbook import central_differences

import jaxdsge as jd
from jaxdsge.solvers.perturbation.tape import Kind, Operation, Tape

THIRD = jd.Perturbation(order=3)
# p = E exp(x'), so log p = rho x + log E exp(e'): each moment of the shock has a known effect.
CLAIM = """
var x p; varexo e; parameters rho; rho = 0.6;
model; x = rho*x(-1) + e; p = exp(x(+1)); end;
initval; p = 1; end; shocks; var e; stderr 0.1; end;
"""
VOLATILITY = """
var y v w; varexo e u;
model; y = 0.5*y(-1) + 0.1*y(-1)^2 + exp(v)*e; v = 0.7*v(-1) + u; w = y(+1)^2 + y^3; end;
shocks; var e; stderr 0.3; var u; stderr 0.4; end;
"""


@pytest.fixture(scope="module")
def volatility():
    return jd.solve(jd.parse(VOLATILITY), THIRD)


def test_each_order_is_the_taylor_polynomial_of_the_closed_form():
    model, steady = jd.parse(BROCK_MIRMAN), (0.3 * 0.95) ** (1 / 0.7)

    def exact(t):
        return (1 - 0.3 * 0.95) * jnp.exp(0.1 * t) * (steady + 0.03 * t) ** 0.3

    derivative, polynomial = exact, exact(0.0)
    for order, factorial in ((1, 1), (2, 2), (3, 6)):
        derivative = jax.grad(derivative)
        polynomial += derivative(0.0) / factorial
        policy = jd.solve(model, jd.Perturbation(order)).policy({"K": steady + 0.03, "A": 0.1})
        assert policy["C"] == pytest.approx(float(polynomial), rel=1e-12)


@pytest.mark.thorough
def test_skewness_enters_the_policy_and_the_draws():
    solution = jd.solve(jd.parse(CLAIM), jd.Perturbation(3, skewness={"e": -1.5}))
    gap, variance, third_moment = 0.6 * 0.2, 0.01, -1.5 * 0.1**3
    expected = 1 + gap + gap**2 / 2 + gap**3 / 6 + variance / 2 * (1 + gap) + third_moment / 6
    assert solution.policy({"e": 0.2})["p"] == pytest.approx(expected, rel=1e-13)
    moments = solution.moments()
    assert moments.method["variance"] == "simulation"
    assert moments.variance["x"] == pytest.approx(0.01 / 0.64, rel=0.02)
    assert moments.skewness["x"] == pytest.approx(-1.5 * 0.64**1.5 / (1 - 0.6**3), abs=0.05)


@pytest.mark.thorough
def test_shocks_that_do_not_add_agree_across_formats(volatility):
    model = jd.parse("""$ModelSpec
        Y_f = 0.5 * Y + 0.1 * Y^2 + e^V_f * Ee; V_f = 0.7 * V + Eu; Z = Y_f^2; W - Z - Y^3;
        $SteadyStatesAnalytic Y := 0; V := 0; W := 0;
        $ShockDist Ee: NORMAL, MEAN=0, SIGMA=0.3; Eu: NORMAL, MEAN=0, SIGMA=0.4;""")
    solution, shocks = jd.solve(model, THIRD), np.random.default_rng(0).normal(0, 0.3, (8, 2))
    assert_allclose(solution.simulate(shocks=shocks)["W"], volatility.simulate(shocks=shocks)["w"])
    assert solution.moments().autocovariance(2)["W"] == pytest.approx(
        volatility.moments().autocovariance(2)["w"]
    )
    assert_allclose(solution.irf("Eu", 6)["W"], volatility.irf("u", 6)["w"])


@pytest.mark.thorough
def test_the_third_order_autocorrelation_has_the_term_that_dynare_leaves_out():
    model = jd.parse(
        "var x y; varexo e; model; x = 0.6*x(-1) + e; y = x(-1)*e^2; end; shocks; var e = 1; end;"
    )
    moments = jd.solve(model, THIRD).moments()
    assert moments.variance["y"] == pytest.approx(3 / 0.64)
    assert moments.autocorrelation(1)["y"] == pytest.approx(0.2)
    assert moments.autocorrelation(3)["y"] == pytest.approx(0.2 * 0.36)


@pytest.mark.thorough
def test_closed_form_moments_match_a_long_simulation(volatility):
    path, moments = volatility.simulate(1_000_000).to_frame(), volatility.moments()
    assert_allclose(moments.covariance, path[["y", "v", "w"]].cov(), rtol=0.05, atol=0.003)
    assert moments.mean["w"] == pytest.approx(path["w"].mean(), abs=0.003)
    assert moments.autocorrelation(2)["w"] == pytest.approx(path["w"].autocorr(2), abs=0.01)
    assert moments.kurtosis["y"] == pytest.approx(path["y"].kurt() + 3, rel=0.1)
    assert list(moments.to_frame())[2:] == [
        "autocorrelation",
        "skewness (simulated)",
        "kurtosis (simulated)",
    ]


def test_variance_decomposition(volatility):
    model = jd.parse("""var x y; varexo a b; model; x = 0.5*x(-1) + a; y = x + b; end;
        shocks; var a = 0.75; var b = 4; corr a, b = 0.5; end;""")
    moments = jd.solve(model).moments()
    shares = moments.variance_decomposition()
    assert shares.loc["y", "b"] == pytest.approx(3 / (5 + 2 * 0.5 * 2 * 0.75**0.5))
    assert_allclose(shares.sum(axis=1), 1)
    assert (moments.kurtosis["y"], moments.method["kurtosis"]) == (3, "closed form")
    shares = volatility.moments().variance_decomposition()
    assert shares.loc["y", "u"] == pytest.approx(0, abs=1e-12)  # it only scales the other shock
    assert shares.loc["y", "interaction"] > 0.3


def test_linear_responses_follow_the_cholesky_order():
    model = jd.parse("""var x y; varexo a b; model; x = 0.5*x(-1) + a; y = b; end;
        shocks; var a = 4; var b = 1; corr a, b = 0.6; end;""")
    solution = jd.solve(model)
    assert_allclose(solution.irf("a", 3).to_frame(), [[2, 0.6], [1, 0], [0.5, 0]], atol=1e-14)
    assert_allclose(solution.irf("b", 1).to_frame(), [[0, 0.8]], atol=1e-14)
    assert solution.irf("a", 1, size=-1.0)["x"][0] == pytest.approx(-1)


@pytest.mark.parametrize("skewness", [0.0, 1.0])
@pytest.mark.thorough
def test_closed_form_responses_match_averaged_paths(skewness):
    solution = jd.solve(jd.parse(VOLATILITY), jd.Perturbation(3, skewness={"e": skewness}))
    keys = jax.random.split(jax.random.key(0), 400_000)
    drawn = jax.vmap(lambda key: solution.simulate(5, key=key))(keys)
    shocks = jnp.stack([drawn["e"], drawn["u"]], axis=-1)
    for position, (shock, size) in enumerate({"e": 0.6, "u": 0.8}.items()):
        hit = jax.vmap(lambda s: solution.simulate(shocks=s))(shocks.at[:, 0, position].set(size))
        response = solution.irf(shock, 5, size=size)
        for name in "yw":
            gaps = np.asarray(hit[name] - drawn[name])
            assert (np.abs(gaps.mean(axis=0) - response[name]) < 4 * gaps.std(axis=0) / 632).all()
    assert response["w"][0] > 0.1  # the volatility shock matters


@pytest.mark.thorough
def test_responses_from_named_starts():
    solution = jd.solve(jd.parse(CLAIM), jd.Perturbation(2))
    # p moves by rho dx + rho^2 (E x^2 given the shock, less E x^2) / 2.
    for lag, start in ((0.5, {"x(-1)": 0.5}), (0.0, "mean"), (0.0, "stochastic_steady_state")):
        expected = 0.6 * 0.1 + 0.18 * (2 * 0.6 * lag * 0.1)
        assert solution.irf("e", 1, start=start)["p"][0] == pytest.approx(expected, rel=1e-12)
    model = jd.parse(
        """var x y; varexo e; model; x = 0.5*x(-1) + e(+1)^2 + e^2; y = x(-1)*e; end;
        shocks; var e = 1; end;"""
    )
    solution = jd.solve(model, THIRD)
    for lag, start in ((0, "steady_state"), (2, "stochastic_steady_state"), (4, "mean")):
        assert solution.irf("e", 1, start=start)["y"][0] == pytest.approx(lag, abs=1e-10)


@pytest.mark.thorough
def test_global_responses_and_moments_come_from_simulation():
    model = jd.parse(BROCK_MIRMAN)
    local, solution = (
        jd.solve(model, THIRD),
        jd.solve(model, jd.Smolyak(4, bounds={"K": (0.12, 0.22), "A": (-0.2, 0.2)})),
    )
    for start in ("steady_state", "mean", "stochastic_steady_state", {"K": 0.17}):
        assert_allclose(
            solution.irf("Ea", 8, start=start, draws=100_000)["C"],
            local.irf("Ea", 8, start=start)["C"],
            rtol=2e-3,
        )
    assert solution.moments().method["mean"] == "simulation"
    assert solution.moments().variance["C"] == pytest.approx(
        local.moments().variance["C"], rel=0.03
    )


@pytest.mark.parametrize("order", [1, 2, thoroughly(3)])
def test_unit_roots_solve_and_simulate_and_leave_the_other_moments(order):
    text = CLAIM.replace("var x p;", "var x p level growth;").replace(
        "end;", "level = level(-1) + p - 1; growth = level - level(-1); end;", 1
    )
    solution = jd.solve(jd.parse(text), jd.Perturbation(order))
    path = solution.simulate(50)
    assert_allclose(path["level"], np.cumsum(path["p"] - 1), atol=1e-8)
    with pytest.warns(jd.ResultWarning, match="level: a unit root"):
        moments = solution.moments()
    assert moments.nonstationary == ("level",)
    assert np.isnan([moments.mean["level"], moments.variance["level"]]).all()
    expected = jd.solve(jd.parse(CLAIM), jd.Perturbation(order)).moments()
    assert moments.variance["growth"] == pytest.approx(expected.variance["p"], rel=1e-8)
    assert moments.mean["growth"] == pytest.approx(expected.mean["p"] - 1, abs=1e-10)


@pytest.mark.thorough
def test_a_unit_root_that_enters_only_at_second_order_takes_the_moments_too():
    model = jd.parse("""var w y z; varexo e; model; w = w(-1) + e; y = 0.5*y(-1) + w^2;
        z = y(-1) + e; end;
        shocks; var e = 1; end;""")
    with pytest.warns(jd.ResultWarning):
        assert jd.solve(model, jd.Perturbation(2)).moments().nonstationary == ("w", "y", "z")


def test_an_unpruned_path_follows_the_polynomial_and_says_when_it_explodes():
    model = jd.parse("var x; varexo e; model; x = 0.5*x(-1) + x(-1)^2 + e; end;")
    unpruned = jd.solve(model, jd.Perturbation(2, pruning=False))
    assert_allclose(unpruned.simulate(shocks=[0.2, 0, 0])["x"], [0.2, 0.14, 0.0896])
    with pytest.warns(jd.ResultWarning, match=r"exploded.*period 7.*pruning=True"):
        unpruned.simulate(shocks=[2.0] + [0] * 7)
    assert (
        abs(jd.solve(model, jd.Perturbation(2)).simulate(shocks=[2.0] + [0] * 49)["x"][-1]) < 1e-9
    )


def test_what_a_max_ignores_may_have_an_infinite_slope():
    text = CLAIM.replace("exp(x(+1))", "max(sqrt(x), exp(x))")
    text += "steady_state_model; x = 0; p = 1; end;"
    with pytest.warns(UserWarning, match="kink"):
        solution = jd.solve(jd.parse(text), jd.Perturbation(2))
    assert solution.policy({"e": 0.2})["p"] == pytest.approx(1 + 0.2 + 0.2**2 / 2)


def test_a_kink_draws_a_warning():
    model = jd.parse(
        "var x y; varexo e; parameters a; a = 1;\nmodel; x = abs(a)*e;\ny = max(x, -1); end;"
    )
    with pytest.warns(jd.ResultWarning, match=r"cannot see the kink.*\(line 3\)"):
        assert jd.solve(model, THIRD).policy({"e": -5.0})["y"] == pytest.approx(-5)


@pytest.mark.parametrize("order", [1, thoroughly(2), thoroughly(3)])
def test_jit_vmap_and_grad(order):
    model = jd.example("sv_open_economy")

    def figure(params):
        solution = jd.solve(model, jd.Perturbation(order), params)
        path = solution.simulate(shocks=np.ones((3, 5)))
        return (
            path["c"][-1]
            + solution.moments().variance["c"]
            + solution.irf("u_vol_spread", 3)["i"][-1]
        )

    params = {"nu": 4.0, "phi_d": 0.002, "stderr u_spread": 1.2}
    value, slopes = jax.jit(jax.value_and_grad(figure))(params)
    assert value == pytest.approx(figure(params), rel=1e-10)
    assert slopes == pytest.approx(central_differences(figure, params, 1e-4), rel=1e-5)


def test_under_vmap_a_failure_is_nan_for_that_vector_alone():
    model = jd.parse(CLAIM)

    def solved(rho):
        solution = jd.solve(model, THIRD, {"rho": rho})
        return solution.policy({"e": 0.1})["p"], solution.status

    values, status = jax.vmap(solved)(jnp.array([0.6, 1.5]))
    assert values[0] == pytest.approx(solved(0.6)[0])
    assert np.isnan(values[1])
    assert list(status) == [jd.Status.OK, jd.Status.NO_STABLE_SOLUTION]


@pytest.mark.parametrize(
    "solver", [jd.Perturbation(2), thoroughly(THIRD), jd.Perturbation(2, pruning=False)]
)
def test_a_filter_on_a_nonlinear_solution_starts_from_its_moments(solver):
    model = jd.parse(CLAIM + "varobs p; shocks; var p; stderr 0.05; end;")
    moments = jd.solve(model, solver if solver.pruning else jd.Perturbation(2)).moments()
    variance = moments.variance["p"] + 0.05**2
    expected = -(np.log(2 * np.pi * variance) + (1.1 - moments.mean["p"]) ** 2 / variance) / 2
    likelihood = jd.Likelihood(model, {"p": [1.1]}, solver, jd.SmolyakKalman(4))
    assert likelihood() == pytest.approx(expected, abs=1e-7)


def test_a_global_solution_also_knows_what_follows_a_unit_root_nonlinearly():
    model = jd.parse("""$ModelSpec A_f = A + Ea; B_f = B / 2 + Eb; Y = A^2 + B;
        $ShockDist Ea: NORMAL, MEAN=0, SIGMA=0.01; Eb: NORMAL, MEAN=0, SIGMA=0.01;
        $SteadyStatesAnalytic A := 0; B := 0; $StatesGridBounds A = -1, 1; B = -1, 1;""")
    with pytest.warns(jd.ResultWarning, match="unit root"):
        assert jd.solve(model, jd.Smolyak(2)).moments().nonstationary == ("A", "Y")


@pytest.mark.parametrize("order", [2, 3])
def test_a_tapes_derivatives_and_their_gradients_are_the_dense_ones(order):
    def function(power, v):
        return jnp.array([v[0] ** power * jnp.exp(v[1] * v[2]), v[2] / v[3] ** power, v[4] ** 3])

    raised, times = Kind(jnp.power, (True, False)), Kind(jnp.multiply, (True, True))
    steps = [(raised, (0, 6)), (times, (1, 2)), (Kind(jnp.exp, (True,)), (8,)), (times, (7, 9))]
    steps += [(raised, (3, 6)), (Kind(jnp.divide, (True, True)), (2, 11))]
    steps += [(Kind(lambda x: x**3, (True,)), (4,))]
    tape = Tape(7, [Operation(*step) for step in steps], [10, 12, 13])

    def dense(power, point):
        derivative = function
        for _ in range(order):
            derivative = jax.jacfwd(derivative, 1)
        return derivative(power, point)

    def taped(power, point):
        found = tape.derivatives(jnp.append(point, power), np.eye(6, dtype=bool), order)[1][-1]
        return found.distinct[:, found.columns]

    at = 1.7, np.linspace(0.6, 1.4, 6)
    found, expected = (
        jax.jit(lambda *x, f=f: (f(*x), jax.jacrev(f, (0, 1))(*x)))(*at) for f in (taped, dense)
    )
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert_allclose(ours, theirs, rtol=1e-11, atol=1e-12)
