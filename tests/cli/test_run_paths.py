"""`run` on files with deterministic simulations and with OccBin's commands."""

import json

import numpy as np
import pytest
from folders import REFERENCE
from numpy.testing import assert_allclose
from run_tables import run, run_text

import jaxdsge as jd
from jaxdsge.readers.model_file import load_commands

PATHS = REFERENCE / "paths"
ANSWERS = json.loads((PATHS / "answers.json").read_text())
SURPRISE = (PATHS / "surprise_floor.mod").read_text()


@pytest.mark.parametrize(
    ("name", "command"),
    [("announced_tax", "perfect_foresight_solver"), ("surprise_floor", "occbin_solver")],
)
def test_the_report_has_dynares_paths(tmp_path, name, command):
    status, answer, tables = run(PATHS / f"{name}.mod", tmp_path)
    assert status == 0 and not answer.get("warnings")
    assert all(part.startswith("the options tolf") for part in answer["left_out"])
    for variable, values in ANSWERS[name]["path"].items():
        assert_allclose(tables[command][0]["Paths"][variable][:30], values, rtol=1e-7, atol=1e-10)
    assert "<figcaption>y</figcaption>" in (tmp_path / "results/report.html").read_text("utf-8")


def test_each_simulation_takes_the_shocks_of_its_setup_and_the_parameters_of_its_solver(tmp_path):
    text = """var y; varexo e; parameters rho; rho = 0.5; model; y = rho*y(-1) + e; end;
        initval; y = 8; end; check; endval; y = 0; end;
        shocks; var e; periods 2; values 1; end;
        perfect_foresight_setup(periods=20);
        shocks; var e; periods 3; values 1; end;
        perfect_foresight_solver;
        rho = 0.25;
        perfect_foresight_solver;
        M_.det_shocks = [];
        simul;"""
    status, _, tables = run_text(text, tmp_path)
    paths = [t["Paths"]["y"][:3] for t in tables["perfect_foresight_solver"] + tables["simul"]]
    assert status == 0
    assert_allclose(paths, [[4, 3, 1.5], [2, 1.5, 0.375], [2, 0.5, 0.125]])


def test_occbins_commands(tmp_path):
    text = f"""{SURPRISE}occbin_graph(noconstant) r e; occbin_write_regimes;
        shocks; var e; stderr 0.1; end; stoch_simul(order=1, irf=3, nomoments) r;
        shocks(surprise, overwrite); var e; periods 1; values -1e6; end;
        occbin_solver; occbin_setup; occbin_solver;"""
    status, answer, tables = run_text(text, tmp_path)
    first, again = tables["occbin_solver"]
    binds = np.isclose(ANSWERS["surprise_floor"]["path"]["r"], -0.01)
    assert list(first["Regimes"]["lower binds"]) == list(binds) and binds.any()
    assert first["Linear paths, without the constraints"]["r"].min() < -0.011
    assert again["Paths"].equals(first["Paths"])
    assert "with the constraints" in (tmp_path / "results/report.html").read_text("utf-8")
    linear = first["Linear paths, without the constraints"]["r"][1:4] * 0.1 / -0.025
    assert_allclose(tables["stoch_simul"][0]["Responses to e"]["r"], linear)
    assert status == 2 and "In period 1 there is no solution" in answer["error"]


def test_the_command_line_s_horizon_holds_for_occbin_solver(tmp_path):
    text = SURPRISE.replace("-0.025", "-0.05")
    _, _, tables = run_text(text, tmp_path, "--piecewise")
    assert tables["occbin_solver"][0]["Regimes"]["lower, expected periods"].max() > 2
    (tmp_path / "short").mkdir()
    status, answer, _ = run_text(text, tmp_path / "short", "--piecewise", "2")
    assert status == 2 and "there is no solution" in answer["error"]


def test_occbin_setup_chooses_the_filter(tmp_path):
    text = f"""{SURPRISE}varobs y; occbin_setup(likelihood_inversion_filter); estimation;
        calib_smoother; occbin_setup(likelihood_piecewise_kalman_filter); estimation;
        options_.occbin.simul.endo_init = 1;
        occbin_solver;"""
    (tmp_path / "m.mod").write_text(text)
    *_, first, smoother, _, second, solver = load_commands(tmp_path / "m.mod").commands
    chosen = [each.model.file_options.inversion_filter for each in (first, smoother, second)]
    assert chosen == [True, False, False] and "occbin is not supported" in solver.refusal
    (tmp_path / "m.mod").write_text(text.replace("varobs y;", "varobs y; shocks; var e = 1; end;"))
    with pytest.warns(jd.ResultWarning, match="Skipped"):
        likelihood = jd.Likelihood.from_file(tmp_path / "m.mod", data={"y": [0.0, -0.01]})
    assert likelihood.solver == jd.PiecewiseLinear() and isinstance(likelihood.filter, jd.Inversion)
