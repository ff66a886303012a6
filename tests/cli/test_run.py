"""`jaxdsge run`, against Dynare's results for the same commands and against closed forms."""

import json

import numpy as np
import pandas as pd
import pytest
from folders import REFERENCE
from numpy.testing import assert_allclose
from run_tables import run, run_text, titled
from scipy import optimize, stats

DYNARE = json.loads((REFERENCE / "commands.json").read_text())
PROCESS = """var x; varexo e; parameters rho; rho = 0.5;
model; x = rho * x(-1) + e; end; shocks; var e; stderr 1; end; varobs x;
"""


@pytest.fixture(scope="module")
def ours(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    status, answer, tables = run(REFERENCE / "commands.mod", folder)
    assert status == 0 and answer["left_out"] == []
    assert "conditional_forecast (line" in (folder / "results/report.html").read_text()
    return tables


@pytest.fixture
def series(tmp_path):
    x = [0.0]
    for shock in np.random.default_rng(0).standard_normal(80):
        x.append(0.7 * x[-1] + shock)
    pd.DataFrame({"x": x[1:]}).to_csv(tmp_path / "x.csv", index=False)
    return np.array(x[1:])


def test_resid_is_at_the_start_values_and_steady_at_the_root(ours):
    assert_allclose(titled(ours["resid"][0], "Resid")["residual"], [-0.1, 0, -0.04, 0, 0])
    assert_allclose(ours["steady"][0]["Steady state"]["value"], [0, 0, 1, 0, 0])
    assert (titled(ours["check"][0], "Roots")["modulus"] > 1).sum() == 2


@pytest.mark.parametrize("which", [0, 1], ids=["plain", "HP filter and another phi"])
def test_moments_are_dynares_with_the_values_in_force(ours, which):
    tables, expected = ours["stoch_simul"][which], DYNARE["moments"][which]
    sd = titled(tables, "Moments")["sd"]
    assert_allclose(np.outer(sd, sd) * tables["Correlations"], expected["covariance"], atol=1e-8)
    assert_allclose(titled(tables, "Autocorr")["1"], expected["autocorrelation"], atol=1e-8)
    assert_allclose(titled(tables, "Variance decomposition,"), expected["shares"], atol=1e-6)
    shares = tables["Variance decomposition at horizon 4"] / 100
    assert_allclose(shares, expected["horizon 4"], atol=1e-8)


def test_responses_forecasts_and_smoothed_values_are_dynares(ours):
    responses = ours["stoch_simul"][0]["Responses to es"]["y"]
    assert_allclose(responses, DYNARE["response of y to es"], atol=1e-9)
    for name, path in DYNARE["forecast"].items():
        assert_allclose(ours["forecast"][0]["Forecasts"][name], path, atol=1e-9)
    for name, path in DYNARE[
        "conditional forecast"
    ].items():  # Dynare's means have an error of 0.02.
        assert_allclose(ours["conditional_forecast"][0]["Forecasts"][name], path, atol=0.04)
    smoothed = ours["calib_smoother"][0]
    for name, path in DYNARE["smoothed shocks"].items():
        assert_allclose(smoothed["Smoothed shocks"][name], path, atol=1e-8)
    assert_allclose(smoothed["Smoothed variables"]["r"], DYNARE["smoothed r"], atol=1e-8)
    parts = ours["shock_decomposition"][0]["Decomposition of y"]
    assert_allclose(
        parts[["ed", "es", "er", "initial state"]], DYNARE["decomposition of y"], atol=1e-8
    )


def test_what_is_left_out_is_listed_and_an_order_overrides_the_files(tmp_path):
    text = """var x y; varexo e; parameters rho; rho = 0.5;
    model; x = rho * x(-1) + e; y = x^2; end; shocks; var e; stderr 1; end;
    model_diagnostics;
    stoch_simul(order = 1, irf = 0, spectral_density);"""
    status, answer, tables = run_text(text, tmp_path, "--order", "2")
    assert status == 0
    assert "model_diagnostics" in str(answer["left_out"]) and "spectral_d" in str(
        answer["left_out"]
    )
    assert titled(tables["stoch_simul"][0], "Moments")["mean"]["y"] == pytest.approx(4 / 3)


def test_a_failing_command_is_named_and_earlier_results_are_kept(tmp_path, capsys):
    status, _, _ = run_text(f"{PROCESS}steady;\nrho = 2;\nstoch_simul(order = 1);", tmp_path)
    assert status == 2 and "stoch_simul (line 5)" in capsys.readouterr().err
    assert "Steady state" in (tmp_path / "results/report.txt").read_text()


@pytest.mark.thorough
def test_commands_after_an_estimation_use_its_estimates(tmp_path, series):
    def minus_log_likelihood(rho):
        first = stats.norm.logpdf(series[0], 0, (1 - rho**2) ** -0.5)
        return -first - stats.norm.logpdf(series[1:] - rho * series[:-1]).sum()

    rho = optimize.minimize_scalar(minus_log_likelihood, bounds=(0, 0.99)).x
    commands = """estimated_params; rho, 0.5, 0, 0.99; end; identification;
    estimation(datafile = 'x.csv'); stoch_simul(order = 1, irf = 2);"""
    status, _, tables = run_text(PROCESS + commands, tmp_path)
    assert status == 0
    assert_allclose(tables["stoch_simul"][0]["Responses to e"]["x"], [1, rho], rtol=1e-4)
    error = tables["identification"][0]["Identification"]["standard error"]["rho"]
    assert error == pytest.approx(np.sqrt(0.75 / 300), rel=0.15)
    assert (tmp_path / "results/estimation/summary.csv").exists()


@pytest.mark.thorough
def test_the_method_of_moments_matches_one_moment_exactly(tmp_path, series):
    commands = """estimated_params; rho, 0.5, 0, 0.99; end; matched_moments; x * x; end;
    method_of_moments(mom_method = GMM, datafile = 'x.csv', order = 1);"""
    status, _, tables = run_text(PROCESS + commands, tmp_path)
    found = tables["method_of_moments"][0]["Estimates"].iloc[0, 0]
    assert status == 0 and found == pytest.approx(np.sqrt(1 - 1 / np.mean(series**2)), rel=1e-4)


def test_simulated_shares_say_so_and_show_no_noise_as_interaction(tmp_path):
    text = """var x y; varexo e u; model; x = e + u; y = x + e^2; end;
    shocks; var e; stderr 1; var u; stderr 1; end;
    stoch_simul(order = 2, irf = 0, conditional_variance_decomposition = 1);"""
    shares = run_text(text, tmp_path)[2]["stoch_simul"][0]["Variance decomposition at horizon 1"]
    assert_allclose(shares, [[50, 50], [75, 25]], atol=1.5)
    assert "Simulated, with standard errors" in (tmp_path / "results/report.txt").read_text()
