"""Forecasts along given paths, and decompositions by groups of shocks, against closed forms."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxdsge as jd

TEXT = """var r y k; varexo e_r e_y;
model; r = 0.8 * r(-1) + e_r; y = 0.5 * y(-1) - 2 * r + e_y; k = r(-1); end;
shocks; var e_r; stderr 0.1; var e_y; stderr 0.3; end; varobs r y;"""
DATA = {"r": [0.1, 0.0, 0.2], "y": [-0.3, 0.2, 0.1]}


@pytest.fixture(scope="module")
def likelihood():
    return jd.Likelihood(jd.parse(TEXT), DATA)


def test_the_named_shock_meets_the_path_and_the_others_stay_random(likelihood):
    forecast = likelihood.forecast(4, conditions={"r": [0.5, np.nan, 0.5]}, shocks=["e_r"])
    r = np.array([0.5, 0.4, 0.5, 0.4])
    assert_allclose(forecast["r"], r, atol=1e-9)
    assert_allclose(forecast.sd["r"], [0, 0.1, 0, 0.1], atol=0.005)
    assert_allclose(forecast["y"][:2], [0.05 - 1, -0.475 - 0.8], atol=1e-9)
    assert forecast.sd["y"][0] == pytest.approx(0.3, rel=0.05)
    assert_allclose(forecast["e_r"], [0.5 - 0.16, 0, 0.5 - 0.32, 0], atol=1e-9)


def test_spare_shocks_follow_their_distribution_given_the_condition(likelihood):
    forecast = likelihood.forecast(4, conditions={"y": 1.0}, shocks=["e_r", "e_y"])
    surprise, gain = 1.0 - (0.05 - 0.32), -2 * 0.01 / (0.04 + 0.09)
    assert forecast["r"][0] == pytest.approx(0.16 + gain * surprise)
    assert forecast.sd["r"][0] == pytest.approx(np.sqrt(0.01 + 2 * 0.01 * gain), rel=0.05)


def test_a_path_with_dates_is_matched_by_them(likelihood):
    dates = pd.period_range("2020Q1", periods=7, freq="Q")
    dated = likelihood.with_data(pd.DataFrame(DATA, dates[:3]))
    for index in dates[[3, 5]], dates[[3, 5]].to_timestamp():
        forecast = dated.forecast(4, conditions={"r": pd.Series(0.5, index)}, shocks=["e_r"])
        assert_allclose(forecast["r"], [0.5, 0.4, 0.5, 0.4], atol=1e-9)
    with pytest.raises(jd.Error, match=r"from 2020Q3 to 2020Q4.*2020Q4 to 2021Q3"):
        dated.forecast(4, conditions={"r": pd.Series(0.5, dates[2:4])}, shocks=["e_r"])


def test_a_rate_is_lifted_off_its_floor_and_put_back_by_the_least_shock():
    space = jd.StateSpace(
        lambda s, e: 0.5 * s + e,
        lambda s: jnp.append(s, jnp.maximum(2 * jnp.tanh(s / 2), 2 * np.tanh(-0.5))),
        shock_covariance=1.0,
        noise_covariance=[0.0, 1.0],
        initial=(0.0, 1.0),
    )
    data = {"shadow": [-20.0], "r": [-0.9]}
    forecast = jd.Likelihood(space, data, filter=jd.ExtendedKalman()).forecast(
        2, conditions={"r": [0.0, 2 * np.tanh(-0.5)]}, shocks="e1"
    )
    assert forecast["e1"][0] == pytest.approx(10)
    # The second shock is the lesser of its draw and -1.
    assert forecast["e1"][1] == pytest.approx(-stats.norm.pdf(1) - stats.norm.cdf(1), abs=0.015)
    assert forecast.quantile(0.2)["e1"][1] == pytest.approx(-1, abs=1e-6)


@pytest.mark.thorough
def test_a_nowcast_keeps_the_parameters_of_its_forecast(likelihood):
    params = {"stderr e_y": 0.2}
    forecast = likelihood.with_data(DATA | {"y": [-0.3, 0.2, np.nan]}).forecast(4, params)
    params["stderr e_y"] = 5.0
    assert_allclose(forecast.nowcast.sd["y"], [0.2])


def test_exploded_paths_count_in_their_tail():
    model = jd.parse("""var x; varexo e; model; x = 0.5 * x(-1) + x(-1)^2 + e; end;
        shocks; var e; stderr 0.17; end; varobs x;""")
    solver = jd.Perturbation(2, pruning=False)
    likelihood = jd.Likelihood(model, {"x": [0.0]}, solver, jd.ExtendedKalman(), "steady_state")
    with pytest.warns(jd.ResultWarning, match="count in the tails"):
        forecast = likelihood.forecast(40)
    x = np.zeros(100_000)
    for shocks in np.random.default_rng(0).normal(0, 0.17, (40, len(x))):
        x = np.minimum(0.5 * x + x**2 + shocks, 1e9)
    assert 0.2 < np.mean(x == 1e9) < 0.45
    for q in (0.05, 0.5):
        assert forecast.quantile(q)["x"][-1] == pytest.approx(np.quantile(x, q), abs=0.03)
    assert forecast.quantile(0.95)["x"][-1] == forecast["x"][-1] == np.inf
    axes = forecast.plot().axes[0]
    assert axes.collections[-1].get_paths()[0].vertices[:, 1].max() == axes.get_ylim()[1] < 10


@pytest.mark.thorough
def test_a_nonlinear_solution_meets_a_path_in_the_datas_units():
    model = jd.parse("""var a y; varexo e; model; a = 0.5 * a(-1) + e; y = a + a^2; end;
        shocks; var e; stderr 0.1; end; varobs a;""")
    likelihood = jd.Likelihood(model, {"a": [0.1, 0.3]}, jd.Smolyak(2), prefilter=True)
    forecast = likelihood.forecast(2, conditions={"y": [0.11, 0.24]}, shocks="e", draws=10)
    assert_allclose(forecast["a"], [0.3, 0.4], atol=1e-8)  # The roots, and the data's mean.
    forecast = likelihood.forecast(2, conditions={"a": [0.3, 0.4]}, shocks="e", draws=10)
    assert_allclose(forecast["y"], [0.11, 0.24], atol=1e-8)


@pytest.mark.parametrize(
    ("conditions", "shocks", "message"),
    [
        ({"r": [0.5]}, None, "Name the shocks"),
        (None, ["e_r"], "Give conditions"),
        ({"rr": [0.5]}, ["e_r"], "Did you mean 'r'"),
        ({"r": [0.5]}, ["er"], "Did you mean 'e_r'"),
        ({"r": [0.5] * 9}, ["e_r"], "9 periods"),
        ({"r": ["a"]}, ["e_r"], "must be numbers"),
        ({"r": [0.5], "y": [0.0]}, ["e_r"], "2 conditions"),
        ({"k": [np.nan, 0.5]}, ["e_r"], "meet the conditions in period 2"),
    ],
)
def test_conditions_that_cannot_be_met(likelihood, conditions, shocks, message):
    with pytest.raises(jd.Error, match=message):
        likelihood.forecast(4, conditions=conditions, shocks=shocks)


def test_a_group_is_the_sum_of_its_shocks(likelihood):
    single = likelihood.shock_decomposition()["y"]
    grouped = likelihood.shock_decomposition(groups={"all": ["e_r", "e_y"]})["y"]
    assert list(grouped) == ["all", "initial state", "interaction"]
    assert_allclose(grouped["all"], single["e_r"] + single["e_y"], atol=1e-12)
    for groups, message in (({"a": "e_r", "b": "e_r"}, "twice"), ({"e_y": "e_r"}, "another part")):
        with pytest.raises(jd.Error, match=message):
            likelihood.shock_decomposition(groups=groups)
