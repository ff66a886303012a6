"""Following a file's estimation. The references are Dynare 5.3's, or closed forms for an AR(1)."""

import json
import shutil

import jax
import numpy as np
import pandas as pd
import pytest
from folders import REFERENCE
from numpy.testing import assert_allclose
from scipy import stats

import jaxdsge as jd
from jaxdsge.cli import main

SCRIPTS = REFERENCE / "scripts"
ANSWERS = json.loads((SCRIPTS / "answers.json").read_text())
Y = np.array([1.2, 0.7, 1.5, 0.9, 1.1, 0.4, 1.3, 1.0])
QUARTERS = pd.period_range("1990Q1", periods=len(Y), freq="Q")
AR = """var y; varexo e; parameters rho mu g; rho = 0.5; mu = 2; g = 0.1;
model; y = mu + rho * (y(-1) - mu) + e; end;
steady_state_model; y = mu; end;
shocks; var e; stderr 0.5; end;
varobs y;
estimated_params; rho, 0.5, normal_pdf, 0.5, 0.2; end;
"""
TREND = "observation_trends; y (2 * g); end;"

pytestmark = pytest.mark.filterwarnings("ignore:Skipped")


def ar_likelihood(gaps, sd=0.5, rho=0.5):
    first = stats.norm.logpdf(gaps[0], 0, sd / np.sqrt(1 - rho**2))
    return first + stats.norm.logpdf(gaps[1:], rho * gaps[:-1], sd).sum()


@pytest.fixture
def written(tmp_path):
    pd.DataFrame({"y": Y}).to_csv(tmp_path / "plain.csv", index=False)
    pd.DataFrame({"y": Y}, QUARTERS).to_csv(tmp_path / "dated.csv", index_label="date")

    def write(options, before="", data="plain"):
        path = tmp_path / "ar.mod"
        path.write_text(f"{AR}{before}\nestimation(datafile='{data}.csv', {options});\n")
        return path

    return write


@pytest.mark.parametrize("name", ANSWERS)
def test_the_likelihood_and_prior_are_dynares(name):
    likelihood, answer = jd.Likelihood.from_file(SCRIPTS / f"{name}.mod"), ANSWERS[name]
    assert answer["params"].items() <= likelihood.model.params.items()
    assert likelihood() == pytest.approx(answer["log_likelihood"], abs=1e-6)
    assert likelihood.model.log_prior() == pytest.approx(answer["log_prior"], abs=1e-6)


def test_the_mean_goes_back_into_smoothed_values_and_forecasts():
    likelihood = jd.Likelihood.from_file(SCRIPTS / "sample_options.mod")
    assert_allclose(likelihood.smoothed()["y"], Y[1:7], atol=1e-9)
    assert_allclose(likelihood.filtered()["y"], Y[1:7], atol=1e-9)
    assert likelihood.forecast(1)["y"][0] == pytest.approx(1.1417, abs=1e-4)  # Dynare's
    parts = likelihood.shock_decomposition()["y"]
    assert_allclose(parts.sum(axis=1), Y[1:7] - Y[1:7].mean(), atol=1e-9)
    assert_allclose(parts["interaction"], 0, atol=1e-9)


def test_a_trend_counts_time_from_the_files_first_row_and_follows_its_parameter(written):
    likelihood, time = jd.Likelihood.from_file(written("first_obs=3", TREND)), np.arange(3, 9)

    def exact(g):
        return ar_likelihood(Y[2:] - 2 - 2 * g * time)

    assert likelihood({"g": -0.05}) == pytest.approx(exact(-0.05))
    slope = jax.grad(lambda g: likelihood({"g": g}))(0.1)
    assert slope == pytest.approx((exact(0.2) - exact(0.0)) / 0.2)  # It is quadratic.
    assert_allclose(likelihood.smoothed()["y"], Y[2:], atol=1e-9)
    expected = 2 + 0.2 * np.array([9, 10]) + (Y[-1] - 2 - 0.2 * 8) * np.array([0.5, 0.25])
    assert_allclose(likelihood.forecast(2)["y"], expected, atol=1e-9)


def test_prefilter_demeans_the_trend_too(written):
    likelihood = jd.Likelihood.from_file(written("prefilter=1", TREND))
    gaps = Y - Y.mean() - 0.2 * (np.arange(8) - 3.5)
    assert likelihood() == pytest.approx(ar_likelihood(gaps))
    assert_allclose(likelihood.filtered()["y"], Y, atol=1e-9)


