"""With no filter named, the posterior is the exact one. The answers come from grids."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from folders import TESTS
from numpy.testing import assert_array_equal
from scipy import special, stats

import jaxdsge as jd
from jaxdsge.cli import main
from jaxdsge.estimation import correction, plan
from jaxdsge.estimation.checkpoints import Checkpoints
from jaxdsge.likelihood.state_space.suitability import volatility_states
from jaxdsge.posterior.run import Correction, Run
from jaxdsge.samplers.proposals import laplace

# Each period stands alone, so its density is one integral over the shock.
SQUARE = """var y; varexo e; parameters curve; curve = 1;
model; y = e + curve*e^2; end;
shocks; var e; stderr 0.7; var y; stderr 0.5; end; varobs y;
estimated_params; stderr e, gamma_pdf, 0.7, 0.3; end;
estimation(order=2);"""
FAT = """var y; varexo e; parameters df; df = 5; model; y = e; end;
shocks; var e; stderr 1; distribution student_t(df); end; varobs y;
estimated_params; df, gamma_pdf, 6, 2; end;"""
SIZES, SHOCKS = np.linspace(0.05, 2.5, 500), np.linspace(-6, 6, 1201)


def simulated(curve):
    shocks, errors = np.random.default_rng(0).normal(size=(2, 30))
    return pd.DataFrame({"y": 0.7 * shocks + curve * (0.7 * shocks) ** 2 + 0.5 * errors})


def on_a_grid(curve):
    """The posterior's mean and standard deviation, and the log marginal likelihood."""
    given_shock = stats.norm.pdf(simulated(curve).to_numpy(), SHOCKS + curve * SHOCKS**2, 0.5)
    by_period = given_shock @ stats.norm.pdf(SHOCKS[:, None], 0, SIZES) * 0.01
    kernel = np.log(by_period).sum(0) + stats.gamma.logpdf(SIZES, (7 / 3) ** 2, scale=0.09 / 0.7)
    weights = special.softmax(kernel)
    mean, step = weights @ SIZES, SIZES[1] - SIZES[0]
    return mean, np.sqrt(weights @ (SIZES - mean) ** 2), special.logsumexp(kernel) + np.log(step)


def square(curve, filter=None):
    model, params = jd.parse(SQUARE), {"curve": curve}
    return jd.Likelihood(model, simulated(curve), jd.Perturbation(2), filter, params=params)


@pytest.fixture(scope="module")
def corrected():
    return jd.sample(square(1.0))


def assert_exact(posterior, curve):
    mean, sd, evidence = on_a_grid(curve)
    draws = posterior.draws["stderr e"]
    assert posterior.converged and posterior.approximation is None
    assert draws.mean() == pytest.approx(mean, abs=0.12 * sd)
    assert draws.std() == pytest.approx(sd, rel=0.1)
    assert posterior.marginal_likelihood() == pytest.approx(evidence, abs=0.15)


def test_a_gaussian_filter_that_is_off_is_corrected(corrected):
    assert_exact(corrected, 1.0)
    assert corrected.correction.outcome == "made" and corrected.likelihood.filter.is_random
    assert "The posterior is exact" in repr(corrected)


@pytest.mark.thorough
def test_with_many_parameters_a_surrogate_leads_to_the_exact_posterior(monkeypatch, tmp_path):
    for module in (plan, laplace):
        monkeypatch.setattr(module, "FEW_PARAMETERS", 0)
    monkeypatch.setattr(correction, "_WIDE_GAP", 0.0)  # Burn-in's draws then decide.
    posterior = jd.sample(square(1.0))
    assert_exact(posterior, 1.0)
    assert posterior.run.loop.progress.state.surrogate and np.isnan(posterior.correction.shift)

    def failing(run, before, advance=Run.advance):
        return 1 / 0 if before.burn_in == posterior.burn_in - 30 else advance(run, before)

    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(Run, "advance", failing)
        jd.sample(square(1.0), checkpoint=tmp_path / "run")
    assert_array_equal(jd.resume(tmp_path / "run").draws["stderr e"], posterior.draws["stderr e"])
    updated = posterior.update(simulated(1.0))
    assert updated.run.loop.progress.state.surrogate
    assert_exact(updated, 1.0)


