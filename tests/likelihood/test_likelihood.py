import logging
import re

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from models import ASSET, BROCK_MIRMAN, GROWTH, LARGE_ERRORS, edited, without_section
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter
from textbook import quadrature_filter

import jaxdsge as jd

LINEAR = jd.Perturbation(order=1)


def with_holes(data):
    data = data.copy()
    data.iloc[0, 0] = data.iloc[3, :] = data.iloc[7, 1:] = np.nan
    return data


def statsmodels_filter(model, data, params=None, start=None):
    """The Kalman filter of statsmodels on our linear solution. `start` is for the period before."""
    values = model.params | (params or {})
    table, states = jd.solve(model, LINEAR, params).to_frame(), list(model.states)
    following, measured = (
        table.loc[[f"next {s}" for s in states]],
        table.loc[list(model.observables)],
    )
    transition = following[states].to_numpy()
    impact = following[list(model.shocks)].to_numpy() * [
        values[f"stderr {e}"] for e in model.shocks
    ]
    noise = [value**2 for name, value in values.items() if name.startswith("stderr M")]
    peer = KalmanFilter(len(measured), len(states), tolerance=0)
    peer.bind(np.ascontiguousarray(data[list(model.observables)]))
    peer["design"], peer["obs_intercept"] = measured[states], measured["steady state"].to_numpy()
    peer["transition"], peer["selection"] = transition, np.eye(len(states))
    peer["state_cov"], peer["obs_cov"] = impact @ impact.T, np.diag(noise)
    if start is None:
        start = (
            np.zeros(len(states)),
            scipy.linalg.solve_discrete_lyapunov(transition, impact @ impact.T),
        )
    peer.initialize_known(
        transition @ start[0], transition @ start[1] @ transition.T + impact @ impact.T
    )
    return peer.filter()


@pytest.mark.parametrize("filter", [jd.Kalman(), jd.SmolyakKalman(2)])
def test_reference_linear_likelihoods(growth, growth_us, large, us, filter):
    known = jd.Likelihood(growth, large, LINEAR, filter, "steady_state")
    assert known(LARGE_ERRORS) == pytest.approx(-517.4527538, abs=1e-6)
    stationary = jd.Likelihood(growth, large, LINEAR, filter, params=LARGE_ERRORS)
    assert stationary() == pytest.approx(343.3005044, abs=1e-6)
    assert jd.Likelihood(growth_us, us, LINEAR, filter)() == pytest.approx(-1378.6278015, abs=1e-6)


def test_reference_nonlinear_likelihoods(growth, small, large):
    options = {"solver": jd.Smolyak(3), "filter": jd.SmolyakKalman(3), "init": "steady_state"}
    assert jd.Likelihood(growth, small, **options)() == pytest.approx(1068.3, abs=0.05)
    assert jd.Likelihood(growth, large, **options)(LARGE_ERRORS) == pytest.approx(810.5, abs=0.05)


@pytest.mark.thorough
def test_level_5_is_near_the_exact_likelihood(growth, large):
    """811.12 is from `test_the_exact_likelihoods_of_the_growth_model`."""
    likelihood = jd.Likelihood(growth, large, jd.Smolyak(5), init="steady_state")
    assert likelihood(LARGE_ERRORS) == pytest.approx(811.12, abs=1)


def test_missing_values_and_filtered_states_match_statsmodels(growth_us, us):
    data = with_holes(us)
    likelihood, peer = jd.Likelihood(growth_us, data, LINEAR), statsmodels_filter(growth_us, data)
    assert likelihood() == pytest.approx(peer.llf, abs=1e-7)
    filtered = likelihood.filtered().to_frame()
    assert_allclose(filtered["A"], peer.filtered_state[1], atol=1e-10)
    assert str(filtered.index[0]) == "1959Q1"


def test_a_given_start_matches_statsmodels(growth_us, us):
    capital = jd.solve(growth_us, LINEAR).steady_state["K"]
    covariance = np.array([[0.3, 0.001], [0.001, 0.0004]])
    peer = statsmodels_filter(growth_us, us, start=(np.array([12 - capital, -0.03]), covariance))
    for mean in ([12, -0.03], {"A": -0.03, "K": 12}):
        likelihood = jd.Likelihood(growth_us, us, LINEAR, init=(mean, covariance))
        assert likelihood() == pytest.approx(peer.llf, abs=1e-7)