def test_loglinear_gives_results_in_the_datas_units(written):
    likelihood, gaps = jd.Likelihood.from_file(written("loglinear")), np.log(Y / 2)
    assert likelihood() == pytest.approx(ar_likelihood(gaps, sd=0.25))
    assert_allclose(likelihood.smoothed()["y"], Y, atol=1e-9)
    forecast, exact = likelihood.forecast(1), stats.lognorm(0.25, scale=2 * np.exp(gaps[-1] / 2))
    found = forecast["y"][0], forecast.sd["y"][0], forecast.quantile(0.9)["y"][0]
    assert found == pytest.approx((exact.mean(), exact.std(), exact.ppf(0.9)), rel=0.04)
    assert likelihood({"mu": -1.0}) == -np.inf
    assert likelihood.status({"mu": -1.0}) == jd.Status.NO_LOGARITHM

    logged = jd.Likelihood.from_file(written("loglinear, logdata"), data={"y": np.log(Y)})
    assert logged() == pytest.approx(likelihood())
    assert_allclose(logged.smoothed()["y"], np.log(Y), atol=1e-9)
    with pytest.raises(jd.DataError, match="logdata"):
        jd.Likelihood.from_file(written("loglinear"), data={"y": np.log(Y)})


@pytest.mark.thorough
def test_under_loglinear_a_nonlinear_solution_is_observed_in_its_logarithm(tmp_path):
    (tmp_path / "m.mod").write_text("""var y; varexo e; model; log(y) = 0.5 * log(y(-1)) + e; end;
        steady_state_model; y = 1; end; shocks; var e; stderr 0.05; end; varobs y;
        estimation(loglinear);""")
    gaps = (Y - 1) / 10
    likelihood = jd.Likelihood.from_file(
        tmp_path / "m.mod", data={"y": np.exp(gaps)}, solver=jd.Smolyak(), init="steady_state"
    )
    exact = stats.norm.logpdf(gaps, 0.5 * np.append(0, gaps[:-1]), 0.05).sum()
    assert likelihood() == pytest.approx(exact, abs=1e-6)


@pytest.mark.parametrize(
    ("options", "before", "data"),
    [
        ("first_obs=2, nobs=4", "", "plain"),
        ("first_obs=2, last_obs=5", "", "plain"),
        ("first_obs=1990Q2, last_obs=1991Q1", "", "dated"),
        ("first_obs=1990Q2, nobs=4", "set_time(1990Q1);", "plain"),
    ],
)
def test_the_samples_limits(written, options, before, data):
    likelihood = jd.Likelihood.from_file(written(options, before, data))
    assert list(likelihood.data["y"]) == list(Y[1:5])


@pytest.mark.parametrize(
    ("options", "data", "message"),
    [
        ("first_obs=1990Q2", "plain", "have no dates"),
        ("first_obs=1980Q2", "dated", "no row for that date"),
        ("first_obs=1990Y", "dated", "4 rows for that date"),
        ("first_obs=3, nobs=8", "plain", "rows 3 to 10, but the data have 8"),
        ("nobs=3, last_obs=5", "plain", "disagree"),
    ],
)
def test_limits_that_the_data_cannot_meet(written, options, data, message):
    with pytest.raises(jd.DataError, match=message):
        jd.Likelihood.from_file(written(options, data=data))


def test_arguments_override_the_file(written):
    path = written("first_obs=3, lik_init=2, order=2")
    options = {"solver": jd.Perturbation(), "init": "stationary", "params": {"mu": 1.0}}
    likelihood = jd.Likelihood.from_file(path, data={"y": Y[::-1]}, **options)
    assert likelihood() == pytest.approx(ar_likelihood(Y[::-1][2:] - 1))
    assert jd.Likelihood.from_file(written("order=2")).solver == jd.Perturbation(2)


@pytest.mark.parametrize(
    ("option", "expected"),
    [
        ("loglinear", ar_likelihood(np.log(Y / 2), sd=0.25)),
        ("prefilter=1", ar_likelihood(Y - Y.mean())),
        ("presample=2", ar_likelihood(Y - 2) - ar_likelihood(Y[:2] - 2)),
        ("conditional_likelihood", stats.norm.logpdf(Y - 2, np.r_[0, Y[:-1] - 2] / 2, 0.5).sum()),
    ],
)
def test_the_plain_likelihood_follows_the_file(written, option, expected):
    assert jd.Likelihood(jd.load(written(option)), {"y": Y})() == pytest.approx(expected)


