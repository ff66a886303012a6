"""Identification, on models whose flat directions and information are known in closed form."""

import numpy as np
import pytest

import jaxdsge as jd
from jaxdsge.identification import derivatives, kalman_scores
from jaxdsge.identification.information import scores_one_by_one

PERIODS = 100
# Only a * b and the sum of the two variances matter, and idle moves nothing that is observed.
FLAT = """var y x z; varexo e u v; parameters a b rho idle; a = 0.6; b = 0.8; rho = 0.5; idle = 2;
model(linear); y = a * b * y(-1) + e + u; x = rho * x(-1) + v; z = idle * x; end;
shocks; var e; stderr 0.3; var u; stderr 0.4; var v; stderr 1; end;
varobs y x;
estimated_params; a, beta_pdf, 0.6, 0.1; b, beta_pdf, 0.8, 0.1; rho, beta_pdf, 0.5, 0.05;
idle, normal_pdf, 2, 1; stderr e, gamma_pdf, 0.3, 0.1; stderr u, gamma_pdf, 0.4, 0.1;
stderr v, gamma_pdf, 1, 0.5; end;"""
SETS = [{"a", "b"}, {"idle"}, {"stderr e", "stderr u"}]
# The price falls with risk by gamma times the variance, and at first order not at all.
RISK = """var d p; varexo e; parameters rho gamma; rho = 0.5; gamma = 2;
model; d = rho * d(-1) + e; p = d(+1) - gamma * d(+1)^2; end;
shocks; var e; stderr 0.2; var p; stderr 0.1; end; varobs p;"""
# Every part of the state space moves with some parameter: means, slopes, covariances and a trend.
TRENDING = """var y x; varexo e v; parameters mu rho load g; mu = 2; rho = 0.7; load = 0.5; g = 0.1;
model; y = mu + load * x(-1) + 0.3 * y(-1) + e; x = rho * x(-1) + v + mu * e; end;
shocks; var e; stderr 0.3; var v; stderr 1; corr e, v = 0.2; var x; stderr 0.4; end;
varobs y x; observation_trends; y (g * rho); end;"""


def same(sets, expected):
    return sorted(map(sorted, sets)) == sorted(map(sorted, expected))


@pytest.fixture(scope="module")
def flat():
    model = jd.parse(FLAT)
    return jd.Likelihood(model, jd.solve(model).simulate(PERIODS).to_frame())


def test_each_set_that_cannot_be_told_apart_is_named(flat):
    found = jd.identify(flat)
    assert same(found.unidentified, SETS) and same(found.unidentified_by_moments, SETS)
    assert "NOT IDENTIFIED" in repr(found) and "a and b cannot be told apart" in found._repr_html_()
    errors = found.to_frame()["standard error"]
    assert errors["rho"] == pytest.approx(np.sqrt(0.75 / PERIODS), rel=0.15)  # the textbook AR(1)
    assert errors["stderr v"] == pytest.approx(np.sqrt(0.5 / PERIODS), rel=0.15)
    assert errors["a"] == np.inf and found.weak == ["rho"]  # Its prior is tighter than the data.
    assert len(found.plot().axes[0].patches) == 7


def test_over_the_prior(flat):
    found = jd.identify(flat, draws=2)
    assert same(found.unidentified, SETS) and set(found.shares.values()) == {1.0}


def test_the_smoothers_scores_are_the_slopes_of_the_likelihood(monkeypatch):
    monkeypatch.setattr(derivatives, "_ENTRIES_AT_ONCE", 400)  # so that there are several groups
    monkeypatch.setattr(kalman_scores, "_ENTRIES_AT_ONCE", 300)
    model, rows = jd.parse(TRENDING), np.arange(12)
    data_sets = np.random.default_rng(0).standard_normal((5, len(rows), 2))
    data_sets[:, 4, 0] = data_sets[:, 7] = np.nan
    scales = {"shock_scales": {"v": np.where(rows % 5 == 1, 3, 1)}}
    scales["error_scales"] = {"x": np.where(rows == 9, 2, 1)}
    data = dict(zip("yx", data_sets[0].T, strict=True))
    likelihood = jd.Likelihood(model, data, presample=2, **scales)
    names, theta = tuple(model.params), np.asarray(likelihood.parameter_vector(None))
    found = kalman_scores.kalman_scores(likelihood, names, theta, data_sets)
    expected = scores_one_by_one(likelihood, names, theta, data_sets)
    np.testing.assert_allclose(found[1:] - found[0], expected[1:] - expected[0], atol=1e-9)


def test_a_point_without_a_solution_says_why(flat):
    with pytest.raises(jd.SolveError, match="stable"):
        jd.identify(flat, {"a": 3.0})


@pytest.mark.thorough
@pytest.mark.parametrize("solver", [jd.Perturbation(1), jd.Perturbation(2), jd.Smolyak(2)], ids=str)
def test_a_parameter_that_only_risk_identifies(solver):
    model = jd.parse(RISK)
    data = jd.solve(model).simulate(40, measurement_errors=True).to_frame()
    found = jd.identify(jd.Likelihood(model, data, solver), parameters=["rho", "gamma"])
    expected = [{"gamma"}] if solver.is_linear else []
    assert found.unidentified == found.unidentified_by_moments == expected
    assert found.only_by_risk == (set() if solver.is_linear else {"gamma"})


@pytest.mark.thorough
def test_a_volatility_is_identified_by_an_exact_filter_and_not_by_a_gaussian_one():
    # The sizes of y's two other shocks matter only by the sum of their squares.
    model = jd.parse("""var y h; varexo e u v w; parameters rho idle; rho = 0.9; idle = 1;
    model; y = (1 + h)*e + v + w; h = rho*h(-1) + u; end;
    shocks; var e; stderr 1; var u; stderr 0.15; var v; stderr 0.2; var w; stderr 0.3;
    var y; stderr 0.1; end; varobs y;""")
    data = {"y": np.random.default_rng(0).standard_normal(PERIODS)}
    names = ["rho", "stderr u", "idle", "stderr v", "stderr w"]
    exact = jd.Likelihood(model, data, jd.Perturbation(2))
    found = jd.identify(exact, parameters=names)
    assert same(found.unidentified, [{"idle"}, {"stderr v", "stderr w"}])
    assert not {"rho", "stderr u"} & set(found.weak)
    with pytest.warns(jd.ResultWarning, match="next to nothing"):
        gaussian = exact.with_methods(filter=jd.CentralDifferenceKalman())
    assert {"rho"} in jd.identify(gaussian, parameters=names).unidentified
