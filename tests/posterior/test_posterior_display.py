"""The tables, pictures and exports of a posterior, and of what is computed from it."""

import csv
import pickle
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import loadmat
from shown import ODD, Shown, texts_in
from targets import PROCESS, REGRESSION, likelihood, process_data

import jaxdsge as jd
from jaxdsge.estimation.particle_count import ParticleChoice
from jaxdsge.posterior.evidence.marginal_likelihood import of_tempering
from jaxdsge.posterior.predictive.bands import Bands, MomentBands
from jaxdsge.posterior.refinement import Refinement
from jaxdsge.report import arviz_data, files, tex

COLUMNS = ["prior mean", "mean", "sd", "5%", "95%", "min", "max", "best", "r_hat", "ess"]


@pytest.fixture(scope="module")
def posterior():
    return jd.sample(likelihood(PROCESS, process_data()), draws=300)


@pytest.fixture(scope="module")
def short(posterior):
    with pytest.warns(jd.ConvergenceWarning):
        return jd.sample(posterior.likelihood, jd.ParallelMH(burn_in=0), draws=20)


def figures_of(posterior, name):
    """From the mean to the best draw."""
    own = posterior.draws[name].ravel()
    ends, best = np.quantile(own, [0.05, 0.95]), own[posterior.log_posterior.argmax()]
    return [own.mean(), own.std(ddof=1), *ends, own.min(), own.max(), best]


def numbers(cells):
    return [float(cell) for cell in cells]


def test_the_posterior_table(posterior, short):
    shown = Shown(posterior)
    assert shown.row("") == COLUMNS
    assert_allclose(numbers(shown.row("rho")[1:8]), figures_of(posterior, "rho"), rtol=1e-4)
    assert "Converged" in shown.text and "strong" not in shown.tags
    assert ">NOT CONVERGED</strong>" in short._repr_html_()
    assert "NOT CONVERGED" in short.to_latex() and "NOT" not in posterior.to_latex()


def test_csv_files_hold_the_table_or_the_draws(posterior, tmp_path):
    path = tmp_path / "out.csv"
    posterior.to_csv(path)
    table = pd.read_csv(path, index_col="parameter")
    assert list(table) == COLUMNS
    assert_allclose(table.loc["stderr e", "mean":"best"], figures_of(posterior, "stderr e"), 1e-12)
    with pytest.raises(jd.Error, match="exists"):
        posterior.to_csv(path, draws=True)
    posterior.to_csv(path, draws=True, overwrite=True)
    draws = pd.read_csv(path)
    assert_allclose(
        draws.pivot(index="chain", columns="draw")["rho"], posterior.draws["rho"], 1e-13
    )
    with pytest.raises(jd.Error, match="Cannot write"):
        posterior.to_csv(tmp_path / "nowhere" / "out.csv")


def test_a_mat_file_has_the_draws_under_matlab_s_names(posterior, tmp_path):
    posterior.to_mat(tmp_path / "out.mat")
    saved = loadmat(tmp_path / "out.mat", simplify_cells=True)
    assert list(saved["names"]) == ["rho", "stderr e"]
    assert list(saved["fields"]) == ["rho", "stderr_e"]
    assert_array_equal(saved["draws"]["stderr_e"], posterior.draws["stderr e"])
    assert_array_equal(saved["log_posterior"], posterior.log_posterior)
    assert_allclose(saved["summary"]["q95"][0], np.quantile(posterior.draws["rho"], 0.95))
    assert saved["converged"] == saved["finished"] == 1
    names = files.matlab_names(["stderr e", "stderr_e", "end", "_a"])
    assert list(names.values()) == ["stderr_e_2", "stderr_e", "xend", "x_a"]


def test_a_latex_table(posterior, tmp_path):
    text = posterior.to_latex(tmp_path / "out.tex", digits=3)
    assert (tmp_path / "out.tex").read_text() == text
    header, row = (line.removesuffix(r" \\").split(" & ") for line in text.splitlines()[2:5:2])
    assert header[4:6] + header[-2:] == [r"5\%", r"95\%", r"r\_hat", "ess"]
    written = [cell.strip("$") for cell in row[2:9]]
    assert_allclose(numbers(written), figures_of(posterior, "rho"), rtol=5e-3)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_reads_the_same_draws(posterior, monkeypatch):
    import arviz

    data = posterior.to_arviz()
    assert_array_equal(data.posterior["stderr e"].sel(chain=3), posterior.draws["stderr e"][3])
    assert_array_equal(data.sample_stats["lp"], posterior.log_posterior)
    assert float(arviz.rhat(data)["rho"]) == pytest.approx(posterior.r_hat["rho"], abs=0.01)
    values = posterior.log_posterior
    with pytest.warns(jd.ResultWarning, match="is 'draw_'"):
        other = arviz_data.to_arviz({"draw": values}, values, values > values.mean(), None)
    assert_array_equal(other.posterior["draw_"], values)
    assert other.sample_stats["diverging"].sum() == np.sum(values > values.mean())
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(jd.Error, match=r'pip install "\.\[arviz\]"'):
        posterior.to_arviz()


def test_odd_names_stay_text_in_spreadsheets_and_latex(tmp_path):
    names = [*ODD, "+a", "-a", "@a", "a;=b"]
    table = pd.DataFrame(-np.eye(len(names)), names, names)
    files.write_csv(table, tmp_path / "odd.csv")
    header, *rows = csv.reader((tmp_path / "odd.csv").read_text().splitlines())
    expected = [*ODD[:4], f"'{ODD[4]}", ODD[5], "'+a", "'-a", "'@a", "a;'=b"]
    assert header[1:] == [row[0] for row in rows] == expected
    assert rows[0][1] == "-1.0"
    text = tex.table(table, 3)
    assert r"\textbackslash{}input\{secret\} &" in text and r"a\&b\%c\# &" in text