def test_a_prior_on_a_state_is_a_prior_on_its_initial_value(growth, large):
    model = jd.parse(GROWTH + "$Priors A: NORMAL, MEAN=0.01, SIGMA=0.1;")
    assert model.params["initial A"] == 0.01
    value = jd.Likelihood(model, large, LINEAR, init="steady_state")(
        LARGE_ERRORS | {"initial A": 0.2}
    )
    peer = statsmodels_filter(growth, large, LARGE_ERRORS, (np.array([0, 0.2]), np.zeros((2, 2))))
    assert value == pytest.approx(peer.llf, abs=1e-6)


@pytest.mark.parametrize("filter", [jd.Kalman(), jd.SmolyakKalman(2), jd.SmolyakKalman(3)])
def test_many_states_with_a_singular_covariance_and_an_exact_observable(filter):
    lags = " ".join(f"S{i}_f = S{i - 1};" for i in range(1, 8))
    model = jd.parse(f"""$ModelSpec
        S0_f = 0.6 * S0 + 0.2 * S7 + Ea; {lags} Twin_f = 2 * S0; Still_f = 0.5 * Still + 1;
        First = S0 + Twin + Ma; Second = S3 + Still + Mb;
        $ShockDist Ea: NORMAL, MEAN=0, SIGMA=1; Ma: NORMAL, MEAN=0, SIGMA=0;
        Mb: NORMAL, MEAN=0, SIGMA=0.3;""")
    data = with_holes(jd.solve(model, LINEAR).simulate(40).to_frame()[["First", "Second"]])
    expected = statsmodels_filter(model, data).llf
    assert jd.Likelihood(model, data, LINEAR, filter)() == pytest.approx(expected, abs=1e-7)


def test_smolyak_kalman_matches_a_plain_loop(growth, large):
    solution, data = jd.solve(growth), with_holes(large[:25])

    def at(states):
        return solution.policy({"K": states[:, 0], "A": states[:, 1]}).to_frame()

    def transition(states, shocks):
        return np.column_stack(
            [at(states)["I"] + 0.98 * states[:, 0], 0.95 * states[:, 1] + shocks[:, 0]]
        )

    start = np.array([24.0, 0.0]), np.diag([0.1, 1e-4])
    expected = quadrature_filter(
        transition, lambda states: at(states)[["Y", "I", "L"]].to_numpy(), [0.035],
        np.diag(list(LARGE_ERRORS.values())) ** 2, *start, data.to_numpy(), points=3,
    )  # fmt: skip
    assert jd.Likelihood(growth, data, init=start)(LARGE_ERRORS) == pytest.approx(
        expected, abs=1e-8
    )


def test_shocks_that_do_not_add_and_an_observed_expectation():
    model = jd.parse("""$ModelSpec
        S_f = 0.5 * S + 0.1 * S^2 + (1 + 0.3 * S) * Ea; Z = S_f^2; Y = S + Z + 2 * My;
        $ShockDist Ea: NORMAL, MEAN=0, SIGMA=0.3; My: NORMAL, MEAN=0, SIGMA=0.1;
        $SteadyStatesAnalytic S := 0;""")
    data = pd.DataFrame({"Y": [0.3, -0.1, 0.5, 0.2, 0.0]})
    expected = quadrature_filter(
        lambda s, e: 0.5 * s + 0.1 * s**2 + (1 + 0.3 * s) * e,
        lambda s: s + (0.5 * s + 0.1 * s**2) ** 2 + (0.3 + 0.09 * s) ** 2,
        [0.3], np.array([[0.04]]), np.zeros(1), np.zeros((1, 1)), data.to_numpy(), points=9,
    )  # fmt: skip
    likelihood = jd.Likelihood(model, data, filter=jd.SmolyakKalman(5), init="steady_state")
    assert likelihood() == pytest.approx(expected, abs=1e-10)


