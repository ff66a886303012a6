"""`jd.sample` with no sampler named, against integrals on a grid."""

import copy
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats
from targets import DATA, PROCESS, REGRESSION, likelihood, process_data

import jaxdsge as jd
from jaxdsge.cli import main
from jaxdsge.estimation.plan import candidate_plans
from jaxdsge.numerics.support import Support
from jaxdsge.posterior import convergence, verdicts
from jaxdsge.posterior.run import Run
from jaxdsge.samplers.population import moves
from jaxdsge.samplers.sampler import Draws

# The data tell the size of a but not its sign, and the prior leans one way.
SQUARED = """
$ModelSpec First = a^2 + Ma;
$ShockDist Ma: NORMAL, MEAN=0, SIGMA=1;
$Priors a: NORMAL, MEAN=0.25, SIGMA=1;
"""
SEEN = {"First": DATA["First"] + 3.6}
GRID = np.linspace(-4, 4, 8001)
KERNEL = stats.norm.logpdf(SEEN["First"][:, None], GRID**2).sum(0) + stats.norm.logpdf(GRID, 0.25)


@pytest.fixture(scope="module")
def squared():
    return likelihood(SQUARED, SEEN)


@pytest.fixture(scope="module")
def two_modes(squared):
    with pytest.warns(jd.ResultWarning, match=r"2 modes: 7\d% around a = 1.9.*% around a = -"):
        return jd.sample(squared)


def test_it_runs_until_converged_and_reports_the_modes(two_modes):
    assert two_modes.converged and two_modes.finished
    assert max(two_modes.r_hat.values()) <= 1.01
    assert min(two_modes.ess["a"], two_modes.tail_ess["a"]) >= 400
    weights = special.softmax(KERNEL)
    first = two_modes.modes.loc[1]
    assert first["probability"] == pytest.approx(weights[GRID > 0].sum(), abs=0.02)
    assert first["a"] == pytest.approx(np.average(GRID, weights=weights * (GRID > 0)), abs=0.005)
    exact = special.logsumexp(KERNEL) + np.log(0.001)
    assert two_modes.marginal_likelihood() == pytest.approx(exact, abs=0.05)
    assert "2 modes" in repr(two_modes)


@pytest.mark.filterwarnings("ignore:The posterior has")
def test_few_chains_after_tempering_weigh_the_modes_and_can_be_resumed(
    squared, tmp_path, monkeypatch
):
    sampler = jd.MixtureMH(4, tries=8)
    posterior = jd.sample(squared, sampler)
    assert posterior.converged and posterior.burn_in < 20
    positive = special.softmax(KERNEL)[GRID > 0].sum()
    assert (posterior.draws["a"] > 0).mean() == pytest.approx(positive, abs=0.04)
    exact = special.logsumexp(KERNEL) + np.log(0.001)
    assert posterior.marginal_likelihood() == pytest.approx(exact, abs=0.1)

    def failing(run, before, advance=Run.advance):
        return 1 / 0 if before.kept == 50 else advance(run, before)

    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(Run, "advance", failing)
        jd.sample(squared, sampler, checkpoint=tmp_path / "run")
    assert_array_equal(jd.resume(tmp_path / "run").draws["a"], posterior.draws["a"])


@pytest.mark.filterwarnings("ignore:The posterior has")
def test_chains_that_stay_in_their_modes_are_not_converged(squared, monkeypatch):
    monkeypatch.setattr(moves, "jump", lambda key, chains, *_: chains)
    monkeypatch.setattr(convergence, "MOST_DRAWS", 300)
    with pytest.warns(jd.ConvergenceWarning, match="too rarely between the 2 modes"):
        posterior = jd.sample(squared, jd.MixtureMH(burn_in=100))
    assert posterior.finished and not posterior.converged


@pytest.mark.filterwarnings("ignore::jaxdsge.ResultWarning")
@pytest.mark.parametrize("sweep", [30, -1])
def test_a_resumed_run_stops_where_an_unbroken_one_does(
    squared, two_modes, tmp_path, monkeypatch, sweep
):
    sweep %= two_modes.burn_in + 100

    def failing(run, before, advance=Run.advance):
        return 1 / 0 if before.burn_in + before.kept == sweep else advance(run, before)

    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(Run, "advance", failing)
        jd.sample(squared, checkpoint=tmp_path / "run")
    assert_array_equal(jd.resume(tmp_path / "run").draws["a"], two_modes.draws["a"])
    pd.testing.assert_frame_equal(jd.load_results(tmp_path / "run").modes, two_modes.modes)
    longer = two_modes.log_posterior.shape[1] + 7
    assert jd.resume(tmp_path / "run", longer).draws["a"].shape == (32, longer)


def test_gradients_give_the_conjugate_posterior():
    posterior = jd.sample(likelihood(REGRESSION), jd.MixtureMH(gradients=True))
    design, count = np.array([[1.0, 0], [1, 2]]), len(DATA["First"])
    covariance = np.linalg.inv(np.diag([0.25, 4]) + count * design.T @ design)
    mean = covariance @ ([0.25, 0] + design.T @ [DATA["First"].sum(), DATA["Second"].sum()])
    sd, summary = np.sqrt(np.diag(covariance)), posterior.summary(hdi=True)
    assert posterior.converged and len(posterior.draws["a"]) == 8
    assert (np.abs(summary["mean"] - mean) < 0.12 * sd).all()
    assert_allclose(summary["sd"], sd, rtol=0.08)
    assert_allclose(summary["hdi upper"] - summary["hdi lower"], 2 * 1.645 * sd, rtol=0.1)


