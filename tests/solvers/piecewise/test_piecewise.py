"""The piecewise-linear solution, against Dynare's OccBin and against the model's own equations."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from folders import REFERENCE
from models import edited

import jaxdsge as jd
from jaxdsge.cli import main

PATHS = REFERENCE / "paths"
ANSWER = json.loads((PATHS / "answers.json").read_text())["surprise_floor"]
TAGGED = (PATHS / "surprise_floor.mod").read_text().partition("steady;")[0]
SURPRISES = np.zeros((30, 1))
SURPRISES[[1, 4], 0] = -0.025, -0.012
PAIR = TAGGED[TAGGED.index("[name='rate', relax") : TAGGED.index("  d = ")]
CONDITIONS = "bind notional < floor; relax notional >= floor;"


def untagged(equation):
    return edited(TAGGED, PAIR, equation).partition("occbin_constraints")[0]


@pytest.fixture(scope="module")
def floor():
    return jd.solve(jd.parse(TAGGED), params={"stderr e": 0.01})


def assert_is_dynares(path, expected):
    for name, values in expected.items():
        np.testing.assert_allclose(path[name], values, atol=1e-10, err_msg=name)


def test_two_surprises_give_dynares_path(floor):
    assert floor.solver == jd.PiecewiseLinear()
    assert_is_dynares(floor.simulate(shocks=SURPRISES), ANSWER["path"])


@pytest.mark.parametrize(
    "text",
    [
        untagged("r = max(floor, notional);"),
        pytest.param(untagged("[mcp='r > floor'] r = notional;"), marks=pytest.mark.thorough),
        edited(TAGGED, CONDITIONS, "bind r <= floor; relax r > floor;"),
    ],
    ids=["max", "mcp", "conditions on the rate"],
)
def test_it_does_not_matter_how_the_constraint_is_written(text):
    solution = jd.solve(jd.parse(text), jd.PiecewiseLinear())
    assert_is_dynares(solution.simulate(shocks=SURPRISES), ANSWER["path"])


@pytest.mark.parametrize(
    "conditions",
    [
        CONDITIONS,
        "bind notional < floor;",
        "bind r < floor; relax floor < notional;",
        "bind r<floor;",
    ],
)
def test_tags_become_the_kink_of_an_mcp_tag(conditions):
    texts = edited(TAGGED, CONDITIONS, conditions), untagged("[mcp='r > floor'] r = notional;")
    tagged, mcp = (jd.parse(text).structure.conditions[3].expression for text in texts)
    assert (tagged.func, set(tagged.args)) == (mcp.func, set(mcp.args))


@pytest.mark.thorough
def test_the_same_file_is_solved_globally():
    texts, params = (TAGGED, untagged("r = max(floor, notional);")), {"stderr e": 0.004}
    state = {"notional(-1)": -0.011, "d": -0.017}
    tagged, kinked = (jd.solve(jd.parse(t), jd.Smolyak(3), params).policy(state) for t in texts)
    assert tagged["r"] == -0.01
    assert tagged["y"] == pytest.approx(kinked["y"], abs=1e-9)


def test_two_constraints_give_dynares_path():
    model = jd.parse((PATHS / "two_limits.mod").read_text().partition("steady;")[0])
    expected, shocks = pd.read_csv(PATHS / "two_limits.csv"), np.zeros((20, 2))
    shocks[[1, 4], 0], shocks[[2, 8], 1] = (-0.025, -0.012), (0.025, 0.02)
    assert ((expected["r"] == -0.01) & (expected["spread"] > 0)).any()
    assert_is_dynares(jd.solve(model).simulate(shocks=shocks), expected)
    with pytest.raises(jd.ModelError, match=r"global solution needs the constraint 'credit'"):
        jd.solve(model, jd.Smolyak(2))
    with pytest.warns(jd.ResultWarning, match="cannot see the kink"):
        jd.solve(model, jd.Perturbation())


def test_a_floor_and_a_ceiling_inside_an_expectation_have_a_closed_form():
    model = jd.parse("""var a x; varexo e; model; a = 0.8*a(-1) + e;
        x = 0.5*x(+1) + min(2, max(-1, a(+1))); end;""")
    states = np.array([-5.0, -1.0, 0.5, 9.0])
    later = np.arange(1, 80)[:, None]
    expected = (0.5 ** (later - 1) * np.clip(0.8**later * states, -1, 2)).sum(axis=0)
    found = jd.solve(model, jd.PiecewiseLinear(12)).policy({"e": states})["x"]
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_a_jbendge_file_takes_a_constraint_too():
    model = jd.parse("""
        $ModelSpec P - max(-0.5, D) - 0.5 * Z; Z = P_f; D_f = 0.8 * D + Ed;
        $ShockDist Ed: NORMAL, MEAN=0.0, SIGMA=1.0;""")
    states, later = np.array([-3.0, 1.0]), np.arange(80)[:, None]
    terms = 0.5**later * np.maximum(-0.5, 0.8**later * states)
    found = jd.solve(model, jd.PiecewiseLinear(12)).policy({"D": states})
    np.testing.assert_allclose(found["P"], terms.sum(axis=0), atol=1e-12)
    np.testing.assert_allclose(found["Z"], 2 * terms[1:].sum(axis=0), atol=1e-12)


def test_foreseen_shocks_give_a_path_that_meets_the_equations(floor):
    shocks = np.zeros((60, 1))
    shocks[[0, 4, 6], 0] = 0.004, -0.025, -0.01
    solved, foreseen = floor.dynamics, jax.jit(type(floor.dynamics).foreseen)
    values, following = foreseen(solved, solved.rest.at[-1].set(shocks[0, 0]), shocks[1:])
    y, infl, r, notional, d = values.T
    np.testing.assert_allclose(following, [notional[0], d[0], 0], atol=1e-15)
    assert r[0] > -0.01 and (r < -0.01 + 1e-14).sum() >= 3
    gaps = [
        (y + r - d)[:-1] - (y + infl)[1:],
        (infl - 0.03 * y)[:-1] - 0.99 * infl[1:],
        notional - 0.6 * np.append(0, notional[:-1]) - 0.4 * (1.5 * infl + 0.4 * y),
        r - np.maximum(-0.01, notional),
        d - 0.75 * np.append(0, d[:-1]) - shocks[:, 0],
    ]
    assert np.abs(np.concatenate(gaps)).max() < 1e-14


def test_states_without_a_solution_have_a_status():
    # The right side exceeds x on both sides of the kink, once the shock is above 1.
    incoherent = jd.parse("var x; varexo e; model; x = 2*max(x, 1) - 2 + e; end;")
    lasting = jd.parse("var a x; varexo e; model; a = 0.9*a(-1) + e; x = max(a, -1); end;")
    for model, shock, status in [
        (incoherent, 3.0, jd.Status.REGIMES_CYCLE),
        (lasting, -3.0, jd.Status.REGIMES_DO_NOT_END),
    ]:
        solved = jd.solve(model, jd.PiecewiseLinear(8)).dynamics
        state = solved.rest.at[-1].set(shock)
        assert solved.region.explain_undefined(state) == status.advice
        assert np.isnan(jax.jit(type(solved).variables)(solved, state)).all()


@pytest.mark.thorough
def test_it_is_a_pure_function_of_the_parameters():
    model = jd.parse(
        "var a x; varexo e; parameters rho; rho = 0.8;"
        "model; a = rho*a(-1) + e; x = 0.5*x(+1) + max(-1, a); end;"
    )

    def x(rho):
        return jd.solve(model, jd.PiecewiseLinear(12), {"rho": rho}).policy({"e": -2.0})["x"]

    def closed_form(rho):
        later = np.arange(80)
        return (0.5**later * jax.numpy.maximum(-1, -2 * rho**later)).sum()

    found, expected = (
        jax.jit(jax.vmap(jax.value_and_grad(f)))(np.array([0.6, 0.8])) for f in (x, closed_form)
    )
    np.testing.assert_allclose(found, expected, atol=1e-10)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (edited(TAGGED, "bind='lower'", "bind='lowr'"), "no constraint 'lowr'. Did you mean"),
        (edited(TAGGED, "name='rate', bind", "bind"), "needs a name tag"),
        (edited(TAGGED, "name='rate', bind", "name='rat', bind"), "'rat' has no relaxed version"),
        (edited(TAGGED, "bind='lower'", "relax='lower'"), "two relaxed versions"),
        (edited(TAGGED, "[name='rate', bind='lower']\n  r = floor;", ""), "0 versions for when"),
        (edited(TAGGED, "notional < floor", "notional == floor"), "must be one inequality"),
        (edited(TAGGED, "notional < floor", "notional(+1) < floor"), "no lead or lag"),
        (edited(TAGGED, "name 'lower';", ""), "write name 'NAME'"),
        (untagged("r = notional;"), "has no constraint"),
        (untagged("r = abs(notional + 1) - 1;"), "line 8: .* cannot follow abs"),
    ],
    ids=range(10),
)
def test_mistakes_are_named(text, message):
    with pytest.raises(jd.ModelError, match=message):
        jd.solve(jd.parse(text), jd.PiecewiseLinear())


def test_the_command_line_takes_the_solver(tmp_path, capsys):
    file = tmp_path / "floor.mod"
    file.write_text(untagged("r = max(floor, notional);"))
    assert not main(["solve", str(file), "--piecewise", "--set", "stderr e=0.002"])
    assert "piecewise linear" in capsys.readouterr().out


def test_a_steady_state_at_the_limit_is_refused():
    model = jd.parse("var a x; varexo e; model; a = 0.9*a(-1) + e; x = max(a, 0); end;")
    with pytest.raises(jd.SolveError, match="steady state is at a constraint's limit"):
        jd.solve(model, jd.PiecewiseLinear())