@pytest.mark.thorough
def test_the_stationary_start_has_the_nonlinear_solutions_moments():
    # In the closed form, log K is normal: its mean in levels lies above the steady state.
    text = BROCK_MIRMAN.replace("0.02", "0.05") + "$ModelSpec Capital = K;"
    data = pd.DataFrame({"Capital": [np.nan, 0.17]})
    filtered = jd.Likelihood(jd.parse(text), data, jd.Smolyak(4)).filtered()
    variance = 0.05**2 / (1 - 0.8**2) * (1 + 0.24) / ((1 - 0.09) * (1 - 0.24))
    steady = (0.3 * 0.95) ** (1 / 0.7)
    assert filtered["K"][0] - steady == pytest.approx(steady * np.expm1(variance / 2), rel=0.02)


def test_one_failing_vector_spoils_no_other(growth, large):
    likelihood = jd.Likelihood(growth, large, init="steady_state", params=LARGE_ERRORS)
    params = {
        "tau": np.array([50, 50, np.nan, 50, 50, 40.0]),
        "rho": np.array([0.95, 1.2, 0.95, 0.95, 0.95, 0.95]),
        "stderr Ea": np.array([0.035, 0.035, 0.035, -0.035, 0.035, 0.035]),
        "beta": np.array([0.99, 0.99, 0.99, 0.99, 1.5, 0.99]),
    }
    expected = [likelihood(), *[-np.inf] * 4, likelihood({"tau": 40.0})]
    assert_allclose(likelihood.batch(params), expected, rtol=1e-10)
    assert_allclose(jax.jit(jax.vmap(likelihood))(params), expected, rtol=1e-10)
    names = ["OK", "NO_STABLE_SOLUTION", *["INVALID_PARAMETERS"] * 2, "NO_STEADY_STATE", "OK"]
    assert [jd.Status(code).name for code in likelihood.status(params)] == names
    assert likelihood.status({"rho": 1.2}) is jd.Status.NO_STABLE_SOLUTION
    with pytest.raises(jd.SolveError, match="no stable solution"):
        likelihood.filtered({"rho": 1.2})


@pytest.mark.thorough
def test_prior_draws_never_give_nan(growth, large):
    generator = np.random.default_rng(0)
    draws = {name: prior.sample(generator, 1001) for name, prior in growth.priors.items()}
    likelihood = jd.Likelihood(growth, large, init="steady_state")
    values, status = likelihood.batch(draws), likelihood.status(draws)
    assert np.isfinite(values[status == jd.Status.OK]).all()
    assert (values[status != jd.Status.OK] == -np.inf).all()
    assert 0.4 < np.isfinite(values).mean() < 0.9


def test_batches_broadcast():
    likelihood = jd.Likelihood(jd.parse(ASSET), {"Price": [1.0, 0.5]}, LINEAR)
    values = likelihood.batch({"a": np.array([[0.1], [0.5]]), "rho": [0.0, 0.3, 0.6]})
    assert values.shape == (2, 3)
    assert values[1, 2] == pytest.approx(likelihood({"a": 0.5, "rho": 0.6}))
    assert likelihood.batch({"a": []}).shape == (0,)
    with pytest.raises(jd.ModelError, match="shapes do not match"):
        likelihood.batch({"a": [0.1, 0.2], "rho": [0.0, 0.3, 0.6]})


def test_other_failures_have_their_codes():
    likelihood = jd.Likelihood(jd.parse(ASSET), {"Price": [1.0, 0.5]}, LINEAR)
    assert likelihood.status({"a": 1.2}) is jd.Status.MANY_SOLUTIONS
    assert likelihood.status({"rho": 1.0}) is jd.Status.NOT_STATIONARY
    assert likelihood.status({"stderr Ed": 0, "stderr Mp": 0}) is jd.Status.SINGULAR_COVARIANCE


