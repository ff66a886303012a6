"""A global solution is checked at the mode, before any time goes into sampling."""

import json
from contextlib import nullcontext

import numpy as np
import pytest

import jaxdsge as jd
from jaxdsge.backend.machine import machine
from jaxdsge.cli import main

# The price is exp(D) exactly, which level 3 misses by several measurement errors.
TEXT = """
$ModelSpec P - exp(D); D_f = rho * D + Ed; Price = P + Mp;
$Parameters rho = 0.6;
$ShockDist Ed: NORMAL, MEAN=0, SIGMA=0.4; Mp: NORMAL, MEAN=0, SIGMA=0.02;
$StatesGridBounds D = -2.5, 2.5;
$Priors rho: BETA, MEAN=0.5, SIGMA=0.2;
"""


@pytest.mark.thorough
@pytest.mark.parametrize("level", [None, 3])
def test_an_inaccurate_level_is_raised_unless_it_was_named(level, tmp_path, capsys):
    (tmp_path / "price.dge").write_text(TEXT)
    dividends = np.array([-0.3, -0.9, -1.2, -0.7, -0.2, 0.4, 0.1, -0.5, -1.1, -0.8] * 4)
    np.savetxt(tmp_path / "price.csv", np.exp(dividends), header="Price", comments="")
    files = [str(tmp_path / name) for name in ("price.dge", "price.csv")]
    options = ["--output", str(tmp_path / "out"), "--json", "--no-report"]
    assert main(["estimate", *files, *options, *["--level", "3"] * bool(level)]) == 0
    printed, posterior = json.loads(capsys.readouterr().out), jd.load_results(tmp_path / "out")
    assert posterior.likelihood.solver.level == printed["level"] == (level or 4)
    assert (abs(printed["change_at_mode"]) > 1) == bool(level)
    assert any("higher level" in warning for warning in printed["warnings"]) == bool(level)
    assert printed["failures"] == {"no_equilibrium": 0, "not_solved": 0}
    assert (printed["sampler"], printed["device"]) == ("MixtureMH", str(machine()))

    model, data = jd.parse(TEXT), jd.read_data(files[1])
    likelihood = jd.Likelihood(model, data, level and jd.Smolyak(level))
    with pytest.warns(jd.ResultWarning, match="higher level") if level else nullcontext():
        in_python = jd.sample(likelihood)
    assert in_python.likelihood.solver.level == (level or 4)
    np.testing.assert_array_equal(in_python.draws["rho"], posterior.draws["rho"])
