"""Measurement errors that vary by period, against the joint normal density of a whole sample."""

import numpy as np
import pandas as pd
import pytest
from marks import thoroughly
from numpy.testing import assert_allclose
from scipy import stats

import jaxdsge as jd
from jaxdsge.cli import main

MODEL = """var x y; varexo e; parameters rho; rho = 0.8;
model; x = rho*x(-1) + e; y = 2*x; end;
shocks; var e; stderr 1; var y; stderr 0.7; end; varobs y;
estimated_params; rho, uniform_pdf, , , -1, 1; end;"""
DATES = pd.period_range("2000Q1", periods=6, freq="Q")
DATA = pd.DataFrame({"y": [1.0, 4.0, -0.5, 0.3, -2.0, 1.2]}, DATES)
SCALES = pd.DataFrame({"y": [3.0, 6.0, 1.0, 0.5, 2.0, 1.0]}, DATES)
LAGS = np.abs(np.arange(6) - np.arange(6)[:, None])


def covariances(rho=0.8):
    """Of the states over the sample, and of the data."""
    states = rho**LAGS / (1 - rho**2)
    return states, 4 * states + np.diag((0.7 * SCALES["y"]) ** 2)


def exact(rho=0.8):
    return stats.multivariate_normal(cov=covariances(rho)[1]).logpdf(DATA["y"])


@pytest.fixture(scope="module")
def likelihood():
    return jd.Likelihood(jd.parse(MODEL), DATA, error_scales=SCALES[::-1])


@pytest.mark.parametrize(
    ("filter", "tolerance"),
    [
        (jd.Kalman(), 1e-10),
        (jd.BootstrapParticle(), 0.06),  # about four standard deviations
        thoroughly(jd.CentralDifferenceKalman(), 1e-10),
        thoroughly(jd.SmolyakSum(), 1e-8),
        thoroughly(jd.TwistedParticle(5), 1e-9),
        thoroughly(jd.SmolyakParticle(), 0.06),
        thoroughly(jd.MeanShiftedParticle(backup=False), 0.06),
    ],
    ids=lambda value: type(value).__name__,
)
def test_each_kind_of_filter_follows_them(likelihood, filter, tolerance):
    assert likelihood.with_methods(filter=filter)() == pytest.approx(exact(), abs=tolerance)


def test_so_does_the_smoother(likelihood):
    states, data = covariances()
    expected = 2 * states @ np.linalg.solve(data, DATA["y"])
    assert_allclose(likelihood.smoothed()["x"], expected, atol=1e-9)


def test_a_state_space_takes_a_covariance_for_each_period():
    noise = (0.7 * SCALES.to_numpy()[:, :, None]) ** 2
    options = {"shock_covariance": 1.0, "noise_covariance": noise, "initial": (0.0, 1 / 0.36)}
    space = jd.StateSpace(lambda x, e: 0.8 * x + e, lambda x: 2 * x, **options)
    assert jd.Likelihood(space, DATA)() == pytest.approx(exact(), abs=1e-10)
    with pytest.raises(jd.DataError, match="6 periods, but the data have 5"):
        jd.Likelihood(space, DATA[:5])


@pytest.mark.thorough
def test_the_command_line_takes_them_and_a_saved_run_keeps_them(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ar.mod").write_text(MODEL)
    DATA.to_csv("data.csv", index_label="date")
    SCALES.to_csv("scales.csv", index_label="date")
    command = "estimate ar.mod data.csv --order 1 --error-scales scales.csv --no-check --output out"
    assert main(command.split()) == 0
    assert jd.load_results("out").likelihood({"rho": 0.5}) == pytest.approx(exact(0.5), abs=1e-10)


@pytest.mark.parametrize(
    ("scales", "message"),
    [
        ({"x": np.ones(6)}, "'x' is no observable"),
        ({"y": np.ones(5)}, "each of the 6 rows"),
        (SCALES[1:], "none for 2000Q1"),
        (-SCALES, "positive number"),
    ],
)
def test_bad_scales_are_refused(likelihood, scales, message):
    with pytest.raises(jd.DataError, match=message):
        jd.Likelihood(likelihood.model, DATA, error_scales=scales)
