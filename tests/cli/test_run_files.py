"""Files whose first line has the right value, and sequences of commands that Dynare has run."""

import json

import numpy as np
import pandas as pd
import pytest
from folders import REFERENCE
from numpy.testing import assert_allclose
from run_tables import SEQUENCES, differences, run, run_sequence, run_text, titled

import jaxdsge as jd

FILES = REFERENCE / "commands"
AGREED = json.loads((SEQUENCES / "agreed.json").read_text())
BRIEFLY = "--no-report", "--no-check", "--starts", "1"
AR = """var y; varexo e; parameters rho; rho = 0.5; model; y = rho*y(-1) + e; end;
shocks; var e = 1; end; varobs y; estimated_params; rho, beta_pdf, 0.7, 0.1; end;
"""
RESPONSE = "stoch_simul(order=1, irf=2, nomoments);\n"

pytestmark = pytest.mark.filterwarnings("ignore:Skipped")

# By file: the last command of a kind, its table, the column, and the values at its start.
RIGHT = {
    "cf_two": [("conditional_forecast", "Forecasts", "b", [0, 0, 0])],
    "conditional_likelihood": [("estimation", "At these", "value", [-13.706777])],
    "covariance": [("estimation", "Estimates", "estimate", [0.912])],
    "data_command_sample": [("estimation", "At these", "value", [-4.549097])],
    "gamma_p4": [("estimation", "Estimates", "mode", [1.6557])],
    "histval_log": [("forecast", "Forecasts", "y", [1.6487])],
    "left_out_option": [("stoch_simul", "Responses to e", "x", [100, 50, 25])],
    "loglinear_conditions": [
        ("conditional_forecast", "Forecasts", "e", [0.0935, 0.0267]),
        ("conditional_forecast", "Forecasts", "k", [1.6, 1.6]),
    ],
    "loglinear_forecast": [("forecast", "Forecasts", "k", [0.83178, 0.94268, 1.0314, 1.10238])],
    "me_corr_twice": [("estimation", "At these", "value", [-27.795122])],
    "mode_zero": [("stoch_simul", "Responses to e", "y", [1, 0.3])],
    "mom_inherits": [("method_of_moments", "Estimates", "estimate", [0.698])],
    "mom_irf": [("method_of_moments", "Estimates", "estimate", [0.5, 1])],
    "order_again": [("stoch_simul", "Moments", "mean", [1.2368])],
    "smoother2histval_start": [("forecast", "Forecasts", "y", [-0.3357, -0.30213, -0.27192])],
    "sticky_set": [("stoch_simul", "Responses to e", "y", [1, 0.2])],
}


def tables_of(name, folder):
    status, answer, tables = run(FILES / f"{name}.mod", folder, *BRIEFLY)
    assert (status, answer["refused"]) == (0, [])
    return tables


@pytest.mark.thorough
@pytest.mark.parametrize("name", RIGHT)
def test_a_file_gives_the_value_in_its_first_line(name, tmp_path):
    tables = tables_of(name, tmp_path)
    for command, title, column, expected in RIGHT[name]:
        found = titled(tables[command][-1], title)[column].to_numpy(float)[: len(expected)]
        digits = max(len(str(value).partition(".")[2]) for value in expected)
        assert_allclose(found, expected, rtol=0, atol=0.6 * 10.0 ** -(digits or 8))


def test_a_simulation_starts_from_histval_and_responses_can_be_relative(tmp_path):
    first, second = tables_of("stoch_options", tmp_path)["stoch_simul"]
    assert titled(first, "A simulation")["y"].iloc[0] == pytest.approx(4.5, abs=0.04)
    assert_allclose(second["Responses to e"]["y"], [100, 90])


@pytest.mark.thorough
def test_a_decomposition_has_its_own_data(tmp_path):
    parts = tables_of("decomp_sample", tmp_path)["shock_decomposition"][0]["Decomposition of y"]
    assert_allclose(parts.sum(axis=1), pd.read_csv(FILES / "ar_end5.csv")["y"][70:80], atol=1e-9)


@pytest.mark.thorough
def test_every_smoothed_variable_is_log_linear(tmp_path):
    path, expected = FILES / "loglinear_smoother.mod", [66.3369, 2.0161]
    assert_allclose(jd.Likelihood.from_file(path).smoothed()["k"][[8, 20]], expected, atol=6e-5)
    tables = tables_of(path.stem, tmp_path)["estimation"][0]
    assert_allclose(tables["Smoothed variables"]["k"].iloc[[8, 20]], expected, atol=6e-5)
    assert_allclose(np.exp(tables["Smoothed logarithms"]["k"].iloc[[8, 20]]), expected, atol=6e-5)


@pytest.mark.thorough
@pytest.mark.parametrize("file", AGREED, ids=lambda file: f"seed {file['seed']}")
def test_a_sequence_of_commands_gives_dynares_values(file, tmp_path):
    assert differences(run_sequence(file["statements"], tmp_path), file["records"]) == []


@pytest.mark.parametrize(
    ("commands", "done", "cause"),
    [
        (f"stoch_simul(made_up); {RESPONSE}", [], "options_.made_up is set"),
        (f"stoch_simul(irf_in_percent); forecast; {RESPONSE}", [], "depends on stoch_simul"),
        (f"made_up(1);\n{RESPONSE}", [], "may depend on line 4"),
        (f"{RESPONSE}made_up(size=1) y;", ["stoch_simul"], "line 5: this is no statement"),
        (f"perfect_foresight_solver; {RESPONSE}", ["stoch_simul"], "needs a setup before it"),
        (f"estimation(dsge_var); {RESPONSE} rho = 0; {RESPONSE}", ["stoch_simul"], "dsge_var"),
        (f"osr; {RESPONSE}", [], "it is a result of osr"),
        ("histval_file(datafile=h); forecast;", [], "it is a result of histval_file"),
        ("calib_smoother(dsge_var); smoother2histval;", [], "depends on calib_s"),
        (f"if rand > 0.5\n{RESPONSE}end", [], "condition on line 4"),
        (f"options_.hp_filter = guess(1);\n{RESPONSE}", [], "hp_filter is not known"),
        (f"M_.endo_histval = 1;\n{RESPONSE}forecast;", ["stoch_simul"], "M_.endo_histval"),
    ],
)
def test_what_depends_on_a_refusal_prints_no_numbers(tmp_path, commands, done, cause):
    status, answer, _ = run_text(f"{AR}steady;\n{commands}", tmp_path)
    assert status == 2 and cause in answer["error"]
    assert [each["command"] for each in answer["commands"]] == ["steady", *done]


def test_a_plot_with_named_arguments_changes_nothing(tmp_path):
    status, _, tables = run_text(f"{AR}plot(1:3, LineWidth=2);\n{RESPONSE}", tmp_path)
    assert status == 0
    assert_allclose(tables["stoch_simul"][0]["Responses to e"]["y"], [1, 0.5])


def test_later_lines_compute_with_what_a_command_left(tmp_path):
    text = """var y; varexo e; parameters a b; a = 2; b = 0; model; y = a + b*y(-1) + e; end;
        steady; b = y/4; resid; steady;"""
    status, _, tables = run_text(text, tmp_path)
    assert status == 0 and tables["steady"][1]["Steady state"]["value"]["y"] == pytest.approx(4)
    assert_allclose(titled(tables["resid"][0], "Residuals")["residual"], [-1])
