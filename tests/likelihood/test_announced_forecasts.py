"""Paths that agents foresee, against the model's equations stacked over all periods."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxdsge as jd

pytestmark = pytest.mark.thorough
TEXT = """var y p r d; varexo e u;
model;
  y = y(+1) - (r - p(+1)) + d;
  p = 0.99*p(+1) + 0.03*y;
  r = RULE;
  d = 0.75*d(-1) + e;
end;
shocks; var e; stderr SIZE; var u; stderr SIZE; end; varobs r d;"""
RULE = "0.6*r(-1) + 0.6*p + 0.16*y + u"
DATA = pd.DataFrame({"r": [0.1, 0.2], "d": [0.1, -0.2]})
LONG = 150


def model(rule=RULE, size=0.1):
    return jd.parse(TEXT.replace("RULE", rule).replace("SIZE", str(size)))


def stacked(path, at_floor=(), floor=0.0):
    """y, p, r and u, where r has these values in place of its rule, and no other shock hits."""
    one, lead, lag, zero = (
        np.eye(LONG),
        np.eye(LONG, k=1),
        np.eye(LONG, k=-1),
        np.zeros((LONG,) * 2),
    )
    rule = np.hstack([-0.16 * one, -0.6 * one, one - 0.6 * lag])
    past = 0.6 * 0.2 * one[0]
    held = dict.fromkeys(at_floor, floor) | {t: r for t, r in enumerate(path) if not np.isnan(r)}
    rows, right = rule.copy(), past.copy()
    for period, value in held.items():
        rows[period], right[period] = np.eye(3 * LONG)[2 * LONG + period], value
    private = np.block([[one - lead, -lead, one], [-0.03 * one, one - 0.99 * lead, zero]])
    demand = -0.2 * 0.75 ** np.arange(1, LONG + 1)
    solved = np.linalg.solve(np.vstack([private, rows]), np.r_[demand, zero[0], right])
    return np.vstack([solved.reshape(3, LONG), rule @ solved - past]).T[:6]


@pytest.fixture(scope="module")
def likelihood():
    return jd.Likelihood(model(), DATA)


@pytest.mark.parametrize("path", [[0.0, 0.0, 0.0, 0.0], [np.nan, 0.3, np.nan, -0.1]])
def test_the_mean_is_the_foreseen_path_and_the_condition_holds_in_every_draw(likelihood, path):
    forecast = likelihood.forecast(6, conditions={"r": path}, shocks=["u"], announced=True)
    assert_allclose(forecast.to_frame()[["y", "p", "r", "u"]], stacked(path), atol=1e-9)
    assert_allclose(forecast.sd["r"][:4][np.isfinite(path)], 0, atol=1e-9)
    assert forecast.sd["y"].min() > 0.1 and forecast.sd["r"][4] > 0.05


@pytest.fixture(scope="module")
def bounded():
    methods = jd.PiecewiseLinear(12), jd.Inversion(conditional=True)
    return jd.Likelihood(model(f"max(-0.03, {RULE})", 1e-5), DATA, *methods)


def test_announcing_the_bound_where_it_binds_anyway_changes_nothing(bounded):
    free = bounded.forecast(6, draws=2)
    assert free["r"][1] == pytest.approx(-0.03)
    path = [np.nan, -0.03]
    forecast = bounded.forecast(6, conditions={"r": path}, shocks="u", announced=True, draws=2)
    assert_allclose(forecast.to_frame()[list(free)], free.to_frame(), atol=1e-9)
    assert_allclose(forecast["u"], 0, atol=1e-9)


@pytest.mark.parametrize("path", [[0.0, -0.02], [-0.0299, -0.0299]])
def test_a_piecewise_linear_solution_foresees_its_bound_too(bounded, path):
    """Unconditionally the bound binds in the second period, so the rate has no slope there."""
    forecast = bounded.forecast(6, conditions={"r": path}, shocks="u", announced=True, draws=2)
    at_floor = np.flatnonzero(np.isclose(forecast["r"], -0.03))
    expected = stacked(path, at_floor, -0.03)
    assert len(at_floor) and (expected[at_floor, 3] > 0).all() and (expected[:, 2] > -0.0301).all()
    assert_allclose(forecast.to_frame()[["y", "p", "r"]], expected[:, :3], atol=1e-6)


def test_what_cannot_be_announced_is_refused(likelihood):
    options = {"conditions": {"r": [0.0]}, "shocks": "u", "announced": True}
    with pytest.raises(jd.Error, match=r"not Perturbation .*order 2"):
        likelihood.with_methods(
            solver=jd.Perturbation(order=2), filter=jd.ExtendedKalman()
        ).forecast(**options)
    space = jd.StateSpace(lambda s, e: e, lambda s: s, shock_covariance=1.0, initial=(0.0, 1.0))
    with pytest.raises(jd.Error, match="StateSpace"):
        jd.Likelihood(space, DATA[["r"]]).forecast(**options)
    with pytest.raises(jd.Error, match="a path to announce"):
        likelihood.forecast(announced=True)
