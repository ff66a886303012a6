import subprocess
import sys

import matplotlib.image
import pandas as pd
import pytest
from models import ASSET, GROWTH, edited

from jaxdsge.cli import main


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "asset.dge").write_text(ASSET + "$Priors rho: BETA, MEAN=0.5, SIGMA=0.2;")
    (tmp_path / "prices.csv").write_text("Price\n1\n0.5\nNA\n-2\n0.3\n")
    return tmp_path


def test_solve(capsys):
    assert main(["solve", "growth", "--set", "tau=2"]) == 0
    printed = capsys.readouterr().out
    for figure in ("23.268309", "-0.0020665798", "13 points", "0.335249", "largest 6.2"):
        assert figure in printed


def test_estimate_never_replaces_earlier_results(folder, capsys):
    command = ["estimate", "asset.dge", "prices.csv", "--order", "1", "--draws", "200"]
    assert main(command) == 0
    first = (folder / "asset-results/draws.csv").read_text()
    assert main([*command, "--key", "1"]) == 0
    assert (folder / "asset-results-2/draws.csv").read_text() != first
    assert main([*command, "--output", "asset-results"]) == 2
    assert "not empty" in capsys.readouterr().err
    assert (folder / "asset-results/draws.csv").read_text() == first


def test_an_unconverged_run_keeps_its_draws_and_fails(folder, capsys):
    assert main(["estimate", "asset.dge", "prices.csv", "--draws", "4", "--burn-in", "0"]) == 3
    assert "NOT CONVERGED" in capsys.readouterr().err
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
    ],
)
def test_bad_input_is_one_message(folder, capsys, command, message):
    (folder / "broken.dge").write_text(edited(GROWTH, "rho * A", "rho * * A"))
    assert main(command.split()) == 2
    assert message in capsys.readouterr().err
    assert not list(folder.glob("*-results"))


@pytest.mark.slow
def test_the_main_job(folder):
    command = [sys.executable, "-m", "jaxdsge", "estimate", "growth_us"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "Converged" in done.stdout
    assert "warning" not in done.stderr
    results = folder / "growth_us-results"
    summary = pd.read_csv(results / "summary.csv", index_col="parameter")
    draws = pd.read_csv(results / "draws.csv")
    assert len(draws) == 32 * 2000
    assert (summary["r_hat"] < 1.05).all()
    assert draws["tau"].mean() == pytest.approx(summary.loc["tau", "mean"])
    assert matplotlib.image.imread(results / "posterior.png").std() > 0.05