def test_clipping_an_indefinite_covariance_is_never_silent():
    # In five dimensions the level-2 rule gives the sum of squares a negative variance.
    states = " ".join(f"S{i}_f = Ea{i};" for i in range(4))
    squares = " + ".join(f"S{i}^2" for i in range(4))
    model = jd.parse(f"$ModelSpec {states} Q_f = {squares}; Y = Q + My;")
    params = {f"stderr Ea{i}": 0.1 for i in range(4)} | {"stderr My": 1.0}
    likelihood = jd.Likelihood(
        model,
        {"Y": [0.0] * 3},
        jd.Smolyak(2, bounds={"Q": (-1, 1)}),
        jd.SmolyakKalman(2),
        "steady_state",
        params=params,
    )
    with pytest.warns(jd.ResultWarning, match="indefinite"):
        assert np.isfinite(likelihood())
    assert likelihood.status() is jd.Status.COVARIANCE_CLIPPED


def test_new_values_and_data_compile_nothing(growth, small, large, caplog):
    jd.Likelihood(growth, small, jd.Smolyak(3), init="steady_state")()
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        model = jd.parse(edited(GROWTH, "tau = 50.0", "tau = 45.0"))
        assert np.isfinite(
            jd.Likelihood(model, large, jd.Smolyak(3), init="steady_state")({"tau": 40})
        )
    assert "Compiling" not in caplog.text


def test_filtered_states_outside_the_bounds_draw_a_warning(growth, large):
    likelihood = jd.Likelihood(
        growth, large, jd.Smolyak(bounds={"A": (-0.1, 0.1)}), init="steady_state"
    )
    with pytest.warns(jd.BoundsWarning, match="filtered states left.*A runs"):
        likelihood(LARGE_ERRORS)


def test_bad_input(growth, large):
    exact = edited(edited(GROWTH, "SIGMA=1.58E-4", "SIGMA=0"), "I + Mi", "I")
    exact = without_section(re.sub(r"Mi: .*", "", exact), "Priors")
    for call, error, message in [
        (lambda: jd.Likelihood(growth, large.drop(columns="Iobs")), jd.DataError, "column 'Iobs'"),
        (lambda: jd.Likelihood(jd.parse(exact), large), jd.ModelError, "more observables.*line 19"),
        (
            lambda: jd.Likelihood(growth, large, jd.Smolyak(), jd.Kalman()),
            jd.Error,
            "linear solution",
        ),
        (lambda: jd.Likelihood(growth, large, init="vague"), jd.Error, "init must be"),
        (lambda: jd.Likelihood(growth, large, init=([0], [[1]])), jd.Error, "2 x 2"),
        (
            lambda: jd.Likelihood(growth, large, init=([23, 0], -np.eye(2))),
            jd.Error,
            "semidefinite",
        ),
        (lambda: jd.Likelihood(growth, large)({"tau": [1, 2]}), jd.ModelError, "likelihood.batch"),
        (
            lambda: jd.Likelihood(jd.parse(BROCK_MIRMAN), large),
            jd.ModelError,
            "nothing is observed",
        ),
        (lambda: jd.SmolyakKalman(1), jd.Error, "at least 2"),
    ]:
        with pytest.raises(error, match=message):
            call()


def test_an_observable_that_the_past_determines_is_singular_whatever_the_rounding():
    model = jd.parse("""$ModelSpec A_f = 0.9 * A + Ea; B_f = A; C_f = Ec; Y = 1.3 * A; X = B;
        $ShockDist Ea: NORMAL, MEAN=0, SIGMA=1; Ec: NORMAL, MEAN=0, SIGMA=1;""")
    path = np.array([0.1, 0.5, -0.2, 0.3])
    likelihood = jd.Likelihood(model, {"Y": 1.3 * path[1:], "X": path[:-1]}, LINEAR)
    status = likelihood.status({"stderr Ea": np.linspace(0.3, 1, 15)})
    assert (status == jd.Status.SINGULAR_COVARIANCE).all()


def test_what_has_no_effect_draws_a_warning(growth, large):
    model = jd.parse(edited(ASSET, "rho = 0.5;", "life = 1; rho = 0.5^(1/life);"))
    with pytest.warns(jd.ResultWarning, match="'life' has no effect"):
        jd.Likelihood(model, {"Price": [1.0]}, LINEAR)({"life": 4.0})
    with pytest.warns(jd.ResultWarning, match="column 'R' is not used"):
        jd.Likelihood(growth, large.assign(R=0.0))