def test_marginal_likelihoods_show_the_estimates_behind_them(posterior):
    evidence = posterior.marginal_likelihood()
    shown, (points, *_, overall) = Shown(evidence), evidence.plot().axes[0].lines
    assert_allclose(numbers(shown.row("0.5")), evidence.table.loc[0.5], rtol=1e-5)
    assert f"(Geweke): {evidence:.2f}" in shown.text
    assert_array_equal(points.get_ydata(), evidence.table["log marginal likelihood"])
    assert overall.get_ydata()[0] == evidence
    tempered = of_tempering(np.log([1.0, 3.0]))
    assert "(SMC): 0.69" in Shown(tempered).text and "SMC run" in texts_in(tempered.plot())


def test_a_comparison_is_a_data_frame_that_shows_its_caveats(posterior, short):
    with pytest.warns(jd.ConvergenceWarning):
        table = jd.compare({ODD[1]: posterior, ODD[0]: short})
    shown = Shown(table)
    assert_allclose(numbers(shown.row(ODD[1])[:4]), table.loc[ODD[1]], rtol=1e-5)
    assert shown.row(ODD[0])[-1] == "NOT CONVERGED"
    assert "b" not in shown.tags and not shown.formulas
    figure = table.plot_factors()
    assert [bar.get_width() for bar in figure.axes[0].patches] == list(table["log Bayes factor"])
    assert ODD[1] in texts_in(figure) and any("NOT CONVERGED" in t for t in texts_in(figure))
    assert list(table)[:3] == ["log marginal likelihood", "log Bayes factor", "probability"]
    assert list(table)[3:] == ["with the prior rescaled"]
    assert type(table.round(2)) is pd.DataFrame
    assert Shown(pickle.loads(pickle.dumps(table))).text == shown.text


def test_bands_of_paths_numbers_and_moments():
    draws = np.random.default_rng(0).normal(size=(200, 3)) + np.array([0, 5, 10])
    paths = Bands(dict.fromkeys(ODD, draws), pd.RangeIndex(1, 4))
    assert float(Shown(paths).row("2")[0]) == pytest.approx(draws[:, 1].mean(), rel=1e-5)
    (axes,) = paths.plot(ODD[1], levels=[0.8]).axes
    edge = axes.collections[0].get_paths()[0].vertices
    assert_allclose(np.unique(edge[edge[:, 0] == 2, 1]), np.quantile(draws[:, 1], [0.1, 0.9]))
    single = Bands(dict.fromkeys(ODD, draws[:, 2]) | {"lacking": np.full(200, np.nan)})
    assert float(Shown(single).row(ODD[0])[1]) == pytest.approx(draws[:, 2].std(), rel=1e-5)
    assert {*ODD, "undefined"} <= set(texts_in(single.plot()))
    assert "1.2, with no spread" in texts_in(Bands({"fixed": np.full(5, 1.2)}).plot())
    moments = MomentBands(dict.fromkeys(ODD, draws))
    assert not Shown(moments).formulas and ODD[0] in Shown(moments).text
    variance = moments.plot(ODD[1]).axes[1]
    assert variance.get_title("left") == f"variance of {ODD[1]}"
    assert variance.patches[0].get_x() == pytest.approx(np.quantile(draws[:, 1], 0.01))


def test_a_prior_predictive_check_marks_the_data():
    data = process_data()
    check = jd.prior_predictive(likelihood(PROCESS, data), draws=50)
    shown = Shown(check)
    assert float(shown.row("sd of x")[3]) == pytest.approx(np.std(data["x"]), rel=1e-3)
    assert "0.0% of 50 prior draws" in shown.text
    assert check.plot().axes[1].lines[0].get_xdata()[0] == pytest.approx(np.std(data["x"]))


def test_a_choice_of_particles():
    choice = ParticleChoice(None, 2500, {100: np.inf, 10_000: 0.6, 2500: 1.1})
    assert Shown(choice).row("2500") == ["1.1"] and "2,500 particles" in Shown(choice).text
    figure = choice.plot()
    assert "10,000" in texts_in(figure)
    assert figure.axes[0].lines[1].get_xydata().tolist() == [[2500, 1.1]]


def test_a_refinement_says_when_it_is_not_reliable(posterior):
    draws = pd.DataFrame({"rho": [0.0, 1.0]})
    refined = Refinement(draws, np.log([1.0, 3.0]), posterior.summary(), True)
    assert Shown(refined).row("rho")[0] == "0.75" and "strong" in Shown(refined).tags
    figure = refined.plot()
    bars = figure.axes[0].containers[0]
    assert bars[-1].get_height() == pytest.approx(3 * bars[0].get_height())
    assert "NOT RELIABLE" in figure.get_suptitle()


def test_a_live_run_s_figure_before_the_first_sweep_and_after_the_last():
    run = jd.sample_live(likelihood(REGRESSION), jd.ParallelMH(burn_in=30), draws=30)
    run.pause()
    assert "log posterior" in texts_in(run.plot())
    run.resume()
    run.wait()
    now, figure = run.snapshot(), run.plot("b")
    assert "30 of 30 draws" in figure.get_suptitle() and "b" in texts_in(figure)
    assert_array_equal(figure.axes[0].lines[5].get_ydata(), now.traces[5, :, 1])
    assert_array_equal([bar.get_height() for bar in figure.axes[3].patches], now.acceptance)
    with pytest.raises(jd.Error, match="'c' is not estimated"):
        run.plot("c")
