"""Filtered moments, correlations and decompositions by horizon."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

import jaxdsge as jd

TEXT = """var a b y w z; varexo e u;
model; a = 0.9 * a(-1) + e; b = 0.5 * b(-1) + u; y = a + b; w = w(-1) + e; z = a(-1); end;
steady_state_model; a = 0; b = 0; y = 0; w = 0; z = 0; end;
shocks; var e; stderr 0.1; var u; stderr 0.3; end;"""
PRODUCT = """var a b y; varexo e u; model; a = 0.9 * a(-1) + e; b = u; y = a + a * b; end;
shocks; var e; stderr 0.1; var u; stderr 0.5; end;"""

pytestmark = pytest.mark.filterwarnings("ignore:w. a unit root")


@pytest.fixture(scope="module")
def solution():
    return jd.solve(jd.parse(TEXT))


@pytest.fixture(scope="module")
def product():
    return jd.solve(jd.parse(PRODUCT), jd.Perturbation(2))


def hp_gain(w):
    return 6400 * (1 - np.cos(w)) ** 2 / (1 + 6400 * (1 - np.cos(w)) ** 2)


def covariance(rho, sd, gain, lag=0, band=(0, np.pi)):
    """Of a filtered AR(1), as the integral of its textbook spectrum."""

    def spectrum(w):
        return gain(w) ** 2 * sd**2 * np.cos(lag * w) / (1 + rho**2 - 2 * rho * np.cos(w)) / np.pi

    return integrate.quad(spectrum, *band, epsabs=1e-13)[0]


def test_the_hp_filter_also_serves_a_random_walk(solution):
    moments = solution.moments(hp_filter=1600)
    a, b, w = (covariance(*process, hp_gain) for process in ((0.9, 0.1), (0.5, 0.3), (1, 0.1)))
    assert_allclose([moments.variance[name] for name in "ayw"], [a, a + b, w], rtol=1e-9)
    assert moments.autocorrelation(3)["a"] == pytest.approx(covariance(0.9, 0.1, hp_gain, 3) / a)
    assert moments.correlation.loc["a", "y"] == pytest.approx(np.sqrt(a / (a + b)))
    assert moments.correlation.loc["a", "z"] == pytest.approx(moments.autocorrelation(1)["a"])
    assert moments.variance_decomposition().loc["y", "e"] == pytest.approx(a / (a + b))
    assert np.isnan(moments.mean["w"]) and moments.method["variance"] == "closed form"


def test_filters_that_a_sample_can_have_are_their_weights_on_the_responses(solution):
    periods = np.arange(400)
    differences = np.diff(np.eye(400), 2, axis=0)
    # The last row of the two-sided filter uses only the past.
    cycle = np.eye(400) - np.linalg.inv(np.eye(400) + 1600 * differences.T @ differences)
    lags = np.arange(1, 13)
    ideal = (np.sin(lags * np.pi / 3) - np.sin(lags * np.pi / 16)) / (np.pi * lags)
    cut = np.r_[ideal[::-1], 1 / 3 - 1 / 16, ideal]
    for weights, options in (
        (cycle[-1, ::-1], {"hp_filter": 1600, "one_sided": True}),
        (cut - cut.mean(), {"band_pass": (6, 32), "baxter_king": 12}),
    ):
        exact = np.sum(np.convolve(weights, 0.1 * 0.9**periods) ** 2)
        assert solution.moments(**options).variance["a"] == pytest.approx(exact, rel=1e-7)


def test_the_band_pass_filter(solution):
    exact = covariance(0.9, 0.1, np.ones_like, band=(np.pi / 16, np.pi / 3))
    assert solution.moments(band_pass=(6, 32)).variance["a"] == pytest.approx(exact, rel=1e-9)


def test_a_nonlinear_solution_is_filtered_along_its_paths(product):
    moments = product.moments(hp_filter=1600)
    noise = covariance(0, 0.5 * 0.1 / np.sqrt(1 - 0.81), hp_gain)  # a * b is white
    assert moments.variance["y"] == pytest.approx(covariance(0.9, 0.1, hp_gain) + noise, rel=0.02)
    assert moments.method["variance"] == "simulation"


@pytest.mark.parametrize("horizon", [1, 4])
def test_forecast_errors_by_shock(solution, product, horizon):
    def variance(rho, sd):
        return sd**2 * sum(rho ** (2 * k) for k in range(horizon))

    table, a = solution.moments().variance_decomposition(horizon=horizon), variance(0.9, 0.1)
    assert table.loc["y", "e"] == pytest.approx(a / (a + variance(0.5, 0.3)))
    assert list(table.loc["w"]) == pytest.approx([1, 0])
    assert table.loc["z"].isna().all() == (horizon == 1)  # It is known a period ahead.
    shares = product.moments().variance_decomposition(horizon).loc["y"]
    assert_allclose(shares[["e", "u", "interaction"]], [0.8, 0, 0.2], atol=0.015)


@pytest.mark.parametrize(
    "options",
    [
        {"hp_filter": 0},
        {"hp_filter": True},
        {"band_pass": (32, 6)},
        {"band_pass": 6},
        {"hp_filter": 1, "band_pass": (6, 32)},
    ],
)
def test_bad_filters(solution, options):
    with pytest.raises(jd.Error, match=next(iter(options))):
        solution.moments(**options)


def test_requests_that_cannot_fit_are_refused_with_their_size(solution):
    for call in (solution.simulate, lambda n: solution.irf("e", n), solution.euler_errors):
        with pytest.raises(jd.Error, match=r"1,000,000,000,000 .* GB"):
            call(10**12)
    with pytest.raises(jd.Error, match="GB"):
        jd.Likelihood(
            jd.example("growth"),
            jd.example_data("growth_small"),
            filter=jd.BootstrapParticle(10**11),
        )
