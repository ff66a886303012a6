"""Steady states that are easy to get wrong."""

import jax
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import jaxdsge as jd
from jaxdsge.solvers.steady_state.roots import root_moduli
from jaxdsge.solvers.steady_state.system import Linearisation

LINEAR = jd.Perturbation()
# Marginal utility can be 1e-13 or 1e10 here, and so can every term of the Euler equation.
UTILITY = """$ModelSpec
Lam - C^(-g); Lam - b * Z; Z = Lam_f * (1 - d + a * z * e^A_f * K_f^(a - 1));
K_f = z * e^A * K^a - C + (1 - d) * K; A_f = 0.9 * A + Ea; Seen = log(C) + Mc;
$Parameters z = 1; a = 0.33; b = 0.99; d = 0.025; g = 2;
$ShockDist Ea: NORMAL, MEAN=0, SIGMA=0.01; Mc: NORMAL, MEAN=0, SIGMA=0.5;
"""
FORMULAS = """$SteadyStatesAnalytic
A := 0; K := (a * z / (1 / b - 1 + d))^(1 / (1 - a)); C := z * K^a - d * K; Lam := C^(-g);
"""
SOLOW = """$ModelSpec K_f = (1 - d) * K + 0.2 * e^A * K^0.33; A_f = 0.9 * A + Ea; Y = log(K) + My;
$Parameters d = 0.1; $ShockDist Ea: NORMAL, MEAN=0, SIGMA=0.01; My: NORMAL, MEAN=0, SIGMA=0.5;
"""


@pytest.mark.parametrize("text", [UTILITY, UTILITY + FORMULAS], ids=["numerical", "analytic"])
def test_units_change_nothing(text):
    model, responses = jd.parse(text), []
    for z in (1.0, 10.0, 0.01):
        solution = jd.solve(model, jd.Perturbation(2), {"z": z, "g": 8.0})
        capital = (0.33 * z / (1 / 0.99 - 0.975)) ** (1 / 0.67)
        assert solution.steady_state["K"] == pytest.approx(capital, rel=1e-9)
        responses.append(solution.irf("Ea", 3)["Seen"])
    assert_allclose(responses[1:], [responses[0]] * 2, rtol=1e-7)


def test_a_wrong_formula_is_caught_where_every_term_is_tiny():
    model = jd.parse(UTILITY + FORMULAS.replace("1 + d", "1 + 2 * d"))
    with pytest.raises(jd.SolveError, match="does not satisfy"):
        jd.solve(model, LINEAR, {"z": 10.0, "g": 8.0})


def test_a_zero_that_rounding_has_blurred_passes():
    model = jd.parse("""$ModelSpec Y - 0.3; N - Y + 0.1 + X; X - 0.2; B_f = 0.9 * B + N * Y;
        $SteadyStatesAnalytic Y := 0.3; X := 0.2; N := Y - 0.1 - X; B := 0;""")
    assert 0 < abs(jd.solve(model, LINEAR).steady_state["N"]) < 1e-15


@pytest.mark.thorough
def test_far_from_the_calibration_the_search_finds_what_the_formulas_give():
    generator = np.random.default_rng(0)
    ranges = {"a": (0.1, 0.7), "b": (0.95, 0.999), "d": (0.005, 0.1), "g": (0.5, 8)}
    draws = {name: generator.uniform(*ends, 300) for name, ends in ranges.items()}
    numerical, analytic = (
        jd.Likelihood(jd.parse(text), {"Seen": [0.8, 0.81]}, LINEAR).batch(draws)
        for text in (UTILITY, UTILITY + FORMULAS)
    )
    found = np.isfinite(numerical)
    assert_allclose(numerical[found], analytic[found], rtol=1e-7)
    assert found.mean() > 0.97


@pytest.mark.thorough
def test_the_search_does_not_settle_on_zero_capital():
    model = jd.parse(SOLOW)
    assert jd.solve(model, LINEAR).steady_state["K"] == pytest.approx(2 ** (1 / 0.67))
    exact = jd.parse(SOLOW + "$SteadyStatesAnalytic A := 0; K := (0.2 / d)^(1 / 0.67);")
    rates = {"d": np.linspace(0.005, 0.3, 20)}
    values = [jd.Likelihood(m, {"Y": [3.0]}, LINEAR).batch(rates) for m in (model, exact)]
    assert_allclose(*values, rtol=1e-9)


def test_a_level_that_a_unit_root_leaves_open_stays_at_its_start_value():
    model = jd.parse("""var p pie w; varexo e;
        model; p = p(-1)*pie; pie = 1 + 0.5*(pie(-1) - 1) + e; w = 2*p; end;
        initval; p = 1; pie = 1; w = 1; end;""")
    assert dict(jd.solve(model).steady_state) == pytest.approx({"p": 1, "pie": 1, "w": 2})


