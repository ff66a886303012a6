"""Starts, the stochastic steady state and responses without later shocks, in closed form."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxdsge as jd
from jaxdsge.solution.logarithms import in_logs

# Second order is exact: p = 2 + E x(+1)^2 = 2 + 0.25 x^2 + 0.09, and q adds up past values of p.
MODEL = """var x p q; varexo e;
model; x = 0.5*x(-1) + e; p = 2 + x(+1)^2; q = 0.5*q(-1) - p; end;
steady_state_model; x = 0; p = 2; q = -4; end; shocks; var e; stderr 0.3; end;"""
X = 0.3 * 0.5 ** np.arange(5)


@pytest.fixture(scope="module")
def solution():
    return jd.solve(jd.parse(MODEL), jd.Perturbation(order=2))


def test_a_simulation_stays_at_the_stochastic_steady_state(solution):
    assert dict(solution.stochastic_steady_state) == pytest.approx({"x": 0, "p": 2.09, "q": -4.18})
    path = solution.simulate(shocks=np.zeros((5, 1)), start="stochastic_steady_state")
    assert_allclose(path["q"], -4.18)


def test_a_response_without_further_shocks_is_the_gap_between_two_paths(solution):
    assert_allclose(solution.irf("e", 5, future_shocks=False)["p"], 0.25 * X**2)
    # With them, the baseline has a shock of the same variance, which moves p as much.
    assert_allclose(solution.irf("e", 5)["p"], 0, atol=1e-12)


@pytest.mark.parametrize(("start", "p"), [("steady_state", 2), ("stochastic_steady_state", 2.09)])
def test_percent_is_of_the_size_of_the_steady_state(solution, start, p):
    response = solution.irf("e", 5, start=start, future_shocks=False, percent=True)
    assert_allclose(response["p"], 100 * 0.25 * X**2 / p)
    assert response["q"][0] == pytest.approx(-100 * 0.25 * X[0] ** 2 / (2 * p))
    assert_allclose(response["x"], 100 * X)


@pytest.mark.parametrize("solver", [jd.Perturbation(2), jd.Perturbation(2, pruning=False)])
def test_risk_does_not_move_a_random_walk(solver):
    model = jd.parse("""var z x k; varexo e u;
        model; z = z(-1) + u; x = 0.5*x(-1) + e; k = 0.5*k(-1) + z + x(+1)^2; end;
        steady_state_model; z = 0; x = 0; k = 0; end; shocks; var e = 0.09; var u = 0.01; end;""")
    found = jd.solve(model, solver).stochastic_steady_state
    assert dict(found) == pytest.approx({"z": 0, "x": 0, "k": 0.09 / 0.5})


def test_a_fixed_point_that_the_economy_leaves_is_no_stochastic_steady_state():
    # The only fixed point of k' = 1 + 0.5 k + k^3 is near -1.17, where the slope is above 4.
    model = jd.parse("""var k; varexo e; model; k = 0.5*k(-1) + k(-1)^3 + e(+1)^2; end;
        steady_state_model; k = 0; end; shocks; var e = 1; end;""")
    with pytest.raises(jd.SolveError, match="drifts or explodes"):
        jd.solve(model, jd.Perturbation(3, pruning=False)).stochastic_steady_state  # noqa: B018


LAGS = """var a x; varexo e; model; a = 0.8*a(-1) + e; x = 0.5*x(+1) + %s; end;
shocks; var e; stderr 0.3; end; histval; a(0) = -1; end;"""


@pytest.mark.filterwarnings("ignore:Skipped")
@pytest.mark.parametrize(
    "solver",
    [
        jd.Perturbation(1),
        jd.Perturbation(3),
        jd.Perturbation(2, pruning=False),
        jd.Smolyak(2, domain="box"),
        jd.PiecewiseLinear(12),
    ],
    ids=["linear", "pruned", "unpruned", "global", "piecewise"],
)
def test_every_kind_of_solution_simulates_from_every_start(solver):
    floor = -0.5 if solver.is_piecewise else -np.inf
    solution = jd.solve(jd.parse(LAGS % ("max(a, -0.5)" if solver.is_piecewise else "a")), solver)
    shocks, later = np.array([0.1, 0, 0, 0, 0]), np.arange(80)[:, None]
    starts = [({"a(-1)": -1}, -1), (pd.Series({"a(-1)": 0.5}), 0.5), ("histval", -1)]
    for start, lag in [*starts, ("stochastic_steady_state", 0)]:
        path = solution.simulate(shocks=shocks, start=start)
        a = (0.8 * lag + 0.1) * 0.8 ** np.arange(5)
        assert_allclose(path["a"], a, atol=1e-12)
        assert_allclose(path["x"], (0.5**later * np.maximum(0.8**later * a, floor)).sum(0))
    assert solution.simulate(shocks=shocks, start="mean")["a"][0] == pytest.approx(0.1, abs=0.01)


def test_a_simulated_mean_adds_nothing_to_the_first_shock():
    model = jd.parse("var y; varexo e; model; y = e; end; shocks; var e = 1; end;")
    solution = jd.solve(model, jd.Perturbation(2, pruning=False))
    assert solution.simulate(shocks=[0.5], start="mean")["y"][0] == pytest.approx(0.5, abs=1e-14)


def test_a_jbendge_file_starts_in_the_period_before_the_first_row():
    model = jd.parse("""$ModelSpec P - D - 0.5*Z; Z = P_f; D_f = 0.8*D + Ed;
        $ShockDist Ed: NORMAL, MEAN=0.0, SIGMA=1.0;""")
    path = jd.solve(model, jd.Perturbation()).simulate(shocks=[0.1, 0], start={"D": 1})
    assert_allclose(path["D"], [0.9, 0.72])


def test_under_loglinear_a_start_is_a_level():
    model = jd.parse("""var k; varexo e; model; k = 2*k(-1)^0.5*exp(e); end;
        steady_state_model; k = 4; end; shocks; var e = 1; end;""")
    solution = jd.solve(in_logs(model, model.calibration.vector(model.params)))
    assert solution.simulate(shocks=[0], start={"k(-1)": 9})["k"][0] == pytest.approx(np.log(6))
    for level, wanted in ((-1, "positive"), (np.nan, "finite")):
        with pytest.raises(jd.Error, match=rf"start must give k\(-1\) a {wanted} value"):
            solution.simulate(start={"k(-1)": level})