def test_the_highest_density_interval_leaves_out_a_light_mode(two_modes):
    order = np.argsort(-KERNEL)
    densest = GRID[order][
        np.cumsum(special.softmax(KERNEL[order] - 1e3 * (GRID[order] < 0))) < 0.68
    ]
    level = 0.68 * two_modes.modes.loc[1, "probability"]
    assert_allclose(two_modes.hdi(level).loc["a"], [densest.min(), densest.max()], atol=0.012)


def planned(likelihood, sampler, draws):
    return candidate_plans(likelihood, sampler, draws, "cpu")[0]


def test_defaults_suit_the_likelihood(squared):
    assert planned(squared, jd.ParallelMH(), None)[:3] == (jd.ParallelMH(), 2000, False)
    assert planned(squared, None, 50)[:3] == (
        jd.MixtureMH(32, gradients=False, tries=0),
        50,
        False,
    )
    noisy = jd.Likelihood(jd.parse(PROCESS), process_data(), filter=jd.BootstrapParticle(100))
    request = planned(noisy, jd.MixtureMH(8, burn_in=9), None)
    assert (request.sampler, request.until_converged) == (jd.ParallelMH(8, burn_in=9), True)
    for sampler, draws in ((None, 10**12), (jd.ParallelMH(10**11), 4)):
        with pytest.raises(jd.Error, match=r"would take about [\d,]+ GB"):
            jd.sample(squared, sampler, draws)


def test_an_unbounded_prior_density_is_named():
    text = SQUARED.replace("a^2", "a").replace(
        "NORMAL, MEAN=0.25, SIGMA=1", "BETA, MEAN=0.1, SIGMA=0.2"
    )
    near_zero = likelihood(text, {"First": DATA["First"] - 0.5})
    with pytest.warns(jd.ResultWarning) as caught:
        assert not jd.find_mode(near_zero).converged
    assert "prior density of a is unbounded at 0" in str(caught[0].message)
    with pytest.warns(jd.ResultWarning, match="prior density of a is unbounded at 0"):
        posterior = jd.sample(near_zero)
    points = stats.beta.ppf((np.arange(4000) + 0.5) / 4000, 0.125, 1.125)  # equally likely
    weights = special.softmax(stats.norm.logpdf(DATA["First"][:, None] - 0.5, points).sum(axis=0))
    assert posterior.draws["a"].mean() == pytest.approx(weights @ points, rel=0.15)


def test_a_file_without_priors_means_maximum_likelihood(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    x = process_data()["x"]
    pd.DataFrame({"x": x}).to_csv("x.csv", index=False)
    (tmp_path / "ar.mod").write_text(
        "var x; varexo e; parameters rho; model; x = rho * x(-1) + e; end;"
        "shocks; var e; stderr 1; end; varobs x; estimated_params; rho, 0.3, -0.99, 0.99; end;"
        "estimation(datafile='x.csv', presample=1, mh_replic=0, mode_compute=4);"
    )
    assert main(["estimate", "ar.mod", "--no-check"]) == 0
    estimate = pd.read_csv("ar-results/summary.csv").loc[0, "estimate"]
    assert estimate == pytest.approx(x[1:] @ x[:-1] / (x[:-1] @ x[:-1]), abs=1e-5)  # least squares


def test_resume_refuses_a_folder_that_it_cannot_write_to(tmp_path, monkeypatch, capsys):
    (tmp_path / "run.jaxdsge").touch()
    monkeypatch.setattr("os.access", lambda *_: False)  # Permissions would not stop root.
    assert main(["resume", str(tmp_path)]) == 2
    assert "cannot be written to" in capsys.readouterr().err


def test_a_run_goes_on_while_the_chains_differ_across_a_thin_ridge():
    """Each parameter alone looks converged, and only the multivariate R shows the difference."""
    along, across = np.random.default_rng(0).standard_normal((2, 4, 1_000))
    state = SimpleNamespace(groups=lambda points: np.zeros(points.shape[:-1], int))

    def wanted(offsets):
        points = np.stack([along, along + 0.01 * (across + np.c_[offsets])], axis=-1)
        return convergence.draws_wanted(Support.identity(2), state, Draws(points, None, None, 0))

    assert wanted([0, 0, 0, 0]) == 1_000 < wanted([0, 0, 1, 1])


def test_a_run_that_sticks_where_the_solution_ceases_to_exist_stops_early_and_says_so(two_modes):
    generator = np.random.default_rng(0)
    walks, independent = generator.standard_normal((2, 4, 300, 1))
    state = SimpleNamespace(groups=lambda points: np.zeros(points.shape[:-1], int), cut_short=False)

    def kept(points, unsolved):
        failed = generator.uniform(size=(4, 300, 2)) < unsolved
        return Draws(points, None, None, failed * jd.Status.NOT_CONVERGED)

    def wanted(points, unsolved):
        return convergence.draws_wanted(Support.identity(1), state, kept(points, unsolved))

    assert wanted(walks.cumsum(axis=1), 0.25) == 300
    assert wanted(walks.cumsum(axis=1), 0.03) > 300  # It is slow for some other reason.
    assert wanted(independent[:, :150].repeat(2, axis=1) + [[[0.0]], [[0.3]]] * 2, 0.25) > 300
    stuck = copy.copy(two_modes)
    stuck.assessment, state.misses_mass = convergence.Assessment(["R-hat is high"], ""), False
    with pytest.warns(jd.ConvergenceWarning, match="presses on the edge .* 2[3-7]% of the prop"):
        verdicts.warn_about_draws(stuck, state, kept(walks, 0.25))
