import math

import jax
import numpy as np
import pytest
from mod_files import BASE, BLOCK, HEAD, skipping
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxdsge as jd


def test_parameters_that_the_steady_state_sets_follow_every_change():
    model = jd.parse(BASE + "steady_state_model; x = 0; t = a; t = 4*t; b = t + 1; y = b; end;")
    assert model.params["b"] == 3
    solution = jd.solve(model, params=model.params | {"a": 0.25})
    assert solution.params["b"] == solution.steady_state["y"] == 2
    with pytest.raises(jd.ModelError, match="'b' is set by the steady state"):
        jd.solve(model, params={"b": 1.0})


def test_initval_levels_and_static_equations():
    model = jd.parse(BASE + "initval; e = 1; x = e/a; y = x; end;")
    assert dict(jd.solve(model).steady_state) == pytest.approx({"x": 2, "y": 4})
    walk = jd.parse("var x; varexo e; model; [dynamic] x = x(-1) + e; [static] x = 3; end;")
    assert jd.solve(walk).simulate(shocks=[1.0, 1.0])["x"] == pytest.approx([4, 5])


def traceable(params):
    return {"x": 0.0, "y": params["a"] ** 2, "b": params["a"] ** 2}


def with_scipy(params):
    root = optimize.brentq(lambda y: math.sqrt(y) - params["a"], 0, 1, xtol=1e-15)
    return {**params, "y": root, "b": root}


OBSERVED = HEAD + "a = 0.5;" + BLOCK + "varobs y; shocks; var u = 1; end;"


@pytest.mark.parametrize("function", [traceable, with_scipy])
def test_a_python_function_stands_in_for_a_steady_state_file(function):
    model = jd.parse(OBSERVED, steady_state=function)
    assert model.params["b"] == pytest.approx(0.25)
    likelihood = jd.Likelihood(model, {"y": [0.0]}, init="steady_state")
    expected = [*stats.norm.logpdf([0.01, 0.09]), -np.inf]
    assert_allclose(likelihood.batch({"a": [0.1, 0.3, 2.0]}), expected)


@pytest.mark.thorough
def test_a_traceable_function_has_a_gradient():
    model = jd.parse(OBSERVED, steady_state=traceable)
    likelihood = jd.Likelihood(model, {"y": [0.0]}, init="steady_state")
    assert jax.grad(likelihood)({"a": 0.5})["a"] == pytest.approx(-0.25)


def test_an_external_steady_state_file_is_pointed_out(tmp_path):
    (tmp_path / "rbc.mod").write_text(BASE)
    (tmp_path / "rbc_steadystate.m").touch()
    with pytest.warns(jd.ResultWarning, match=r"rbc_steadystate\.m cannot be run.*steady_state="):
        jd.load(tmp_path / "rbc.mod")


def test_no_steady_state_names_the_worst_equation_by_its_tag():
    model = jd.parse(
        "var x y; varexo e;\nmodel; x = e;\n[name='impossible']\nexp(y) = -1 - x^2; end;"
    )
    with pytest.raises(jd.SolveError, match=r"line 4 \(impossible: exp\(y\)"):
        jd.solve(model)


def test_later_blocks_of_start_values_add_to_earlier_ones():
    assert jd.solve(jd.parse(BASE + "initval; e = 1; end; initval; y = 1; end;")).steady_state[
        "x"
    ] == pytest.approx(2)
    model = skipping(BASE + "endval; e = 1; end; steady; stoch_simul;", "endval")
    assert jd.solve(model).steady_state["x"] == pytest.approx(2)
