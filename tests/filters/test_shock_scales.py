"""Shocks that vary in size by period, against the joint normal density of a whole sample."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from folders import REFERENCE
from marks import thoroughly
from numpy.testing import assert_allclose
from scipy import linalg, stats

import jaxdsge as jd
from jaxdsge.filters.filter import Filter

# The long lag gives it too many states for the filters' written-out forms.
MODEL = """var x y; varexo e u; parameters rho; rho = 0.8;
model; x = rho*x(-1) + e + 0*x(-{lag}); y = 2*x + u; end;
shocks; var e; stderr 1; var u; stderr 0.5; corr e, u = 0.3; var y; stderr 0.7; end; varobs y;"""
SMALL, LARGE = (MODEL.replace("0*x(-{lag})", f"1e-14*x(-{lag})") for lag in (1, 9))
PATHS = REFERENCE / "paths"
DATES = pd.period_range("2019Q3", periods=6, freq="Q")
DATA = pd.DataFrame({"y": [3.0, 4.0, -9.5, 0.3, -2.0, 1.2]}, DATES)
SCALES = pd.DataFrame({"e": [2.0, 1, 6, 3, 0, 1], "u": [1.0, 0.5, 4, 1, 1, 2]}, DATES)


def joint(rho=0.8, start=None):
    """The covariance of the start and the shocks, the data's slopes on them, and the data's own."""
    usual = np.array([[1, 0.15], [0.15, 0.25]])
    start = 1 / (1 - rho**2) if start is None else start
    prior = linalg.block_diag(start, *(np.outer(s, s) * usual for s in SCALES.to_numpy()))
    x, slopes = np.eye(13)[0], []
    for e, u in np.eye(13)[1:].reshape(6, 2, 13):
        x = rho * x + e
        slopes.append(2 * x + u)
    slopes = np.array(slopes)
    return prior, slopes, slopes @ prior @ slopes.T + 0.49 * np.eye(6)


def exact(rho=0.8, start=None):
    return stats.multivariate_normal(cov=joint(rho, start)[2]).logpdf(DATA["y"])


def smoothed_shocks(rho=0.8, start=None):
    prior, slopes, covariance = joint(rho, start)
    return (prior @ slopes.T @ np.linalg.solve(covariance, DATA["y"]))[1:].reshape(6, 2)


@pytest.fixture(scope="module")
def likelihood():
    return jd.Likelihood(jd.parse(SMALL), DATA, shock_scales=SCALES[::-1])


@pytest.mark.parametrize(
    ("filter", "tolerance"),
    [
        (jd.Kalman(), 1e-10),
        thoroughly(jd.BootstrapParticle(), 0.12),  # about four standard deviations
        thoroughly(jd.CentralDifferenceKalman(), 1e-10),
        thoroughly(jd.TwistedParticle(5), 1e-9),
    ],
    ids=lambda value: type(value).__name__,
)
def test_each_kind_of_filter_follows_them(likelihood, filter, tolerance):
    assert likelihood.with_methods(filter=filter)() == pytest.approx(exact(), abs=tolerance)


@pytest.mark.thorough
def test_so_does_the_smoother(likelihood):
    assert_allclose(likelihood.smoothed().to_frame()[["e", "u"]], smoothed_shocks(), atol=1e-9)


@pytest.mark.thorough
def test_so_do_the_forms_for_many_states():
    model = jd.parse(LARGE)
    value, slope = jax.value_and_grad(jd.Likelihood(model, DATA, shock_scales=SCALES))({"rho": 0.8})
    assert value == pytest.approx(exact(), abs=1e-9)
    assert slope["rho"] == pytest.approx((exact(0.8 + 1e-6) - exact(0.8 - 1e-6)) / 2e-6, abs=1e-6)
    methods = jd.Perturbation(order=2), jd.SmolyakKalman(), "steady_state"
    pruned = jd.Likelihood(model, DATA, *methods, shock_scales=SCALES)
    assert pruned() == pytest.approx(exact(start=0.0), abs=1e-9)


def test_only_a_large_kalman_filter_is_compiled_for_each_pattern(likelihood):
    def program(likelihood, data, scales):
        return jax.tree.structure(likelihood.with_data(data, shock_scales=scales).criterion)

    large, gaps = jd.Likelihood(jd.parse(LARGE), DATA, shock_scales=SCALES), DATA.where(DATA < 4)
    assert large.with_data(gaps).criterion.pattern == (((1, 0),), (1, 2, 3, 4, 5))
    assert program(large, gaps, SCALES) == program(large, 2 * gaps, 3 * SCALES)
    assert program(likelihood, gaps, SCALES) == program(likelihood, DATA, SCALES**0)
    sharing = large.with_data(gaps).specification._replace(compiled_like=large.specification.sample)
    assert jax.tree.structure(sharing.criterion()) == jax.tree.structure(large.criterion)


def test_a_filter_that_does_not_follow_them_is_refused(likelihood):
    class Own(Filter):
        run = smooth = None

    with pytest.raises(jd.Error, match="Own needs shocks of a constant size"):
        likelihood.with_methods(filter=Own())
    with pytest.raises(jd.Error, match="Own needs shocks of a constant size"):
        jd.Likelihood(likelihood.model, DATA, filter=Own(), shock_scales=SCALES)


@pytest.mark.parametrize(
    ("scales", "message"),
    [
        ({"y": np.ones(6)}, "'y' is no shock"),
        ({"e": np.ones(5)}, "each of the 6 rows"),
        (SCALES[1:], "none for 2019Q3"),
        (-SCALES, "positive number"),
        (np.ones((6, 2)), "must be a DataFrame"),
    ],
)
def test_bad_scales_are_refused(likelihood, scales, message):
    with pytest.raises(jd.DataError, match=message):
        jd.Likelihood(likelihood.model, DATA, shock_scales=scales)


def test_a_files_heteroskedastic_shocks_agree_with_dynare():
    answer = json.loads((PATHS / "answers.json").read_text())["pandemic"]
    with pytest.warns(jd.ResultWarning, match="mode_compute"):
        likelihood = jd.Likelihood.from_file(PATHS / "pandemic.mod")
    assert likelihood() == pytest.approx(answer["log_likelihood"], abs=1e-8)

    # Its periods are rows of the data file, wherever the sample begins or once ended.
    data = jd.read_data(PATHS / "outliers.csv")
    later = jd.Likelihood(likelihood.model, data[:35], first_obs=11).with_data(data)
    _, scales, stderrs = later.specification.sample.scales
    assert list(scales[29:34, 0]) == [1, 9, 9, 3, 1] and stderrs[30, 1] == 0.6


def test_a_shock_that_acts_in_one_period_only_is_one_too_many_for_inversion():
    model = jd.parse("""var y; varexo e covid; model; y = e + covid; end; varobs y;
        shocks; var e; stderr 2; end;
        heteroskedastic_shocks; var covid; periods 3; values 9; end;""")
    with pytest.raises(jd.Error, match="2 shocks of nonzero size for 1 series"):
        jd.Likelihood(model, DATA, filter=jd.Inversion(), init="steady_state")
    before = jd.Likelihood(model, DATA[:2], filter=jd.Inversion(), init="steady_state")
    with pytest.raises(jd.Error, match="2 shocks of nonzero size for 1 series"):
        before.with_data(DATA)


def test_without_dates_they_carry_over_by_row_numbers_that_the_values_bear_out(likelihood):
    data, scales = DATA.reset_index(drop=True), SCALES.reset_index(drop=True)
    old = jd.Likelihood(likelihood.model, data, shock_scales=scales)
    late = jd.Likelihood(likelihood.model, data[2:], shock_scales=scales)
    for new, expected in [
        (old.with_data(data, first_obs=3), scales[2:]),
        (old.with_data(data[2:]), scales[2:]),
        (old.with_data(data + 0.1), scales),
        (late.with_data(data[2:].reset_index(drop=True)), scales[2:]),
        (late.with_data(data), scales[2:].reindex(data.index, fill_value=1)),
    ]:
        assert_allclose(new.specification.sample.scales.shock_scales, expected)
    with pytest.raises(jd.DataError, match="begin in row 3"):
        old.with_data(data + 0.1, first_obs=3)


def test_they_carry_over_to_other_data_by_date(likelihood):
    earlier = jd.Likelihood(likelihood.model, DATA[:5], shock_scales=SCALES)
    later = pd.DataFrame(DATA.to_numpy(), DATES + 1, ["y"])
    expected = likelihood.with_data(later, shock_scales=SCALES[:5].reindex(DATES + 1, fill_value=1))
    assert earlier.with_data(later)() == pytest.approx(float(expected()), abs=1e-12)
    with pytest.raises(jd.DataError, match="share no date"):
        likelihood.with_data(DATA.set_axis(DATES + 6))
