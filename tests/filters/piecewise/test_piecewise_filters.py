"""The filters of a piecewise-linear solution, against Dynare 5.3 and against known shocks."""

import jax
import numpy as np
import pandas as pd
import pytest
from folders import REFERENCE
from models import edited
from numpy.testing import assert_allclose
from scipy import stats

import jaxdsge as jd
from jaxdsge.likelihood import exactness

TEXT = (REFERENCE / "paths" / "floor_data.mod").read_text()
ERRORS = "shocks; var y; stderr 0.2; var rate; stderr 0.1; end;"
DATA = pd.read_csv(REFERENCE / "paths" / "floor_data.csv")
AT_FLOOR = DATA["rate"] == 0.25
GAPS = DATA.assign(rate=DATA["rate"].mask(AT_FLOOR))
KAPPAS = 0.05, 0.03


@pytest.fixture(scope="module")
def model():
    return jd.parse(TEXT)


@pytest.fixture(scope="module")
def kalman(model):
    return jd.Likelihood(model, DATA)


@pytest.fixture(scope="module")
def inversion(model):
    return jd.Likelihood(model, DATA, filter=jd.Inversion())


def values(likelihood):
    return [likelihood({"kappa": kappa}) for kappa in KAPPAS]


def test_inversion_is_dynares_with_the_rate_missing_at_the_floor(model, inversion):
    assert AT_FLOOR.sum() == 16
    below = DATA.assign(rate=DATA["rate"].mask(AT_FLOOR, 0.1))
    for data in DATA, GAPS, below:
        found = values(jd.Likelihood(model, data, filter=jd.Inversion()))
        assert_allclose(found, [-56.4110440777, -61.5824521853], atol=1e-9)
    assert "quasi-likelihood, since Inversion drops rate" in inversion.approximation


def test_a_floor_that_the_data_reach_cannot_be_estimated():
    priors = "estimated_params; {}, normal_pdf, {}, 0.01; end;"
    moving = jd.parse(TEXT + priors.format("floor", -0.75))
    with pytest.raises(jd.ModelError, match=r"'rate' reach its limit of 0\.25"):
        jd.Likelihood(moving, DATA)
    assert jd.Likelihood(moving, GAPS).filter == jd.PiecewiseKalman()
    assert jd.Likelihood(jd.parse(TEXT + priors.format("kappa", 0.05)), DATA).approximation


def test_the_check_of_accuracy_runs_no_particle_filter_and_claims_nothing():
    """In a medium-scale model that would take longer than the estimation, and gigabytes."""
    advice = jd.Likelihood(jd.parse(TEXT + ERRORS), GAPS[:8]).check().advice
    assert [line.partition(".")[0] for line in advice] == [
        "The solution could not be checked",
        "The filter could not be checked",
    ]


def test_the_kalman_filter_is_dynares(model, kalman):
    """In the last row the rate has left the floor. Dynare keeps it there, and drops its value."""
    assert kalman.filter == jd.PiecewiseKalman()
    data = DATA.assign(rate=GAPS["rate"].mask(DATA.index == 59))
    assert_allclose(values(jd.Likelihood(model, data)), [-58.1444834152, -63.2525399064], atol=1e-9)
    assert jd.Likelihood(model, GAPS)() > -58
    assert "quasi-likelihood, since PiecewiseKalman" in kalman.approximation


@pytest.mark.thorough
def test_so_it_is_with_measurement_errors():
    likelihood = jd.Likelihood(jd.parse(TEXT + ERRORS), DATA)
    assert_allclose(values(likelihood), [-33.4595206605, -38.7605430802], atol=1e-9)
    assert not list(exactness.exact_alternatives(likelihood.specification))


@pytest.mark.thorough
def test_a_particle_filter_is_exact():
    model = jd.parse("""var x; varexo e; model; x = max(e, -1); end;
        shocks; var e; stderr 2; var x; stderr 0.5; end; varobs x;""")
    data, nodes = pd.DataFrame({"x": [-1.2, 0.4, -0.7]}), np.linspace(-12, 12, 20_001)
    densities = stats.norm.pdf(data, np.maximum(nodes, -1), 0.5) * stats.norm.pdf(nodes, 0, 2)
    likelihood = jd.Likelihood(model, data, jd.PiecewiseLinear(2), jd.BootstrapParticle(40_000))
    assert likelihood.approximation is None
    expected = np.log(densities.sum(axis=1) * 24 / 20_000).sum()
    assert likelihood(key=0) == pytest.approx(expected, abs=0.05)  # four standard deviations


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["kalman", "inversion"])
def test_smoothed_shocks_reproduce_the_data(name, request):
    likelihood = request.getfixturevalue(name)
    smoothed = likelihood.smoothed().to_frame()
    # Where inversion drops the rate, nothing says that it is at the floor.
    expected = DATA if name == "kalman" else GAPS
    assert_allclose(smoothed[list(DATA)].where(expected.notna()), expected, atol=1e-8)
    assert smoothed["rate"].min() >= 0.25 - 1e-12
    start = {f"{n}(-1)": smoothed[n].iloc[0] for n in ("notional", "d", "u")}
    shocks = smoothed[["e_d", "e_u", "e_r"]].to_numpy()[1:]
    path = jd.solve(likelihood.model).simulate(shocks=shocks, start=start).to_frame()
    assert_allclose(path, smoothed[list(path)][1:], atol=1e-8)