def test_where_the_gap_moves_nothing_the_draws_stand():
    posterior = jd.sample(square(0.02))
    assert_exact(posterior, 0.02)
    assert posterior.correction.outcome == "unneeded"
    named = jd.sample(square(0.02, jd.SmolyakKalman()))
    assert_array_equal(posterior.draws["stderr e"], named.draws["stderr e"])


def test_a_named_gaussian_filter_is_obeyed_and_labelled_everywhere(corrected, tmp_path):
    likelihood = square(1.0, jd.SmolyakKalman())
    posterior = jd.sample(likelihood)
    assert posterior.correction is None and posterior.likelihood.filter == jd.SmolyakKalman()
    assert abs(posterior.marginal_likelihood() - on_a_grid(1.0)[2]) > 0.3
    posterior.save(tmp_path / "run")
    posterior.to_csv(tmp_path / "table.csv")
    posterior.to_csv(tmp_path / "draws.csv", draws=True)
    shown = [
        repr(likelihood),
        repr(jd.load_results(tmp_path / "run")),
        posterior._repr_html_(),
        posterior.to_latex(),
        posterior.plot().get_suptitle(),
        posterior.to_arviz().posterior.attrs["approximation"],
        jd.compare({"quasi": posterior, "exact": corrected})._repr_html_(),
        *((tmp_path / name).read_text() for name in ("table.csv", "draws.csv")),
    ]
    assert [text for text in shown if "quasi-likelihood" not in text.lower()] == []


@pytest.mark.filterwarnings("ignore::jaxdsge.ResultWarning")
def test_a_run_that_is_broken_at_every_stage_gives_the_same_draws(corrected, tmp_path, monkeypatch):
    phases, path = [], tmp_path / "run"

    def failing(run, before, advance=Run.advance):
        phase = run.correction.outcome, before.state.phase.partition(",")[0]
        phases.append(phase)
        return 1 / 0 if phases.count(phase) == 2 else advance(run, before)

    monkeypatch.setattr(Run, "advance", failing)
    with pytest.raises(ZeroDivisionError):
        jd.sample(square(1.0), checkpoint=path)
    for given in (None, square(1.0), None):
        with pytest.raises(ZeroDivisionError):
            jd.resume(path, likelihood=given)
    resumed = jd.resume(path, likelihood=square(1.0))
    assert {("pending", "sampling"), ("made", "importance sampling"), ("made", "sampling")} < set(
        phases
    )
    assert_array_equal(resumed.draws["stderr e"], corrected.draws["stderr e"])
    longer = jd.resume(path, resumed.log_posterior.shape[1] + 5)
    assert longer.approximation is None and longer.likelihood.filter == corrected.likelihood.filter


def test_a_checkpoint_is_written_again_if_only_the_correction_changed(corrected, tmp_path):
    run, path = corrected.run.frozen(), tmp_path / "run.jaxdsge"
    checkpoints, run.correction = Checkpoints(path, 0, False), Correction("pending")
    checkpoints.now(run)
    run.conclude(corrected.correction, None)
    checkpoints.now(run)
    assert jd.load_results(path).correction == corrected.correction


@pytest.mark.parametrize(("name", "curve"), [("corrected", 1.0), ("SMC", 0.02)])
def test_runs_of_format_3_open_whole(name, curve, tmp_path):
    """The expected values are those of the process that saved them."""
    expected = json.loads((TESTS / "format_3/expected.json").read_text())[name]
    path = shutil.copy(TESTS / f"format_3/{name}.jaxdsge", tmp_path)
    posterior = jd.load_results(path)
    assert posterior.summary()["mean"].tolist() == pytest.approx(expected["mean"], rel=1e-12)
    assert posterior.marginal_likelihood() == pytest.approx(expected["marginal likelihood"])
    assert posterior.correction.outcome == expected["correction"]
    assert_exact(posterior, curve)
    if name == "corrected":
        draws = posterior.draws["stderr e"]
        assert_array_equal(jd.resume(path, draws.shape[1] + 5).draws["stderr e"][:, :-5], draws)


