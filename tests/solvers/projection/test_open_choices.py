"""What the user leaves open, the level, the domain and the kind of solution, is made to serve."""

import numpy as np
import pandas as pd
import pytest

import jaxdsge as jd
from jaxdsge.cli import main

# The price is exp(2 D) exactly, which low levels miss by far.
STEEP = """
$ModelSpec P - exp(2 * D); D_f = rho * D + Ed; Price = P + Mp;
$Parameters rho = 0.6;
$ShockDist Ed: NORMAL, MEAN=0, SIGMA=0.4; Mp: NORMAL, MEAN=0, SIGMA=0.02;
$Priors rho: BETA, MEAN=0.5, SIGMA=0.2;
"""
# The rate is at its floor when the shock's state is below -gap, whose s.d. is 1.
FLOOR = """var r p x; varexo e; parameters gap; gap = 1;
model; r = max(0, gap + x); p = 0.5*p(+1) + r; x = 0.6*x(-1) + e; end;
initval; r = 1; p = 2; end; shocks; var e; stderr 0.8; end;"""


def test_an_open_level_is_raised_until_the_solution_is_right():
    model, points = jd.parse(STEEP), np.linspace(-1, 1, 9)

    def error(solution):
        return np.abs(solution.policy({"D": points})["P"] - np.exp(2 * points)).max()

    solution = jd.solve(model)
    assert solution.solver.level == 4 and error(solution) < 0.01
    assert error(jd.solve(model, jd.Smolyak(3))) > 0.3
    assert jd.solve(model, params={"stderr Ed": 0.05}).solver.level == 3
    assert jd.Likelihood(model, {"Price": [1.0]}, jd.Smolyak()).solver.level == 4


def test_a_level_that_cannot_be_checked_draws_a_warning():
    with pytest.warns(jd.BoundsWarning, match="may not have settled at level 4: the next is too"):
        jd.solve(jd.parse(STEEP), jd.Smolyak(memory_limit=1.2e-5))


def test_a_kink_that_often_binds_is_respected_unless_an_order_is_stated(tmp_path, capsys):
    solution = jd.solve(jd.parse(FLOOR + "stoch_simul(irf=5);"))
    assert isinstance(solution.solver, jd.Smolyak)
    assert solution.policy({"x": -2.0})["r"] == 0
    for model, params in [(FLOOR + "stoch_simul(order=1);", None), (FLOOR, {"gap": 2.6})]:
        with pytest.warns(jd.ResultWarning, match="cannot see the kink"):
            assert jd.solve(jd.parse(model), params=params).solver == jd.Perturbation(1)
    (tmp_path / "floor.mod").write_text(FLOOR + "stoch_simul(order=1);")
    assert main(["solve", str(tmp_path / "floor.mod"), "--level", "auto"]) == 0
    assert solution.solver.description in capsys.readouterr().out


@pytest.mark.thorough
def test_an_automatic_box_grows_to_hold_the_filtered_states(tmp_path):
    model = jd.parse(
        STEEP.replace("2 * D", "0.5 * D").replace("MEAN=0.5, SIGMA=0.2", "MEAN=0.5, SIGMA=0.02")
    )
    dividends = np.array([0.1, -0.3, 0.2, 1.0, 2.0, 2.6, 1.5, 0.6, 0.0, -0.4])
    likelihood = jd.Likelihood(model, pd.DataFrame({"Price": np.exp(dividends / 2)}), jd.Smolyak(4))
    assert likelihood.check().outside["D"] > 0
    posterior = jd.sample(likelihood, checkpoint=tmp_path / "run")
    assert posterior.accuracy().outside == {"D": 0}
    below, above = posterior.likelihood.solver.widen["D"]
    assert below == 0 < above
    for given in (None, likelihood):
        reopened = jd.load_results(tmp_path / "run", likelihood=given)
        assert reopened.likelihood.solver.widen == {"D": (below, above)}
