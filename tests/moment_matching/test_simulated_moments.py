"""Simulated moments and indirect inference, alone and beside the closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from folders import ROOT
from marks import thoroughly
from models import BROCK_MIRMAN, edited
from noisy_ar1 import DATA, LINEAR, MODEL, NAMES, PERIODS, TRUTH, errors, estimates
from scipy import signal

import jaxdsge as jd


def test_simulation_has_the_datas_gaps_and_adds_its_noise_to_the_errors():
    data = pd.DataFrame(DATA)
    data[40:] = np.nan
    options = {"solver": LINEAR, "replications": 2, "hac_lags": 3}
    conditions = jd.SimulatedMoments(MODEL, data, ["mean(Y)"], **options)
    own = jd.maximize(conditions, parameters=["mu"])
    assert own.stderr["mu"] ** 2 == pytest.approx(1.5 * conditions.covariance.iloc[0, 0])
    assert "No moments are left" in repr(own) and np.isnan(own.j_test.p_value)

    def simulated(key, **more):
        return jd.SimulatedMoments(MODEL, data, ["mean(Y)"], key=key, **options).moments(more)

    means = [simulated(key).model["mean(Y)"] for key in range(100)]
    lags = np.abs(np.subtract.outer(range(40), range(40)))
    exact = np.mean(0.25 / 0.64 * 0.6**lags + 0.09 * (lags == 0))
    assert np.std(means) == pytest.approx(np.sqrt(exact / 2), rel=0.2)
    with pytest.warns(jd.ResultWarning, match="keep 61% of their start"):
        simulated(0, rho=0.999)
    with pytest.warns(jd.ResultWarning, match="give key= to SimulatedMoments"):
        conditions(key=1)
    assert conditions.status({"rho": 1.0}) == jd.Status.NO_MOMENTS


def test_indirect_inference_with_a_var_removes_its_bias():
    """Least squares sees only part of the persistence through the measurement error."""
    conditions = jd.IndirectInference(MODEL, DATA, jd.VAR(3), LINEAR)
    own = jd.maximize(conditions, parameters=NAMES[:3], start={"rho": 0.2})
    assert (np.abs(estimates(own) - TRUTH[:3]) < 2.5 * errors(own)).all()
    assert own.moments.data["Y on Y(-1)"] < 0.6 - 3 * own.stderr["rho"]
    assert own.j_test.degrees_of_freedom == 2 and own.j_test.p_value > 0.01


def test_a_statistic_of_the_users_own():
    def auxiliary(series):
        y = series["Y"]
        return {"mean": y.mean(), "moves": jnp.array([jnp.abs(jnp.diff(y)).mean(), y.std()])}

    conditions = jd.IndirectInference(MODEL, DATA, auxiliary, LINEAR, params={"rho": 0.2})
    own = jd.maximize(conditions, parameters=NAMES[:3], starts=1)
    assert list(own.moments.data) == ["mean", "moves[0]", "moves[1]"]
    assert (np.abs(estimates(own) - TRUTH[:3]) < 2.5 * errors(own)).all()
    _, rho, shock = own.first_step.values()
    long_run = shock**2 / (1 - rho) ** 2 + 0.09
    assert own.stderr["mu"] == pytest.approx(np.sqrt(1.05 * long_run / PERIODS), rel=0.07)


@pytest.mark.thorough
def test_a_statistic_that_counts_gets_no_standard_errors():
    def auxiliary(series):
        return [series["Y"].mean(), jnp.mean(series["Y"] > 1.5)]

    conditions = jd.IndirectInference(MODEL, DATA, auxiliary, LINEAR)
    with pytest.warns(jd.ResultWarning) as caught:
        own = jd.maximize(conditions, parameters=["mu"], starts=1)
    assert any("'statistic[1]': moves only in jumps" in str(each.message) for each in caught)
    assert np.isnan(errors(own)).all() and np.isnan(own.j_test.statistic)


@pytest.mark.parametrize(
    ("method", "order"),
    [
        (jd.GMM, 2),
        thoroughly(jd.GMM, 3),
        thoroughly(jd.SimulatedMoments, 2),
        (jd.SimulatedMoments, 3),
    ],
)
def test_the_volatility_of_volatility_is_recovered(method, order):
    model = jd.load(ROOT / "bench" / "premium.dge")
    truth = {"rho": 0.6, "stderr Ex": 0.12, "stderr Ev": 0.5}
    # The pruned solution by hand: the Taylor terms of exp(V) in X, and of exp(2 V) in the premium.
    shocks, moves, noise = np.random.default_rng(order).normal(size=(3, 6_000))
    v = signal.lfilter([0.5], [1, -0.5], moves)
    scale = np.roll(1 + v + (order == 3) * v**2 / 2, 1)
    data = {
        "Growth": signal.lfilter([0.12], [1, -0.6], scale * shocks),
        "Premium": 50 * 0.12**2 * (1 + (order == 3) * 2 * v) + 0.2 * noise,
    }
    moments = ["mean(Premium)", "std(Premium)", "std(Growth)", "corr(Growth, Growth(-1))"]
    options = {} if method is jd.GMM else {"replications": 4, "burn_in": 50}
    conditions = method(model, data, moments, jd.Perturbation(order), **options)
    own = jd.maximize(conditions, parameters=list(truth), starts=1)
    gaps = np.abs(estimates(own) - list(truth.values()))
    assert (gaps < 3 * errors(own)).all() and (errors(own) < 0.08 * estimates(own)).all()
    assert own.j_test.p_value > 0.01


@pytest.mark.thorough
def test_simulated_moments_recover_a_global_solution():
    """The exact solution is an AR(2) in logs."""
    text = edited(BROCK_MIRMAN, "$Parameters", "Output = Y;\n$Parameters")
    text += "$StatesGridBounds\nK = 0.11, 0.25;\nA = -0.2, 0.2;\n"
    truth, shocks = {"rho": 0.7, "stderr Ea": 0.025}, np.random.default_rng(0).normal(size=1_000)
    logs = signal.lfilter([0.025], np.poly([0.3, 0.7]), shocks) + np.log(0.285) * 0.3 / 0.7
    data = {"C": (1 - 0.285) * np.exp(logs)}
    moments = ["mean(C)", "std(log(C))", "std(log(C) - log(C(-1)))"]
    conditions = jd.SimulatedMoments(jd.parse(text), data, moments, jd.Smolyak(), replications=4)
    own = jd.maximize(conditions, parameters=list(truth), starts=1)
    gaps = np.abs(estimates(own) - list(truth.values()))
    assert (gaps < 3 * errors(own)).all() and (errors(own) < 0.05 * estimates(own)).all()
    with pytest.warns(jd.BoundsWarning, match="The simulated states at the estimate left"):
        wider = {"C": data["C"] ** 2 / data["C"].mean()}
        conditions = jd.SimulatedMoments(
            conditions.model, wider, moments, jd.Smolyak(), replications=4
        )
        jd.maximize(conditions, parameters=list(truth), starts=1)


@pytest.mark.thorough
def test_closed_forms_agree_with_simulation_for_a_dynare_file_with_thick_tails():
    model = jd.parse("""
        var y c; varexo e u; parameters rho; rho = 0.7;
        model; y = rho * y(-1) + e; c = exp(y(-1) + u) + 0.5 * exp(y(+1)); end;
        steady_state_model; y = 0; c = 1.5; end;
        shocks; var e; stderr 0.3; var u; stderr 0.2; var c; stderr 0.4; end;
        varobs c;
    """).with_distributions({"e": jd.Laplace(), "c": jd.Uniform()})
    solver = jd.Perturbation(3)
    data = jd.solve(model, solver).simulate(2_000, measurement_errors=True).to_frame()
    moments = ["mean(c)", "var(c)", "corr(c, y(-1))", "cov(y, c(-2))", "mean(c * y)", "std(c - y)"]
    exact = jd.GMM(model, data, moments, solver).moments().to_frame()
    simulated = jd.SimulatedMoments(model, data, moments, solver, replications=400).moments()
    assert (np.abs(simulated.to_frame()["model"] - exact["model"]) < 0.25 * exact["se"]).all()
    assert (exact["t"].abs() < 3).all()


@pytest.mark.thorough
def test_second_derivatives_go_through_a_simulation_and_responses_start_from_the_mean():
    model, solver = jd.parse(BROCK_MIRMAN), jd.Perturbation(2)
    solution = jd.solve(model, solver)
    conditions = jd.SimulatedMoments(
        model, solution.simulate(300).to_frame(), "std(log(C))", solver
    )
    values = [float(conditions({"rho": 0.7 + step})) for step in (-1e-4, 0, 1e-4)]
    second = jax.hessian(lambda rho: conditions({"rho": rho}))(0.7)
    assert float(second) == pytest.approx(np.diff(values, 2).item() / 1e-8, rel=1e-4)
    paths = solution.irf("Ea", 4, start="mean").to_frame()[["C"]]
    own = jd.ImpulseMatching(model, {"Ea": paths}, solver, covariance=np.eye(4), start="mean")
    np.testing.assert_allclose(own.moments().to_frame()["model"], paths["C"], rtol=1e-10)
