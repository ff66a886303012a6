"""The bundled model against the paper's own economy: in levels, with its trends, in plain NumPy."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import jaxdsge as jd
from jaxdsge.examples.andreasen import draw_economies, utility_growth

# Away from the benchmark, where habits and the curvature of utility drop out.
CURVED = {"b": 0.2, "phi3": 1.7, "phi4": 0.6, "rho_z": 0.4}
PERIODS, CHECKED = 1200, 12


@pytest.fixture(scope="module")
def model():
    return jd.example("andreasen")


def in_levels(path, p):
    """Arrays over time. The trends are 1 in the period before the first."""
    x = {name: np.exp(np.asarray(path[name])) for name in path}
    upsilon = p.mu_upsilon ** np.arange(1, len(x["C"]) + 1)
    z = np.cumprod(p.mu_z * x["Muz"])
    star = upsilon ** (p.theta / (1 - p.theta)) * z
    return SimpleNamespace(
        **{name.lower(): x[name] * star for name in ("C", "Y", "W")},
        **{name.lower(): x[name] for name in ("H", "Pi", "R", "A", "S", "Psi", "Reset")},
        i=x["I"] * upsilon * star,
        k=x["K"] * np.r_[1, (upsilon * star)[:-1]],
        m=x["C"] * star / x["V"],
        rent=x["Rent"] / upsilon,
        price_of_i=1 / (x["Invest"] * upsilon),
        target=np.asarray(path["Target"]),
        z=z,
        star=star,
        mu_y=p.mu_z * p.mu_upsilon ** (p.theta / (1 - p.theta)),
    )


def spent_on_goods(c, m, p):
    return c * (1 + p.phi1 * c / m + p.phi2 * m / c - 2 * np.sqrt(p.phi1 * p.phi2))


def next_capital(k, i, i_before, x, p):
    return (1 - p.delta) * k + i * (1 - p.kappa / 2 * (i / i_before - x.mu_y * p.mu_upsilon) ** 2)


def slope(function):
    """At zero, by a complex step, which has no cancellation."""
    return function(1e-30j).imag / 1e-30


def residuals(x, p, fixed_cost, r_ss):
    """Under perfect foresight, each as a share, for the second period to the CHECKED-th."""
    time = np.arange(len(x.c))

    def utility(c, h):
        surplus = (c[1:] - p.b * c[:-1]) ** (1 - p.phi4) * (1 - h[1:]) ** p.phi4
        flow = np.log(surplus) if p.phi3 == 1 else (surplus ** (1 - p.phi3) - 1) / (1 - p.phi3)
        return p.beta ** time[1:] @ flow

    def worth_of_income(t):
        """The utility of a unit of the budget that is spent on consumption."""
        gain = slope(lambda d: utility(x.c + d * (time == t), x.h))
        return gain / slope(lambda d: spent_on_goods(x.c[t] + d, x.m[t], p))

    worth = np.array([worth_of_income(t) for t in time])
    wage_cost = x.w * (1 + p.nu * (1 - 1 / x.r))
    unit_cost = (x.rent / p.theta) ** p.theta * (wage_cost / x.z / (1 - p.theta)) ** (1 - p.theta)
    unit_cost, prices = unit_cost / x.a, np.cumprod(x.pi)

    def gain_from_investing(t, d):
        """More in period t, and as much less in the next as puts capital back on its path."""

        def cost(now, later):
            i, k = x.i[t - 1 : t + 4].astype(complex), [x.k[t]]
            i[1:3] += [now, later]
            for j in range(4):
                k.append(next_capital(k[-1], i[j + 1], i[j], x, p))
            spent = x.price_of_i[t : t + 4] * i[1:] - x.rent[t : t + 4] * k[:4]
            return worth[t : t + 4] @ spent, k[4]

        return -cost(d, -d * cost(d, 0)[1].imag / cost(0, d)[1].imag)[0]

    def profit(t, d):
        relative = (1 + d) * x.reset[t] * prices[t] / prices[t:]
        flow = (relative - unit_cost[t:]) * relative**-p.eta * x.y[t:]
        return (p.alpha ** (time[t:] - t) * worth[t:]) @ flow

    def at(t):
        hours = slope(lambda d: utility(x.c, x.h + d * (time == t)))
        money = slope(lambda d: spent_on_goods(x.c[t], x.m[t] + d, p))
        nominal = worth[t + 1] / worth[t] / x.pi[t + 1]
        gross = x.a[t] * x.k[t] ** p.theta * (x.z[t] * x.h[t]) ** (1 - p.theta)
        rule = p.alpha_r * np.log(x.r[t - 1] / r_ss)
        rule += p.alpha_pi * np.log(x.pi[t + 1] / x.target[t + 1])
        rule += p.alpha_y * np.log(x.y[t + 1] / x.y[t] / x.mu_y)
        # Every price ever set, weighted by its survival. The oldest date from the steady state.
        ages = np.arange(600)
        inflation, reset = (
            np.r_[own[t::-1], np.full(600, own[0])][:600] for own in (x.pi, x.reset)
        )
        relative, shares = reset * inflation / np.cumprod(inflation), (1 - p.alpha) * p.alpha**ages
        demand = shares @ relative**-p.eta * x.y[t]
        return [
            1 + hours / (worth[t] * x.w[t]),
            1 + money - nominal,
            1 - x.r[t] * nominal,
            slope(lambda d: gain_from_investing(t, d)) / (worth[t] * x.price_of_i[t]),
            slope(lambda d: profit(t, d)) / (worth[t] * x.y[t]),
            1 - x.rent[t] * x.k[t] / p.theta / (wage_cost[t] * x.h[t] / (1 - p.theta)),
            1 - shares @ relative ** (1 - p.eta),
            1 - (gross - fixed_cost * x.psi[t] * x.star[t]) / demand,
            1 - (spent_on_goods(x.c[t], x.m[t], p) + x.price_of_i[t] * x.i[t]) / x.y[t],
            1 - next_capital(x.k[t], x.i[t], x.i[t - 1], x, p) / x.k[t + 1],
            np.log(x.r[t] / r_ss) - rule,
            x.target[t + 1] - p.omega * x.target[t] - (1 - p.omega) * x.pi[t],
        ]

    return np.array([at(t) for t in range(1, CHECKED)])


def balanced_path(model, params):
    """Without risk, so that after the last shock all is foreseen."""
    params = params | {f"stderr {shock}": 0.0 for shock in model.shocks}
    solution = jd.solve(model, jd.Perturbation(2), params)
    p = SimpleNamespace(**(model.params | params))
    x = in_levels(solution.simulate(shocks=np.zeros((PERIODS, 5))), p)
    gross = x.k[0] ** p.theta * (x.z[0] * x.h[0]) ** (1 - p.theta)
    return solution, p, x, (gross - x.s[0] * x.y[0]) / x.star[0]


@pytest.mark.parametrize("params", [{}, CURVED], ids=["benchmark", "curved"])
def test_balanced_growth_is_an_equilibrium_without_dividends(model, params):
    _, p, x, fixed_cost = balanced_path(model, params)
    assert np.abs(residuals(x, p, fixed_cost, x.r[0])).max() < 1e-10
    dividends = x.y - x.rent * x.k - x.w * x.h * (1 + p.nu * (1 - 1 / x.r))
    assert np.abs(dividends / x.y).max() < 1e-12
    assert fixed_cost > 0


@pytest.mark.parametrize("params", [{}, CURVED], ids=["benchmark", "curved"])
def test_second_order_paths_leave_third_order_residuals(model, params):
    solution, p, rest, fixed_cost = balanced_path(model, params)

    def errors(size):
        shocks = np.zeros((PERIODS, 5))
        shocks[1] = size * np.array([0.5, 2, -4, 4, 1])
        x = in_levels(solution.simulate(shocks=shocks), p)
        return np.abs(residuals(x, p, fixed_cost, rest.r[0])).max(axis=0)

    large, small = errors(2e-4), errors(1e-4)
    assert small.max() < 1e-6
    assert large.max() > 1e-9
    assert (small < large / 7.5 + 1e-12).all()


def test_observables_are_the_rates_of_the_economy_in_levels(model):
    solution, p, _, _ = balanced_path(model, CURVED)
    shocks = 1e-5 * np.random.default_rng(0).normal(size=(PERIODS, 5))
    path = solution.simulate(shocks=shocks)
    x = in_levels(path, p)
    rates = [4 * np.log(x.r[1:]), np.log(x.pi[1:]), *np.diff(np.log([x.c, x.i, x.y]))]
    np.testing.assert_allclose([path[name][1:] for name in model.observables], rates, atol=1e-11)
    for state, shock, rho in [("A", 1, 0.7), ("Invest", 2, 0.8), ("Psi", 3, 0.9), ("Muz", 4, 0.4)]:
        own = path[state]
        np.testing.assert_allclose(own[1:] - rho * own[:-1], shocks[1:, shock], atol=1e-15)


def test_figures_that_the_paper_states(model):
    assert len(model.states) == 11
    assert model.estimated == ("phi4", "alpha", "alpha_pi", "rho_a", "stderr Ez")
    for beta, rate in [(0.9992, 5.4), (0.9999, 5.1), (1.03**-0.25, 8.2)]:
        interest = jd.solve(model, jd.Perturbation(2), {"beta": beta}).steady_state["Interest"]
        assert 100 * np.expm1(interest) == pytest.approx(rate, abs=0.1)


def test_economies_fill_the_intervals_and_obey_the_condition(model):
    economies = draw_economies(2000, key=1)
    assert economies[:3] == draw_economies(3, key=1) != draw_economies(3, key=2)
    assert all(set(own) == set(model.params) and utility_growth(own) < 1 for own in economies)
    for name, benchmark in (model.params | {"b": 0.1, "pi_ss": 1.0075}).items():
        values = [own[name] for own in economies]
        assert abs(np.mean(values) - benchmark) < 0.15 * np.std(values), name
    assert jd.solve(model, jd.Perturbation(2), economies[0]).status == jd.Status.OK


@pytest.mark.parametrize(
    ("law", "peer"),
    [(jd.Normal(), stats.norm(0, 0.6)), (jd.Laplace(), stats.laplace(0, 0.18**0.5))],
)
def test_condition_85(model, law, peer):
    params = model.params | {"phi3": 3.0, "stderr Ez": 0.6}  # so that the power is -1
    risk = peer.expect(lambda shock: np.exp(-shock / 0.8), lb=-40, ub=40, points=[0])
    expected = risk * 0.9992 / 1.0021 / 1.0042 ** (0.36 / 0.64)
    assert utility_growth(params, law) == pytest.approx(expected, rel=1e-8)
    assert utility_growth(params | {"stderr Ez": 2.0}, jd.Laplace()) == np.inf


def test_bad_requests():
    with pytest.raises(jd.Error, match="count must be"):
        draw_economies(0)
    with pytest.raises(jd.Error, match="not StudentT"):
        draw_economies(distribution=jd.StudentT(5))
    with pytest.raises(jd.Error, match="params has no 'phi4'"):
        utility_growth({"beta": 0.99})