def test_its_arguments_come_before_the_files_options(written):
    model = jd.load(written("prefilter=1, presample=2, lik_init=2, first_obs=3"))
    options = {"init": "stationary", "presample": 0, "prefilter": False, "first_obs": 1}
    assert jd.Likelihood(model, {"y": Y}, **options)() == pytest.approx(ar_likelihood(Y - 2))
    assert jd.Likelihood(model, {"y": Y}, first_obs=1).specification.init == "wide"


@pytest.mark.parametrize("option", ["first_obs=3", "nobs=5"])
def test_it_refuses_data_that_may_not_be_the_files_sample(written, option):
    with pytest.raises(jd.DataError, match=f"{option}.*from_file.*first_obs=1"):
        jd.Likelihood(jd.load(written(option)), {"y": Y})


def test_the_filters_first_mean_follows_the_parameters(written):
    likelihood = jd.Likelihood.from_file(written("", "filter_initial_state; y(0) = 3*rho; end;"))
    first, rest = (
        stats.norm(2 + 0.4 * (1.2 - 2), 0.5 / 0.84**0.5),
        stats.norm(0.4 * (Y[:-1] - 2), 0.5),
    )
    assert likelihood({"rho": 0.4}) == pytest.approx(
        first.logpdf(Y[0]) + rest.logpdf(Y[1:] - 2).sum()
    )


@pytest.mark.thorough
@pytest.mark.parametrize(("number", "variance"), [(1, 1 / 3), (2, 1 / 3), (3, 0.1)])
def test_the_starts_of_nonlinear_filters(written, number, variance):
    """The model is linear, so that order 2 has the closed form too."""
    path = written(f"order=2, nonlinear_filter_initialization={number}")
    first = stats.norm.logpdf(Y[0], 2, np.sqrt(0.25 * variance + 0.25))
    expected = first + ar_likelihood(Y - 2) - ar_likelihood(Y[:1] - 2)
    assert jd.Likelihood.from_file(path)() == pytest.approx(expected)


def test_the_plain_likelihood_is_silent_if_the_user_follows_them(written):
    model = jd.load(written("prefilter=1, presample=2, first_obs=3"))
    likelihood = jd.Likelihood(model, pd.DataFrame({"y": Y})[2:], presample=2, prefilter=True)
    assert (
        likelihood() == jd.Likelihood.from_file(written("prefilter=1, presample=2, first_obs=3"))()
    )


@pytest.mark.filterwarnings("ignore::jaxdsge.ConvergenceWarning")
def test_a_saved_run_holds_the_whole_estimation(written, tmp_path):
    likelihood = jd.Likelihood.from_file(written("loglinear, prefilter=1, first_obs=2", TREND))
    jd.sample(likelihood, jd.RandomWalkMH(4, burn_in=20), draws=20).save(tmp_path / "run")
    for name in ("ar.mod", "plain.csv"):
        (tmp_path / name).unlink()
    again = jd.load_results(tmp_path / "run").likelihood
    assert again({"rho": 0.3}) == likelihood({"rho": 0.3})
    assert_allclose(again.smoothed()["y"], Y[1:], atol=1e-9)


def test_the_files_sheet_holds_for_a_workbook_on_the_command_line(tmp_path, capsys):
    shutil.copy(SCRIPTS / "w.xlsx", tmp_path / "copy.xlsx")
    path, copy = str(SCRIPTS / "sheet.mod"), str(tmp_path / "copy.xlsx")
    assert jd.Likelihood.from_file(path, data=copy)() == pytest.approx(38.8540, abs=1e-4)
    assert main(["estimate", path, copy, "--sheet", "draft9"]) == 2
    assert "draft9" in capsys.readouterr().err


def test_a_sheet_on_the_command_line_goes_by_its_name_before_its_number(written, tmp_path, capsys):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        for name, rows in (("2", 3), ("2019", 4), ("last", 5)):
            pd.DataFrame({"y": Y[:rows]}).to_excel(book, sheet_name=name, index=False)
    for sheet, rows in (("2019", 4), ("2", 3), ("3", 5)):
        arguments = [str(written("presample=6")), str(tmp_path / "book.xlsx"), "--sheet", sheet]
        assert main(["estimate", *arguments]) == 2
        assert f"none of the {rows} rows" in capsys.readouterr().err
