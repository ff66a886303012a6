import base64
import io
import json
import re
import subprocess
import sys

import matplotlib.image
import numpy as np
import pandas as pd
import pytest
from marks import thoroughly
from models import ASSET, GROWTH, edited
from scipy import stats

import jaxdsge as jd
from jaxdsge.cli import main
from jaxdsge.cli.output import Output
from jaxdsge.posterior.run import Run

thorough = pytest.mark.thorough


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "asset.dge").write_text(ASSET + "$Priors rho: BETA, MEAN=0.5, SIGMA=0.2;")
    (tmp_path / "prices.csv").write_text("Price\n1\n0.5\nNA\n-2\n0.3\n")
    return tmp_path


def saved_table(page, name):
    """The table behind one of a page's links."""
    content = re.search(rf'download="{name}.csv" href="[^,]*,([^"]*)"', page)[1]
    return pd.read_csv(io.BytesIO(base64.b64decode(content)), index_col=0)


def test_of_several_warnings_about_the_grid_only_the_first_is_shown(capsys):
    out = Output(as_json=False)
    for message in ("The filtered states left.", "A simulation left."):
        out.warn(message, jd.BoundsWarning)
    out.warn("Another matter.", jd.ResultWarning)
    assert out.warnings == ["The filtered states left.", "Another matter."]
    assert capsys.readouterr().err.count("warning") == 2


def test_solve(capsys):
    assert main(["solve", "growth", "--set", "tau=2"]) == 0
    printed = capsys.readouterr().out
    for figure in ("23.268309", "-0.0020665798", "13 points", "0.335249", "largest 6.2"):
        assert figure in printed


def test_estimate_never_replaces_earlier_results(folder, capsys):
    command = ["estimate", "asset.dge", "prices.csv", "--order", "1", "--draws", "200"]
    command.append("--no-check")
    assert main(command) == 0
    first = (folder / "asset-results/draws.csv").read_text()
    assert main([*command, "--key", "1"]) == 0
    assert (folder / "asset-results-2/draws.csv").read_text() != first
    assert main([*command, "--output", "asset-results"]) == 2
    assert "not empty" in capsys.readouterr().err
    assert (folder / "asset-results/draws.csv").read_text() == first


def test_an_unconverged_run_keeps_its_draws_and_fails(folder, capsys):
    assert (
        main(["estimate", "asset.dge", "prices.csv", "--draws=4", "--burn-in=0", "--no-check"]) == 3
    )
    printed = capsys.readouterr()
    assert printed.err.count("NOT CONVERGED") == 1
    assert printed.out.splitlines()[-1].startswith("Verdict: NOT CONVERGED")
    assert "NOT CONVERGED" in (folder / "asset-results/report.txt").read_text()
    assert len(pd.read_csv(folder / "asset-results/draws.csv")) == 32 * 4


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("solve nothing", "no file, and no example"),
        ("solve broken.dge", "broken.dge: line 17"),
        ("solve growth --set rho=1.1", "no stable solution"),
        ("estimate asset.dge", "needs data"),
        ("estimate growth prices.csv", "no column 'Yobs'"),
        ("estimate growth --set tau=2", "no effect"),
        ("estimate nk_small --nobs 500", "rows 1 to 500, but the data have 202"),
        ("estimate growth --particles 100", "--particles needs --filter"),
        ("estimate growth --method ml --draws 100", "--draws belongs to a sampler"),
        ("estimate growth --method nuts --filter twisted", "no usable gradient"),
        ("estimate growth --method smc --burn-in 5", "smc starts from the prior"),
        ("estimate growth --method ml --checkpoint-every 5", "belongs to a sampler"),
        ("resume .", "no folder with a run.jaxdsge"),
        ("forecast run --condition r=1 --condition r=2", "two paths"),
        ("compare prices.csv", "not a saved jaxdsge run"),
        ("compare one two --prior 1", "1 weight(s) for 2 run(s)"),
        ("solve growth --no-pruning", "order 2 or 3"),
        ("simulate growth --output prices.csv", "exists"),
    ],
)
def test_bad_input_is_one_message(folder, capsys, command, message):
    (folder / "broken.dge").write_text(edited(GROWTH, "rho * A", "rho * * A"))
    assert main(command.split()) == 2
    printed = capsys.readouterr().err.splitlines()
    (line,) = [line for line in printed if not line.startswith("warning: Skipped")]
    assert message in line
    assert not list(folder.glob("*-results"))


