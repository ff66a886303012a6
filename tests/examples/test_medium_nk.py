"""The medium-scale example against Dynare's answers, in tests/reference/medium_nk.json."""

import json

import pytest
from folders import REFERENCE
from numpy.testing import assert_allclose

import jaxdsge as jd

ANSWERS = json.loads((REFERENCE / "medium_nk.json").read_text())


@pytest.fixture(scope="module")
def model():
    return jd.example("medium_nk")


def assert_same(ours, theirs):
    for name, values in theirs.items():
        assert_allclose(ours[name], values, rtol=1e-8, atol=1e-10, err_msg=name)


@pytest.mark.parametrize(
    "order", [1, *(pytest.param(n, marks=pytest.mark.thorough) for n in (2, 3))]
)
def test_its_solutions_are_dynare_s(model, order):
    solution = jd.solve(model, jd.Perturbation(order))
    assert_same(model.params, ANSWERS["parameters"])
    assert_same(solution.steady_state, ANSWERS["steady_state"])
    assert list(model.shocks) == ANSWERS["shock_names"]
    assert_same(solution.simulate(shocks=ANSWERS["shocks"]), ANSWERS["paths"][str(order)])
    if expected := ANSWERS["moments"].get(str(order)):
        moments = solution.moments()
        assert_same(moments.mean, expected["mean"])
        assert_same(moments.variance, expected["variance"])
        assert_same(moments.autocorrelation(1), expected["autocorr1"])


@pytest.mark.thorough
def test_its_likelihood_and_prior_are_dynare_s(model):
    likelihood = jd.Likelihood(model, jd.example_data("us_medium_scale"))
    assert likelihood() == pytest.approx(ANSWERS["loglik"], abs=1e-6)
    assert model.log_prior() == pytest.approx(ANSWERS["logprior"], abs=1e-6)


def test_its_default_filter_at_order_3_has_no_negative_weights(model):
    data = jd.example_data("us_medium_scale")
    filters = [jd.Likelihood(model, data, jd.Perturbation(order)).filter for order in (2, 3)]
    assert filters == [jd.SmolyakKalman(), jd.CentralDifferenceKalman()]
