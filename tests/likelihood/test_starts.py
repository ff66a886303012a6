"""The diffuse and wide starts, and unit roots under the stationary one.

The references are the joint normal distribution of all periods, written out, and Dynare 5.3.
"""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxdsge as jd

# A level with a random-walk slope, a cycle, and a sum that nothing observed depends on.
TREND = """
var level slope cycle total y z; varexo e u v; parameters rho; rho = 0.6;
model(linear);
  level = level(-1) + slope(-1) + e;  slope = slope(-1) + u;  cycle = rho*cycle(-1) + v;
  total = total(-1) + cycle;  y = level + cycle;  z = cycle + 0.5*slope;
end;
shocks; var e; stderr 0.3; var u; stderr 0.1; var v; stderr 0.5; var z; stderr 0.2; end;
varobs y z;
"""
UNSEEN = """
var y total; varexo e; parameters rho; rho = 0.5;
model; y = rho*y(-1) + e; total = total(-1) + y; end;
shocks; var e; stderr 0.5; end; varobs y;
"""
PERIODS = 30
TIME = np.arange(PERIODS)
DATA = pd.DataFrame({"y": 5 + 0.3 * TIME + np.sin(TIME), "z": np.cos(TIME**2) / 2})
GAPPY = DATA.mask((TIME[:, None] == [0, 1]) | (TIME[:, None] % 7 == [3, 5]))


def written_out(data, rho=0.6):
    """The diffuse log-likelihood (Durbin and Koopman 2012, 7.2.2), and the level's mean and s.d."""
    shocks = np.eye(4 * PERIODS + 3)  # The last three are the start's level, slope and cycle.
    level, slope, cycle = shocks[-3], shocks[-2], shocks[-1] * 0.5 / np.sqrt(1 - rho**2)
    levels, observed = [], []
    for e, u, v, error in shocks[:-3].reshape(PERIODS, 4, -1):
        level, slope, cycle = level + slope + 0.3 * e, slope + 0.1 * u, rho * cycle + 0.5 * v
        levels.append(level)
        observed += [level + cycle, cycle + 0.5 * slope + 0.2 * error]
    values = data.to_numpy().ravel()
    rows, values = np.array(observed)[~np.isnan(values)], values[~np.isnan(values)]
    (X, noise), (B, moves) = (
        (m[:, -3:-1], np.delete(m, [-3, -2], axis=1)) for m in (rows, np.array(levels))
    )
    covariance = noise @ noise.T
    precision = np.linalg.inv(covariance)
    information = X.T @ precision @ X
    start = np.linalg.solve(information, X.T @ precision @ values)
    value = stats.multivariate_normal(X @ start, covariance).logpdf(values)
    gain = moves @ noise.T @ precision
    left = B - gain @ X
    variance = moves @ (moves - gain @ noise).T + left @ np.linalg.solve(information, left.T)
    mean = B @ start + gain @ (values - X @ start)
    return value - np.linalg.slogdet(information)[1] / 2, mean, np.sqrt(np.diag(variance))


@pytest.fixture(scope="module")
def trend():
    return jd.parse(TREND)


@pytest.mark.parametrize("data", [DATA, GAPPY], ids=["whole", "gaps"])
def test_the_diffuse_likelihood(trend, data):
    likelihood = jd.Likelihood(trend, data, init="diffuse")
    assert likelihood() == pytest.approx(written_out(data)[0], abs=1e-8)


@pytest.mark.thorough
@pytest.mark.parametrize("data", [DATA, GAPPY], ids=["whole", "gaps"])
def test_diffuse_estimates_and_gradient(trend, data):
    likelihood = jd.Likelihood(trend, data, init="diffuse")
    _, mean, sd = written_out(data)
    smoothed, filtered = likelihood.smoothed(), likelihood.filtered()
    assert_allclose([smoothed["level"], smoothed.sd["level"]], [mean, sd], atol=1e-7)
    _, mean, sd = written_out(data.where((TIME <= 4)[:, None] & (data == data)))
    assert_allclose([filtered["level"][4], filtered.sd["level"][4]], [mean[4], sd[4]], atol=1e-7)
    assert (filtered.sd["level"][0] > 1e4) == (data is GAPPY)
    ahead = smoothed["level"][-1] + 3 * smoothed["slope"][-1]
    assert likelihood.forecast(3)["level"][-1] == pytest.approx(ahead, abs=1e-7)
    difference = (written_out(data, 0.60001)[0] - written_out(data, 0.59999)[0]) / 2e-5
    assert jax.grad(likelihood)({"rho": 0.6})["rho"] == pytest.approx(difference, rel=1e-6)


def test_a_unit_root_that_no_observable_depends_on_needs_no_option():
    y = DATA["z"].to_numpy()
    expected = stats.norm(0, 0.5 / np.sqrt(0.75)).logpdf(y[0])
    expected += stats.norm(0.5 * y[:-1], 0.5).logpdf(y[1:]).sum()
    assert jd.Likelihood(jd.parse(UNSEEN), {"y": y})() == pytest.approx(expected, abs=1e-9)


def test_the_wide_start_gives_the_first_row_a_variance_of_ten():
    y = DATA["z"].to_numpy()
    expected = stats.norm(0, np.sqrt(10)).logpdf(y[0])
    expected += stats.norm(0.5 * y[:-1], 0.5).logpdf(y[1:]).sum()
    likelihood = jd.Likelihood(jd.parse(UNSEEN), {"y": y}, init="wide")
    assert likelihood() == pytest.approx(expected, abs=1e-9)
    smoothed = likelihood.smoothed()
    assert_allclose(smoothed["y"], y, atol=1e-9)
    assert_allclose(smoothed["total"], np.cumsum(y) - y[0], atol=1e-9)
    assert_allclose(smoothed.sd["total"], np.sqrt(10))


@pytest.mark.parametrize("init", ["diffuse", "wide"])
@pytest.mark.parametrize(
    "method", [{"filter": jd.BootstrapParticle()}, {"solver": jd.Perturbation(2)}], ids=str
)
def test_other_methods_refuse_these_starts(trend, init, method):
    with pytest.raises(jd.Error, match=rf"init='{init}'.*needs jd.Perturbation\(order=1\) with"):
        jd.Likelihood(trend, DATA, init=init, **method)


def test_smets_wouters_equals_dynare():
    """Dynare's log posterior at the calibration, with riccati_tol=0, from bench/medium_scale.py."""
    model = jd.example("smets_wouters")
    likelihood = jd.Likelihood(model, jd.example_data("us_medium_scale"))
    assert likelihood() + model.log_prior() == pytest.approx(-850.05759384423, abs=1e-8)
    assert likelihood.status({"r_pi": 0.5}) == jd.Status.MANY_SOLUTIONS
    assert likelihood.status({"rho_a": 1.01}) == jd.Status.NO_STABLE_SOLUTION