@pytest.mark.thorough
def test_the_main_job(folder):
    command = [sys.executable, "-m", "jaxdsge", "estimate", "growth_us"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "Converged" in done.stdout
    assert "finer solution" in done.stdout
    assert "warning" not in done.stderr
    results = folder / "growth_us-results"
    summary = pd.read_csv(results / "summary.csv", index_col="parameter")
    draws = pd.read_csv(results / "draws.csv")
    assert (summary["r_hat"] <= 1.01).all()
    assert draws["tau"].mean() == pytest.approx(summary.loc["tau", "mean"])
    assert matplotlib.image.imread(results / "posterior.png").std() > 0.05


PROCESS = """
@#ifndef persistence
  @#define persistence = 0.5
@#endif
var x y; varexo e; parameters rho; rho = @{persistence};
model; x = rho*x(-1) + e; y = x^2; end;
shocks; var e; stderr 2; end;
"""


def test_solve_takes_the_files_order(folder, capsys):
    (folder / "process.mod").write_text(PROCESS + "stoch_simul(order=2);")
    assert main(["solve", "process.mod", "-D", "persistence=0.6"]) == 0
    printed = capsys.readouterr().out
    assert "order 2, pruned" in printed
    assert "78.125" in printed  # the variance of y is twice the square of 4 / (1 - 0.36)


def test_simulate_takes_the_files_lengths(folder):
    (folder / "process.mod").write_text(PROCESS + "stoch_simul(periods=17, irf=3);")
    assert main(["simulate", "process.mod"]) == 0
    path = pd.read_csv(folder / "process-simulation.csv")
    assert len(path) == 17
    np.testing.assert_allclose(path["y"], path["x"] ** 2)
    assert main(["simulate", "process.mod", "--irf", "e"]) == 0
    np.testing.assert_allclose(pd.read_csv(folder / "process-irf.csv")["x"], [2, 1, 0.5])


def test_estimate_takes_the_files_data_and_sample(folder):
    (folder / "sub").mkdir()
    (folder / "sub/series.m").write_text("x = [9; 1; 0.5; -2; 0.3; 1.1; 9];")
    text = PROCESS + "varobs x; estimated_params; rho, beta_pdf, 0.5, 0.2; end;"
    options = "first_obs=2, nobs=5, presample=1, prefilter=1, forecast=3"
    command = f"estimation(datafile=series, {options}) y;"
    (folder / "sub/process.mod").write_text(text + command)
    assert main(["estimate", "sub/process.mod", "--draws", "200", "--no-check"]) == 0
    draw = pd.read_csv(folder / "process-results/draws.csv").iloc[0]
    x = np.array([1, 0.5, -2, 0.3, 1.1]) - 0.18
    expected = stats.norm.logpdf(x[1:], draw["rho"] * x[:-1], 2).sum()
    expected += stats.beta.logpdf(draw["rho"], 2.625, 2.625)
    assert draw["log posterior"] == pytest.approx(expected)
    page = (folder / "process-results/report.html").read_text("utf-8")
    forecasts = saved_table(page, "forecasts")
    assert list(forecasts) == ["y", "y 5%", "y 95%"] and list(forecasts.index) == [7, 8, 9]
    assert "Skipped" not in page

    (folder / "sub/process.mod").write_text(text + "estimation(datafile=series, dsge_var);")
    assert main(["estimate", "sub/process.mod"]) == 2


@pytest.mark.parametrize(
    "options", ["lik_init=2, presample=1", thoroughly("diffuse_filter"), thoroughly("prefilter=1")]
)
def test_each_start_goes_through_to_a_whole_report(folder, options):
    (folder / "series.m").write_text("x = [1; 0.5; -2; 0.3; 1.1; 0.7];")
    text = PROCESS + "varobs x; estimated_params; rho, beta_pdf, 0.5, 0.2; end;"
    (folder / "process.mod").write_text(f"{text} estimation(datafile=series, {options});")
    assert main(["estimate", "process.mod"]) == 0
    page = (folder / "process-results/report.html").read_text("utf-8")
    assert "Historical decomposition" in page and "Not available" not in page
    assert "=None" not in page and "6 periods (1 to 6)" in page
    assert list(saved_table(page, "smoothed-shocks").index) == [1, 2, 3, 4, 5, 6]
    assert list(saved_table(page, "forecasts").index) == list(range(7, 15))
    posterior = jd.load_results(folder / "process-results")
    np.testing.assert_allclose(posterior.smoothed()["x"], [1, 0.5, -2, 0.3, 1.1, 0.7], atol=1e-8)
    mean = 1.1 / 6 * ("prefilter" in options)
    expected = mean + posterior.draws["rho"].mean() * (0.7 - mean)
    assert np.asarray(posterior.forecast(1)["x"])[0] == pytest.approx(expected, abs=0.15)


@pytest.mark.thorough
def test_geweke_and_smc_agree_on_the_new_keynesian_example(capsys):
    command = "estimate nk_small --no-check --no-report"
    as_json(capsys, f"{command} --draws 500 --output mh")
    assert len(pd.read_csv("mh/draws.csv")) == 32 * 500
    as_json(capsys, f"{command} --method smc --draws 1000 --output smc")
    runs = as_json(capsys, "compare mh smc")["runs"]
    geweke, smc = (runs[name]["log marginal likelihood"] for name in ("mh", "smc"))
    assert [runs[name]["method"].lower() for name in ("mh", "smc")] == ["geweke", "smc"]
    assert geweke == pytest.approx(smc, abs=0.5)
    assert [geweke, smc] == pytest.approx([-1074.74] * 2, abs=0.5)  # Dynare's Laplace value


@pytest.mark.parametrize(
    ("options", "printed"),
    [
        ("--method ml --optimizer cma", "se sandwich"),
        ("--method mode --starts 2", "(Laplace)"),
        thoroughly("--method nuts --draws 600 --chains 2", "divergence(s)"),
        ("--method smc --draws 200 --chains 32 --no-check", "(SMC)"),
        thoroughly("--method random-walk --draws 1000 --no-check", "Geweke"),
        pytest.param(
            "--filter twisted --particles 50 --draws 200 --no-check", "Geweke", marks=thorough
        ),
    ],
)
def test_estimate_offers_the_other_methods(folder, capsys, options, printed):
    assert main(f"estimate asset.dge prices.csv --order 1 --output out {options}".split()) == 0
    report = (folder / "out/report.txt").read_text()
    assert printed in capsys.readouterr().out
    assert ("Accuracy at the" in report) == ("--no-check" not in options)
    found = pd.read_csv(folder / "out/summary.csv").iloc[0]
    # The price is D / (1 - 0.9 rho) plus noise, so the four observations are jointly normal.
    grid, periods = np.arange(0.0005, 1, 0.001), np.array([0, 1, 3, 4])
    log_likelihood = np.array(
        [
            stats.multivariate_normal.logpdf(
                [1, 0.5, -2, 0.3],
                cov=rho ** np.abs(periods - periods[:, None]) / (1 - rho**2) / (1 - 0.9 * rho) ** 2
                + 0.25 * np.eye(4),
            )
            for rho in grid
        ]
    )
    density = np.exp(log_likelihood) * stats.beta.pdf(grid, 2.625, 2.625)
    if "--method ml" in options:
        assert found["estimate"] == pytest.approx(grid[log_likelihood.argmax()], abs=0.001)
    elif "--method mode" in options:
        assert found["mode"] == pytest.approx(grid[density.argmax()], abs=0.001)
    else:
        mean, error = np.average(grid, weights=density), found["sd"] / np.sqrt(found["ess"])
        assert abs(found["mean"] - mean) < 4 * error < 0.03
        sd = np.sqrt(np.average((grid - mean) ** 2, weights=density))
        assert found["sd"] == pytest.approx(sd, rel=0.1)


def as_json(capsys, command, status=0):
    assert main([*command.split(), "--json"]) == status
    return json.loads(capsys.readouterr().out, parse_constant=pytest.fail)


def test_json_is_one_object_even_for_an_error(capsys):
    solved = as_json(capsys, "solve growth --set tau=2")
    assert solved["steady_state"]["K"] == pytest.approx(23.268309)
    assert len(solved["grid"]["K"]) == 13
    simulated = as_json(capsys, "simulate asset.dge --order 1 --periods 7")
    assert len(pd.read_csv(simulated["file"])) == simulated["periods"] == 7
    assert "no file" in as_json(capsys, "solve nothing", 2)["error"]


def test_a_wrong_flag_is_one_line_and_help_has_examples(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["solve", "growth", "--level", "x"])
    (line,) = capsys.readouterr().err.splitlines()
    assert "jaxdsge solve --help" in line
    for command in ("solve", "simulate", "estimate", "resume", "compare"):
        with pytest.raises(SystemExit, match="0"):
            main([command, "--help"])
        assert f"examples:\n  jaxdsge {command} " in capsys.readouterr().out


ESTIMATE = "estimate asset.dge prices.csv --order 1 --draws 200 --no-check"


def test_compare_takes_saved_runs_on_the_same_data(folder, capsys):
    one = as_json(capsys, f"{ESTIMATE} --output one")["marginal_likelihood"]["value"]
    two = as_json(capsys, f"{ESTIMATE} --output two --set a=0.5")["marginal_likelihood"]["value"]
    runs = as_json(capsys, "compare one two/run.jaxdsge --prior 1 3")["runs"]
    assert runs["one"]["log marginal likelihood"] == one
    assert runs["one"]["probability"] == pytest.approx(1 / (1 + 3 * np.exp(two - one)))
    (folder / "prices.csv").write_text("Price\n1\n0.5\nNA\n-2\n0.4\n")
    as_json(capsys, f"{ESTIMATE} --output other")
    assert "different data" in as_json(capsys, "compare one other", 2)["error"]


@pytest.mark.parametrize("kept", [0, 100])
def test_after_ctrl_c_resume_writes_an_unbroken_runs_files(folder, capsys, monkeypatch, kept):
    def interrupted(run, before, advance=Run.advance):
        if before.burn_in > 20 and before.kept == kept:
            raise KeyboardInterrupt
        return advance(run, before)

    as_json(capsys, f"{ESTIMATE} --output whole")
    with monkeypatch.context() as patch:
        patch.setattr(Run, "advance", interrupted)
        assert main(ESTIMATE.split()) == 130
    assert "jaxdsge resume asset-results" in "".join(capsys.readouterr())
    if kept:
        assert len(pd.read_csv(folder / "asset-results/draws.csv")) == 32 * kept
    assert as_json(capsys, "resume asset-results --no-check")["finished"]
    for name in ("draws.csv", "summary.csv", "report.txt"):
        assert (folder / "asset-results" / name).read_text() == (
            folder / "whole" / name
        ).read_text()
    assert jd.load_results("asset-results").converged