@pytest.mark.thorough
def test_the_gradient_is_that_within_the_regimes(kalman):
    point, step = {"kappa": 0.05, "rho": 0.75, "stderr e_r": 0.1}, 1e-7
    for name, slope in jax.grad(kalman)(point).items():
        up, down = (kalman({name: point[name] + sign * step}) for sign in (1, -1))
        assert slope == pytest.approx(float(up - down) / (2 * step), rel=1e-5)


@pytest.mark.thorough
def test_with_no_series_at_a_limit_both_are_exact_and_follow_shock_scales():
    """x = a, less half of any shortfall below -1. So the data give the shocks one by one."""
    model = jd.parse("""var a x; varexo e; model; a = 0.5*a(-1) + e; x = 0.5*a + 0.5*max(a, -1);
        end; shocks; var e; stderr 2; end; varobs x;""")
    a, scales = np.array([0.5, -3.0, -1.5, 2.0]), np.array([1.0, 3.0, 0.5, 2.0])
    data = pd.DataFrame({"x": (a + np.maximum(a, -1)) / 2})
    shocks = a - 0.5 * np.append(0, a[:-1])
    expected = stats.norm.logpdf(shocks, scale=2 * scales).sum() + 2 * np.log(2)
    options = {"init": "steady_state", "shock_scales": {"e": scales}}
    for filter in jd.PiecewiseKalman(), jd.Inversion():
        likelihood = jd.Likelihood(model, data, jd.PiecewiseLinear(8), filter, **options)
        assert likelihood() == pytest.approx(expected, abs=1e-12)
    assert likelihood.approximation is None


@pytest.mark.thorough
def test_a_value_at_a_limit_is_censored_as_in_a_tobit_model():
    """No series depends on the level, so its unit root does no harm."""
    model = jd.parse("""var x z level; varexo e u;
        model; x = min(e + u, 1); z = e; level = level(-1) + z; end;
        shocks; var e; stderr 2; var u; stderr 0.5; end; varobs x z;""")
    x, z = np.array([0.2, 1.0, 1.3]), np.array([-0.5, 0.4, 1.5])
    likelihood = jd.Likelihood(model, pd.DataFrame({"x": x, "z": z}), jd.PiecewiseLinear(2))
    given_z = np.where(x < 1, stats.norm.logpdf(x, z, 0.5), stats.norm.logsf(1, z, 0.5))
    assert likelihood() == pytest.approx((stats.norm.logpdf(z, 0, 2) + given_z).sum(), abs=1e-12)
    smoothed, truncated = likelihood.smoothed(), stats.truncnorm(2 * (1 - z[1:]), np.inf, 0, 0.5)
    assert_allclose(smoothed["u"], [0.7, *truncated.mean()], atol=1e-12)
    assert_allclose(smoothed.sd["u"][1:], truncated.std(), atol=1e-10)


@pytest.mark.thorough
def test_so_it_is_in_a_corridor_with_gaps_scales_and_a_presample():
    model = jd.parse("""var x z; varexo e u; model; x = max(-1, min(e + u, 1)); z = e; end;
        shocks; var e; stderr 2; var u; stderr 0.5; end; varobs x z;""")
    data = pd.DataFrame({"x": [1, 0.2, -1, np.nan, 1, -1], "z": [0.4, -0.5, -3, 2, -1.5, np.nan]})
    x, z, scales = data["x"], data["z"], np.array([1, 2, 3, 1, 2, 4])
    given_z = stats.norm(z.fillna(0), np.hypot(2 * z.isna(), 0.5 * scales))
    terms = np.select([x == 1, x == -1], [given_z.logsf(1), given_z.logcdf(-1)], given_z.logpdf(x))
    expected = np.nansum([terms[1:], stats.norm.logpdf(z[1:], 0, 2)])
    options = {"presample": 1, "shock_scales": {"u": scales}}
    assert jd.Likelihood(model, data, jd.PiecewiseLinear(2), **options)() == pytest.approx(expected)


@pytest.mark.parametrize("name", ["kalman", "inversion"])
def test_a_vector_without_regimes_fails_alone(name, request):
    likelihood = request.getfixturevalue(name)
    assert likelihood({"floor": 0.1}) == -np.inf
    assert likelihood({"rho": 0.999, "kappa": 1e-4, "floor": -1e-3}) == -np.inf
    assert likelihood.status({"rho": 0.999, "kappa": 1e-4, "floor": -1e-3}) in (
        jd.Status.REGIMES_DO_NOT_END,
        jd.Status.REGIMES_CYCLE,
    )


def test_what_cannot_serve_is_refused(model):
    with pytest.raises(jd.Error, match=r"needs solver=jd.PiecewiseLinear"):
        jd.Likelihood(
            jd.example("nk_small"), jd.example_data("us_quarterly"), filter=jd.PiecewiseKalman()
        )
    with pytest.raises(jd.DataError, match=r"missing values in y\. .*PiecewiseKalman"):
        jd.Likelihood(model, DATA.assign(y=GAPS["rate"]), filter=jd.Inversion())
    with pytest.raises(jd.Error, match="has no particles"):
        jd.Likelihood(model, DATA, filter=jd.Inversion(50))
    with pytest.raises(jd.Error, match="as many shocks as observed series"):
        jd.Likelihood(jd.parse(edited(TEXT, "varobs y", "varobs")), DATA, filter=jd.Inversion())
