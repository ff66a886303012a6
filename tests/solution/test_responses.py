"""The stochastic steady state and responses without further shocks, against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdsge as jd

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