@pytest.mark.thorough
def test_smoothed_shocks_follow_the_corrected_run(corrected):
    """Given a large y, the shock is near one of two roots. A Gaussian filter sees one."""
    y = simulated(1.0)["y"].to_numpy()
    sizes = corrected.draws["stderr e"].ravel()[:200]
    weights = stats.norm.pdf(y[:, None, None], SHOCKS + SHOCKS**2, 0.5)
    weights = weights * stats.norm.pdf(SHOCKS, 0, sizes[:, None])
    exact = np.mean(weights @ SHOCKS / weights.sum(axis=2), axis=1)
    np.testing.assert_allclose(corrected.smoothed(draws=40)["e"], exact, atol=0.1)


@pytest.mark.thorough
def test_the_command_does_not_call_degrees_of_freedom_unidentified(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "t.mod").write_text(FAT)
    y = stats.t.rvs(4, size=60, random_state=0) / np.sqrt(2)
    pd.DataFrame({"y": y}).to_csv("y.csv", index=False)
    assert main(["estimate", "t.mod", "y.csv", "--no-report", "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert "NOT IDENTIFIED" not in " ".join(printed["warnings"])
    df = np.linspace(2.01, 30, 3000)[:, None]
    kernel = stats.t.logpdf(y, df, scale=np.sqrt(1 - 2 / df)).sum(1)
    weights = special.softmax(kernel + stats.gamma.logpdf(df[:, 0], 9, scale=2 / 3))
    found = printed["summary"]["df"]
    assert found["mean"] == pytest.approx(weights @ df[:, 0], abs=0.2 * found["sd"])


@pytest.mark.thorough
def test_a_default_run_that_cannot_be_exact_says_so_and_fails(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    # The observable is settled a period before, so no filter has a density to weigh it by.
    (tmp_path / "late.mod").write_text(
        """var x y; varexo e u; model; x = e + 0.2*e^2 + u; y = x(-1); end;
        shocks; var e; stderr 0.7; var u; stderr 0.5; end; varobs y;
        estimated_params; stderr e, gamma_pdf, 0.7, 0.3; end; estimation(order=2);"""
    )
    simulated(0.2).to_csv("y.csv", index=False)
    command = ["estimate", "late.mod", "y.csv", "--no-check", "--no-report", "--json"]
    assert main(command) == 4
    printed = json.loads(capsys.readouterr().out)
    assert "quasi-likelihood" in printed["approximation"] and printed["converged"]
    assert main([*command, "--filter", "smolyak-kalman"]) == 0


def test_the_default_filter_is_exact_for_volatility_and_fat_tails_but_not_for_a_maximum():
    volatile = jd.parse("""var y h p; varexo e u;
        model; y = (1 + h)*e; h = 0.9*h(-1) + u; p = 0.5*p(+1) + h; end;
        shocks; var e; stderr 1; var u; stderr 0.1; var y; stderr 0.1; end; varobs y;""")
    assert jd.Likelihood(volatile, simulated(0), jd.Perturbation(2)).filter.is_random
    with pytest.warns(jd.ResultWarning, match="learns next to nothing about h"):
        jd.Likelihood(volatile, simulated(0), jd.Perturbation(2), jd.SmolyakKalman())

    indirect = jd.parse("""var y h z; varexo e u;
        model; y = exp(h)*z; h = 0.9*h(-1) + u; z = 0.5*z(-1) + e; end; varobs y;""")
    assert volatility_states(indirect.structure) == ["h"]

    fat = jd.parse(SQUARE.replace("order=2", "order=1")).with_distributions({"e": jd.StudentT(4)})
    likelihood, y = jd.Likelihood(fat, simulated(1.0)), simulated(1.0).to_numpy()
    shocks = np.linspace(-12, 12, 2401)
    density = stats.norm.pdf(y, shocks, 0.5) @ stats.t.pdf(shocks, 4, scale=0.7 / np.sqrt(2)) * 0.01
    assert likelihood() == pytest.approx(np.log(density).sum(), abs=0.3)
    fit = jd.maximize(likelihood)
    assert fit.params["stderr e"] == pytest.approx(np.sqrt(np.mean(y**2) - 0.25), rel=1e-6)
    assert "quasi-likelihood" in repr(fit)
