"""What the methods of moments measure on the data, and what they refuse. Nothing is solved."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats
from statsmodels.stats.sandwich_covariance import S_hac_simple
from statsmodels.tsa.api import VAR

import jaxdsge as jd
from jaxdsge.moment_matching import asymptotics, weights

TEXT = """
var y lambda; varexo e u;
parameters rho; rho = 0.5;
model; y = 1 + rho * y(-1) + e; lambda = 0.5 * y(-1) + u; end;
steady_state_model; y = 1 / (1 - rho); lambda = y / 2; end;
shocks; var e; stderr 0.2; var u; stderr 0.1; end;
varobs y lambda;
"""
MODEL, PERIODS = jd.parse(TEXT), 400
RANDOM = np.random.default_rng(0)
Y = 2 + signal.lfilter([0.2], [1, -0.5], RANDOM.normal(size=PERIODS))
OTHER = np.roll(Y, 1) / 2 + RANDOM.normal(0, 0.1, PERIODS)
DATA = pd.DataFrame({"y": Y, "lambda": OTHER})
FIRST = ["mean(y)", "var(y)", "cov(lambda, y(-1))"]
RESPONSES = {"e": {"y": [0.2, 0.1]}}


def measured(conditions):
    return np.array(conditions.described()["values"])


def test_moments_are_the_textbook_ones():
    growth = np.diff(np.log(Y))
    expected = {
        "mean(-y^2 / 2 + 1e-1)": 0.1 - np.mean(Y**2) / 2,
        "std(log(y) - log(y(-1)))": growth.std(),
        "corr(abs(y - 2), lambda(-2))": np.corrcoef(np.abs(Y - 2)[2:], OTHER[:-2])[0, 1],
        "skewness(sqrt(y))": stats.skew(np.sqrt(Y)),
        "kurtosis(lambda)": stats.kurtosis(OTHER, fisher=False),
    }
    conditions = jd.SimulatedMoments(MODEL, DATA, list(expected))
    np.testing.assert_allclose(measured(conditions), list(expected.values()), rtol=1e-10)


@pytest.mark.parametrize("lags", [0, 7])
@pytest.mark.parametrize("gaps", [False, True])
def test_the_hac_covariance_is_statsmodels_of_the_moment_conditions(lags, gaps):
    data = DATA.copy()
    if gaps:
        data.loc[50:120, "y"] = data.loc[::7, "lambda"] = np.nan
    pair = pd.concat([data["lambda"], data["y"].shift()], axis=1).dropna()
    terms = [data["y"], (data["y"] - data["y"].mean()) ** 2, (pair - pair.mean()).prod(axis=1)]
    terms = pd.concat(terms, axis=1).sort_index()
    conditions = jd.GMM(MODEL, data, FIRST, hac_lags=lags)
    np.testing.assert_allclose(measured(conditions), terms.mean(), rtol=1e-10)
    errors = ((terms - terms.mean()) / terms.count()).fillna(0.0).to_numpy()
    np.testing.assert_allclose(conditions.covariance, S_hac_simple(errors, lags), rtol=1e-8)


def test_automatic_lags_give_the_long_run_variance_of_an_autoregression():
    rho, periods = 0.8, 200_000
    path = signal.lfilter([1], [1, -rho], np.random.default_rng(1).normal(size=periods))[:, None]
    lags = weights.automatic_lags(path)
    assert lags == pytest.approx(
        1.1447 * (4 * rho**2 / (1 - rho**2) ** 2 * periods) ** (1 / 3), 0.02
    )
    assert weights.hac(path, lags).item() / periods == pytest.approx(1 / (1 - rho) ** 2, 0.1)
    assert weights.hac(path[:5], 4) == pytest.approx(S_hac_simple(path[:5], 4))


def test_the_var_and_its_covariance_are_statsmodels():
    theirs = VAR(DATA.to_numpy()).fit(2)
    impact = np.linalg.cholesky(theirs.sigma_u_mle)
    own = jd.IndirectInference(MODEL, DATA, jd.VAR(2), hac_lags=3)
    expected = [*DATA[2:].mean(), *theirs.params[1:].T.ravel(), *impact[np.tril_indices(2)]]
    np.testing.assert_allclose(measured(own), expected, rtol=1e-8)
    x, names = theirs.endog_lagged, [f"lambda on {n}(-{k})" for k in (1, 2) for n in DATA]
    robust = S_hac_simple(x @ np.linalg.inv(x.T @ x) * theirs.resid[:, 1:], 3)
    np.testing.assert_allclose(own.covariance.loc[names, names], robust[1:, 1:], rtol=1e-6)

    auxiliary = jd.VAR(2, responses=4, means=False)
    own = jd.IndirectInference(MODEL, DATA, auxiliary, weighting="diagonal")
    paths = (theirs.ma_rep(3) @ impact).T.ravel()
    np.testing.assert_allclose(measured(own), paths[paths != 0], rtol=1e-8)
    assert own.covariance.index[8] == "y to u(lambda), period 2"
    with pytest.raises(jd.Error, match=r"singular.*weighting='diagonal'"):
        jd.IndirectInference(MODEL, DATA, auxiliary)


def test_a_var_drops_the_periods_that_a_gap_touches():
    data = DATA.copy()
    data.loc[100, "lambda"] = np.nan
    table = pd.concat([data, data.shift()], axis=1).dropna().to_numpy()
    regressors = np.column_stack([table[:, 2:], np.ones(len(table))])
    slopes = np.linalg.lstsq(regressors, table[:, :2])[0][:2].T
    np.testing.assert_allclose(measured(jd.IndirectInference(MODEL, data))[2:6], slopes.ravel())


def test_the_rank_of_a_jacobian_does_not_depend_on_units():
    a, b, c = np.random.default_rng(2).normal(size=(3, 8))
    units = 10.0 ** np.array([-6, 5, 0, 3, -2, 0])
    jacobian = np.column_stack([a, 2 * a, b, c, 1e-14 * a, a - c]) / units
    found = asymptotics.sensitivity(jacobian, np.eye(8), units)
    assert [np.flatnonzero(group).tolist() for group in found.flat] == [[0, 1, 3, 5], [4]]
    np.testing.assert_allclose(found.loadings[2], np.linalg.pinv([a, b, c])[:, 1], atol=1e-12)


@pytest.mark.parametrize(
    ("moments", "message"),
    [
        ([], "must be a list"),
        ([3], "is a text"),
        (["y * y"], "is not a moment"),
        (["var(y"], "is not a moment"),
        (["var(y) # cov"], "is not a moment"),
        (["mean(" + "(" * 400 + "y"], "300 characters"),
        (["variance(y)"], "no kind of moment"),
        (["cov(y)"], "takes 2 series"),
        (["var(lamda)"], "Did you mean 'lambda'"),
        (["var(y(+1))"], "their lags"),
        (["mean(y > 2)"], "can hold only"),
        (["mean(y.real)"], "can hold only"),
        (["mean(9^9^9^9)"], "of a number"),
        (["var(y)", "var( y )"], "twice"),
        (["var(log(y))"], "no closed form"),
        (["kurtosis(y)"], "no closed form"),
        (["var(y)", "std(y)"], r"among 'var\(y\)', 'std\(y\)', some follow"),
        (["corr(y, y)"], "the same in any sample"),
        (["cov(y, y(-400))"], "too few complete periods"),
    ],
)
def test_bad_moments_are_refused(moments, message):
    with pytest.raises(jd.Error, match=message):
        jd.GMM(MODEL, DATA, moments)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solver": jd.Smolyak()}, "Use jd.SimulatedMoments"),
        ({"solver": jd.Perturbation(2, pruning=False)}, "Use jd.SimulatedMoments"),
        ({"solver": jd.Perturbation(3, skewness={"e": 1})}, "Use jd.SimulatedMoments"),
        ({"weighting": "optimal"}, "'two-step', 'diagonal' or a matrix"),
        ({"weighting": np.eye(2)}, "must be 3 x 3"),
        ({"weighting": np.ones((3, 3))}, "positive definite"),
        ({"covariance": np.tri(3)}, "symmetric"),
        ({"covariance": "bootstrap"}, "'hac', 'model' or a matrix"),
        ({"covariance": "model", "hac_lags": 2}, "hac_lags is for"),
        ({"hac_lags": 400}, "below the 400 periods"),
        ({"data": DATA[["y"]]}, "no column 'lambda'"),
        ({"data": DATA.assign(y=2.0)}, "'y' does not vary"),
        (
            {
                "model": MODEL.with_distributions({"e": jd.StudentT(3.5)}),
                "solver": jd.Perturbation(2),
            },
            "order 4",
        ),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(jd.Error, match=message):
        jd.GMM(**{"model": MODEL, "data": DATA, "moments": FIRST} | options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"auxiliary": jd.VAR}, "must be like jd.VAR"),
        ({"auxiliary": lambda series: np.median(np.asarray(series["y"]))}, "jax.numpy"),
        ({"auxiliary": lambda series: series["Y"]}, "asks for 'Y', but sees only y, lambda"),
        ({"auxiliary": lambda series: "mean"}, "must give an array"),
        ({"auxiliary": lambda series: series["y"].mean(), "covariance": "hac"}, "no HAC"),
        ({"auxiliary": lambda series: series["y"].mean(), "data": DATA.shift()}, "missing values"),
        ({"auxiliary": jd.VAR(responses=3, shocks=3)}, "no 3 shocks"),
        ({"series": ["y", "y"]}, "twice"),
        ({"data": DATA.assign(**{"lambda": Y / 2})}, "follows from the others"),
    ],
)
def test_bad_auxiliary_statistics_are_refused(options, message):
    with pytest.raises(jd.Error, match=message):
        jd.IndirectInference(**{"model": MODEL, "data": DATA} | options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"responses": {"v": {"y": [1.0]}}}, "'v' is no shock"),
        ({"responses": {"e": {"z": [1.0]}}}, "'z' is no variable"),
        ({"responses": {"e": {"y": ["high"]}}}, "one series of numbers"),
        ({"stderr": None}, "either covariance or stderr"),
        ({"stderr": {"e": {"y": [0.1]}}}, "'y to e, period 2': no positive stderr"),
        ({"weighting": "two-step"}, "not only stderr"),
        ({"size": {"u": 1.0}}, "no responses to 'u'"),
        ({"start": "mean", "solver": jd.Smolyak()}, "no start 'mean'"),
    ],
)
def test_bad_responses_are_refused(options, message):
    with pytest.raises(jd.Error, match=message):
        jd.ImpulseMatching(MODEL, **{"responses": RESPONSES, "stderr": RESPONSES} | options)


def test_fewer_moments_than_parameters_are_refused():
    with pytest.raises(jd.Error, match=r"2 moment\(s\) cannot determine 3 parameters"):
        jd.maximize(jd.GMM(MODEL, DATA, FIRST[:2]), parameters=["rho", "stderr e", "stderr u"])


def test_moments_that_follow_from_each_other_are_named_and_count_once():
    moments = ["std(y)", "mean(y)", "corr(y, y(-1))", "std(y - y(-1))"]
    with pytest.raises(jd.Error, match=r"among 'std\(y\)', 'corr\(y, y\(-1\)\)', 'std"):
        jd.GMM(MODEL, DATA, moments)
    conditions = jd.SimulatedMoments(MODEL, DATA, moments, weighting="diagonal")
    with pytest.raises(jd.Error, match="3 independent moment"):
        conditions.require_enough_for(("a", "b", "c", "d"))
    responses = jd.VAR(1, responses=6, means=False)
    conditions = jd.IndirectInference(MODEL, DATA, responses, series="y", weighting="diagonal")
    assert conditions._independent_count == 2


@pytest.mark.parametrize("moment", ["mean(abs(y)^4)", "var(sqrt(y) * y)", "mean(exp(y))"])
def test_thick_tails_are_seen_through_any_formula(moment):
    with pytest.raises(jd.ModelError, match="has no"):
        jd.SimulatedMoments(MODEL.with_distributions({"e": jd.StudentT(3)}), DATA, [moment])


def test_a_function_is_read_anew_by_each_estimator():
    def product(series):
        return (series["y"][lag:] * series["y"][:-lag]).mean()

    for lag in (1, 4):
        conditions = jd.IndirectInference(MODEL, DATA, product, covariance=[[1.0]])
        assert measured(conditions) == pytest.approx(np.mean(Y[lag:] * Y[:-lag]))


def test_a_table_of_responses_must_begin_with_the_shock():
    late = {"e": pd.DataFrame({"y": [0.1, 0.05]}, index=[2, 3])}
    with pytest.raises(jd.DataError, match="numbered from 0 or 1"):
        jd.ImpulseMatching(MODEL, late, covariance=np.eye(2))


def test_logs_against_levels_draw_a_warning_only_where_they_matter():
    unobserved, shifted = (
        jd.parse(TEXT.replace("varobs y", "shocks; var lambda; stderr 0.01; end; varobs")),
        DATA - 2,
    )
    with pytest.warns(jd.ResultWarning, match="'y' has mean .* in levels, and the other in logs"):
        jd.GMM(unobserved, shifted, FIRST)
    with pytest.warns(jd.ResultWarning, match="in percent"):
        jd.GMM(unobserved, 100 * shifted, FIRST[1:])
    central = [jd.GMM(unobserved, data, FIRST[1:]) for data in (DATA, shifted)]
    np.testing.assert_allclose(*map(measured, central))
    with pytest.raises(jd.DataError, match="logarithm of a number that is not positive"):
        jd.SimulatedMoments(MODEL, shifted, ["var(log(y))"])


def test_a_file_that_would_take_logs_of_the_data_draws_a_warning():
    model = jd.parse(TEXT + "estimation(loglinear);")
    with pytest.warns(jd.ResultWarning, match="do not follow the file's loglinear"):
        jd.GMM(model, DATA, FIRST)


def test_doubtful_covariances_draw_a_warning():
    with pytest.warns(jd.ResultWarning, match="too few for the HAC covariance"):
        assert "NOT RELIABLE" in jd.GMM(MODEL, DATA, FIRST, hac_lags=100)._repr_html_()
    with pytest.warns(jd.ResultWarning, match="no moment of order 4. Without it, standard errors"):
        jd.GMM(MODEL.with_distributions({"e": jd.StudentT(4)}), DATA, FIRST)