def test_an_euler_equation_that_holds_for_any_level_up_to_rounding():
    model = jd.parse("""var c b; varexo e; parameters r beta; r = 0.07; beta = 1/(1 + r);
        model; c^-2 = beta*(1 + r)*c(+1)^-2; b = (1 + r)*b(-1) + 1 + e - c; end;
        initval; b = 2; c = 1; end;""")
    for rate in (0.07, 0.013, 0.031, 0.049):
        solution = jd.solve(model, params={"r": rate, "beta": 1 / (1 + rate)})
        assert dict(solution.steady_state) == pytest.approx({"c": 1 + 2 * rate, "b": 2})
        assert solution.to_frame().loc["c", "e"] == pytest.approx(rate / (1 + rate), rel=1e-8)


def test_a_parameter_set_from_a_variable_that_is_found_numerically():
    model = jd.parse("""var x y; varexo e; parameters b;
        model; x^3 + x = 10 + e; y = b*x; end; steady_state_model; b = 1/x; y = 1; end;""")
    assert jd.solve(model).params["b"] == pytest.approx(0.5)


def test_the_steady_state_that_the_start_values_lead_to_stands():
    text = "var x; varexo e; model; x = x(-1)^2 + e; end; initval; x = %s; end;"
    assert jd.solve(jd.parse(text % 0.3)).steady_state["x"] == pytest.approx(0)
    for start in (0.7, 1):
        with pytest.raises(jd.SolveError, match=r"no stable solution.*x = 1;"):
            jd.solve(jd.parse(text % start))


def test_the_root_nearest_the_start_is_kept_where_newtons_method_leaps_over_it():
    model = jd.parse("""var x; varexo e; model; x = x(-1) + 0.01*sin(x(-1)) + e; end;
        initval; x = 1.75; end;""")
    assert jd.solve(model).steady_state["x"] == pytest.approx(np.pi)


def test_a_level_does_not_collapse_along_a_line_of_steady_states():
    model = jd.parse("""var a b la; varexo e; model; a = 0.5*a(-1) + 0.5*b(-1)^2/a(-1) + e;
        b = 0.7*b(-1) + 0.3*a(-1); a = exp(la); end; initval; a = 3.2; b = 3.25; la = 1.16; end;""")
    assert 3.19 < jd.solve(model).steady_state["a"] < 3.25


# The rounded discount factor makes consumption drift, so that only c = 0 is an exact root.
DRIFTING = """var c b lc y; varexo e; parameters r beta m; r = 0.04; beta = 0.961538; m = 1;
model; c(+1) = beta*(1 + r)*c; b = (1 + r)*b(-1) + 1 + e - c; c = exp(lc); y = m^2 + e; end;
initval; b = 55; c = 3.2; lc = 1.163; y = 1; end; shocks; var e = 1; end; varobs y;"""


def test_start_values_at_which_dynare_stays_are_kept_also_at_other_parameters():
    with pytest.warns(jd.ResultWarning, match="No exact steady state is near.*line 2"):
        solution = jd.solve(jd.parse(DRIFTING), LINEAR, {"m": 2.0})
    expected = {"c": 3.2, "b": 55, "lc": np.log(3.2), "y": 4}
    assert dict(solution.steady_state) == pytest.approx(expected, rel=1e-4)


@pytest.mark.thorough
def test_a_likelihood_from_an_inexact_steady_state():
    with pytest.warns(jd.ResultWarning, match="No exact steady state"):
        likelihood = jd.Likelihood(jd.parse(DRIFTING), {"y": [3.0]}, init="steady_state")
    found = jax.value_and_grad(lambda m: likelihood({"m": m}))(2.0)
    assert found == pytest.approx((-0.5 - np.log(2 * np.pi) / 2, -4))
    assert likelihood.status({"beta": 0.96}) is jd.Status.NO_STEADY_STATE


def test_blocks_are_solved_in_turn_from_start_values_at_which_equations_are_undefined():
    # log(y - 3) has no value until y is found, and y needs x, whose root is 2.
    model = jd.parse("""var x y w v; varexo e; model;
        x^3 + x = 10 + e; y = x^2 + 0.5*(y(-1) - 4); w = log(y - 3) + 1; v^3 + v = 2*w; end;""")
    assert dict(jd.solve(model).steady_state) == pytest.approx({"x": 2, "y": 4, "w": 1, "v": 1})


def test_a_failure_names_the_equation_at_fault_and_fits_on_a_screen():
    model = jd.parse("""@#for n in 1:20
        var x@{n};
        @#endfor
        var z; varexo e; model;
        z = z(-1)^2 + 1 + e;
        @#for n in 1:20
        x@{n}^3 + x@{n} = @{n} + z^2;
        @#endfor
        end;""")
    with pytest.raises(jd.SolveError, match="No steady state") as failure:
        jd.solve(model)
    lines = str(failure.value).splitlines()
    assert "line 5 (z = " in lines[1]
    assert len(lines) == 3


def test_the_roots_of_a_large_model_are_those_of_qz():
    generator = np.random.default_rng(0)
    today, tomorrow = generator.normal(size=(2, 160, 160))
    tomorrow[:, 100:] = 0
    expected = np.sort(np.abs(scipy.linalg.eigvals(-today, tomorrow)))
    found = root_moduli(Linearisation(today, tomorrow))
    assert_allclose(found[:100], expected[:100], rtol=1e-9)
    assert np.isinf(found[100:]).all()
