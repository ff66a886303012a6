"""Results across the posterior, against closed forms, and the page that shows them."""

import base64
import html
import io
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from browser import chromium
from numpy.testing import assert_allclose

import jaxdsge as jd
from jaxdsge.posterior import overview, sections
from jaxdsge.posterior.overview import periods_in_words
from jaxdsge.posterior.predictive.across_draws import AcrossDraws
from jaxdsge.report import charts, page, tex

# Both series are seen without error, so the shocks after the first period are known exactly.
TWO_SHOCKS = r"""var x y; varexo e u $\hat\nu^{y}$ (long_name='<b>noise</b> in π, 5% & more');
parameters rho $\frac{\bar \varrho}{2}$; rho = 0.5;
model; # kept = rho; x = kept * x(-1) + e; y = x + u; end;
shocks; var e; stderr 1; var u; stderr 0.5; end; varobs x y;
estimated_params; rho, beta_pdf, 0.5, 0.2; stderr u, gamma_pdf, 0.5, 0.2; end;"""
NAME = "<img src=x onerror=alert(1)> 100% $a$ & b_c"
DRAWS = 40


@pytest.fixture(scope="module")
def posterior(tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / f"{NAME}.mod"
    path.write_text(TWO_SHOCKS)
    model = jd.load(path)
    data = jd.solve(model).simulate(60).to_frame()[["x", "y"]]
    data.index = pd.period_range("1990Q1", periods=60, freq="Q")
    return jd.sample(jd.Likelihood(model, data))


@pytest.fixture(scope="module")
def chosen(posterior):
    return posterior.apply(lambda params: params, draws=DRAWS).draws


@pytest.fixture(scope="module")
def report(posterior, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    posterior.to_html(path, draws=DRAWS)
    return path


def downloads(report, suffix):
    found = re.findall(rf'download="([^"]*)\.{suffix}" href="[^,]*,([^"]*)"', report.read_text())
    return [(name, base64.b64decode(content).decode()) for name, content in found]


def test_smoothed_shocks_vary_with_the_parameters(posterior, chosen):
    x, smoothed = posterior.likelihood.data["x"].to_numpy(), posterior.smoothed(draws=DRAWS)
    exact = x[1:] - chosen["rho"][:, None] * x[:-1]
    assert_allclose(smoothed["e"][1:], exact.mean(axis=0), atol=1e-8)
    assert_allclose(smoothed.sd["e"][1:], exact.std(axis=0), atol=1e-6)
    upper = smoothed.band(0.9)[1]["e"][1:]
    assert np.isin(np.sum(exact > upper + 1e-6, axis=0), [1, 2]).all()  # 5% of the draws


def test_a_historical_decomposition_by_groups(posterior):
    data = posterior.likelihood.data
    found = posterior.shock_decomposition(groups={"noise": ["u"], "signal": ["e"]}, draws=DRAWS)
    assert_allclose(found["y"]["noise"], data["y"] - data["x"], atol=1e-8)
    assert_allclose(found["y"].sum(axis=1), data["y"], atol=1e-8)
    lower, upper = (end["y"]["initial state"].iloc[0] for end in found.band(0.9))
    assert lower < found["y"]["initial state"].iloc[0] < upper


@pytest.mark.parametrize("horizon", [None, 2])
def test_variance_shares(posterior, chosen, horizon):
    rho, noise = chosen["rho"], chosen["stderr u"] ** 2
    signal = 1 + rho**2 if horizon else 1 / (1 - rho**2)
    exact, found = noise / (noise + signal), posterior.variance_decomposition(horizon, draws=DRAWS)
    assert found.mean.loc["y", "u"] == pytest.approx(exact.mean())
    assert_allclose([end.loc["y", "u"] for end in found.band(0.8)], np.quantile(exact, [0.1, 0.9]))


def test_data_from_the_model_look_like_the_models_samples(posterior):
    table = posterior.data_moments(draws=DRAWS).comparison()
    assert np.isclose(table["data"], posterior.likelihood.data["x"].mean()).sum() == 1
    assert table["share below"].between(0.01, 0.99).all()


def test_the_highest_density_interval_is_the_shortest(posterior):
    draws, (low, high) = np.sort(posterior.draws["stderr u"].ravel()), posterior.hdi().iloc[1]
    inside = np.sum((draws >= low) & (draws <= high))
    assert inside / len(draws) == pytest.approx(0.9, abs=0.005)
    within = int(0.9 * len(draws))
    assert high - low <= min(b - a for a, b in zip(draws, draws[within + 1 :], strict=False))


def test_the_page_has_every_section_and_its_tables_hold_the_results(posterior, report):
    text = report.read_text()
    assert re.findall("<h2>(.*?)</h2>", text) == [
        *("Summary", "Estimates", "Convergence", "Model", "Accuracy", "Impulse responses"),
        *("Variance decomposition", "Smoothed shocks", "Historical decomposition", "Forecasts"),
        "The data against the model",
    ]
    assert "Not available" not in text and html.escape(NAME) in text and NAME not in text
    estimates = pd.read_csv(io.StringIO(dict(downloads(report, "csv"))["estimates"]), index_col=0)
    assert_allclose(estimates["mean"], posterior.summary()["mean"])
    with pytest.raises(jd.Error, match="overwrite"):
        posterior.to_html(report, draws=2)


def test_the_page_opens_with_plain_sentences(report):
    text = html.unescape(report.read_text())
    opening = text[: text.index("<table")]
    for words in ("2 equations and 2 shocks", "60 periods (1990Q1 to 2004Q4) of x, y"):
        assert words in opening
    for words in ("perturbation of order 1", "the Kalman filter", "is exact", "have converged"):
        assert words in opening
    assert not re.search(r"=None|Kalman\(|Perturbation\(", text) and "traces of rho" in text
    given = "SmolyakParticle(particles=2000, levels=(1, 2)) or jd.TwistedParticle()"
    expected = "the Smolyak particle filter with 2,000 particles or jd.TwistedParticle()"
    assert overview.in_words(given) == expected


def test_the_first_table_is_a_paper_s(posterior, report):
    name, table = downloads(report, "tex")[0]
    rho, noise = (row.removesuffix(r" \\").split(" & ") for row in table.splitlines()[5:7])
    assert name == "estimates" and rho[0] == r"${\frac{\bar \varrho}{2}}$"
    assert noise[0] == r"$\sigma_{{\hat\nu^{y}}}$" and r"in $\pi$, 5\% \& more" in noise[1]
    assert [rho[2:5], noise[2:5]] == [[family, "$0.5$", "$0.2$"] for family in ("Beta", "Gamma")]
    draws = posterior.draws["stderr u"]
    assert 0.01 < draws.std() < 0.1  # So three decimals give it two digits.
    figures = draws.mean(), draws.std(ddof=1), *posterior.hdi().loc["stderr u"]
    assert noise[5:] == [f"${figure:.3f}$" for figure in figures]
    text = report.read_text()
    assert "\u03c3<sub>\u03bd\u0302<sup>y</sup></sub>" in text and "<b>" not in text


def heights(svg, colour):
    """Of the last line in this colour, in pixels from the top."""
    path = re.findall(rf'd="([^"]*)" fill="none" stroke="{colour}"', svg)[-1]
    return np.array(re.findall(r" (-?[\d.]+)", path), float)


@pytest.mark.parametrize("sd", [0.5, 0.1])
def test_a_prior_that_is_taller_than_the_posterior_keeps_its_shape(sd):
    draws = np.random.default_rng(0).normal(size=(4, 500))
    prior = jd.parse(TWO_SHOCKS.replace("beta_pdf, 0.5, 0.2", f"normal_pdf, 0, {sd}")).priors["rho"]
    drawn = heights(charts.densities({"rho": draws}, {"rho": prior}).charts["rho"], charts.SECOND)
    assert np.sum(drawn == drawn.min()) <= 2 and (drawn.min() >= 0) == (sd == 0.5)


def test_a_response_that_stays_far_from_zero_has_its_zero_line():
    response = pd.DataFrame({"y": [10.0, 9.5, 9.0]})
    svg = charts.fans(response, {}, with_zero=True).charts["y"]
    first, _, last = heights(svg, "#666")[0] - heights(svg, charts.MAIN)
    assert last / first == pytest.approx(0.9, abs=0.005)


def test_figures_are_printed_to_the_second_digit_of_their_spread():
    table = pd.DataFrame(
        {"a": [1.23456, -0.0001, np.nan], "b": [5678.9, 1.0, np.inf], "c": 1.23456}
    )
    cells = page.printed(table, ".4g", page.decimals_for([0.05, 300, 0]))
    assert cells.to_numpy().T.tolist() == [
        ["1.235", "0.000", ""],
        ["5680", "0", "inf"],
        ["1.235"] * 3,
    ]


@pytest.mark.parametrize("vectors", [1, 30])
def test_only_a_real_interaction_of_shocks_is_shown(vectors):
    text = """var x y; varexo e u; model; x = e + u; y = e + u + e*u; end;
    shocks; var e; stderr 1; var u; stderr 1; end; varobs x;"""
    methods = jd.Perturbation(2), jd.CentralDifferenceKalman()
    likelihood = jd.Likelihood(jd.parse(text), {"x": [0.0, 1.0]}, *methods)
    across = AcrossDraws(likelihood, np.tile(likelihood.parameter_vector(None), (vectors, 1)), 0)
    (shares,) = across.variance_decompositions([1], periods=10_000)
    (table,) = sections.of_shares("Shares", shares, ["x", "y"])
    # One simulation is off by about three points, so the noise must have averaged out.
    assert_allclose(table.frame, [[50, 50, np.nan], [100 / 3] * 3], atol=2.0)
    assert table.numbers == ".0f" and "Simulated" in table.text()


def test_a_draw_whose_simulation_explodes_is_left_out_of_the_shares():
    text = """var x; varexo e u; model; x = 0.5*x(-1) + 0.1*x(-1)^2 + e + u; end;
    shocks; var e; stderr 0.01; var u; stderr 0.02; end; varobs x;"""
    methods = jd.Perturbation(2, pruning=False), jd.CentralDifferenceKalman()
    likelihood = jd.Likelihood(jd.parse(text), {"x": [0.0, 0.01]}, *methods)
    vectors = np.array([likelihood.parameter_vector({"stderr e": sd}) for sd in (0.01, 0.01, 9.0)])
    with pytest.warns(jd.ResultWarning, match="At 1 of 3 draws"):
        (shares,) = AcrossDraws(likelihood, vectors, 0).variance_decompositions(
            [None], periods=10_000
        )
    assert_allclose(shares.mean.loc["x", ["e", "u"]], [0.2, 0.8], atol=0.03)


def test_the_page_in_a_browser(report):
    with chromium() as browser:
        tab, asked, problems = browser.new_page(viewport={"width": 900, "height": 700}), [], []
        tab.on("request", lambda request: asked.append(request.url))
        tab.on("console", lambda message: problems.append(message.text))
        tab.goto(report.as_uri())
        assert tab.inner_text("h1") == NAME and tab.locator("img, script").count() == 0
        assert tab.evaluate("document.documentElement.scrollWidth") <= 900
        widths = tab.eval_on_selector_all("svg", "all => all.map(x => x.getBBox().width)")
        assert len(widths) >= 12 and min(widths) > 150
        with tab.expect_download() as download:
            tab.locator('a[download="estimates.csv"]').click()
        assert "stderr u" in download.value.path().read_text()
        assert len(asked) == 1 and not problems


def test_every_table_compiles(posterior, report, tmp_path):
    if not shutil.which("pdflatex"):
        pytest.skip("pdflatex is not on PATH. On Debian: apt-get install texlive-latex-base")
    tables = [table for _, table in downloads(report, "tex")]
    awkward = pd.DataFrame({NAME: [1e-9, np.nan, np.inf]}, ["[a]", "*\\input{x}", "~^#{"])
    body = "\n\n".join([*tables, posterior.to_latex(), tex.table(awkward, 4, NAME)])
    (tmp_path / "tables.tex").write_text(
        f"\\documentclass{{article}}\\begin{{document}}\n{body}\\end{{document}}"
    )
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "tables.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert len(tables) > 15 and done.returncode == 0, done.stdout[-1500:]


def test_undated_rows_count_from_1_on_other_data_too():
    model = jd.parse(
        "var x; varexo e; model; x = x(-1)/2 + e; end; shocks; var e = 1; end; varobs x;"
    )
    data = pd.DataFrame({"x": np.random.default_rng(0).normal(size=100)})
    old = jd.Likelihood(model, data, first_obs=41)
    cases = {
        "60 periods (41 to 100)": old.with_data(data),
        "80 periods (21 to 100)": old.with_data(data, first_obs=21),
        "60 periods (1 to 60)": old.with_data(data[40:].reset_index(drop=True)),
        "100 periods (1901 to 2000)": jd.Likelihood(model, data.set_axis(range(1901, 2001))),
    }
    assert [periods_in_words(new.specification.sample) for new in cases.values()] == list(cases)
