"""The inversion filter's integral over the start, against closed forms and quadrature."""

import jax.numpy as jnp
import numpy as np
import pytest
from particle_kinds import assert_unbiased, repeated
from scipy import linalg, special, stats

import jaxdsge as jd

GRID = np.linspace(-12, 12, 24_001)


def integral(logs):
    return special.logsumexp(np.nan_to_num(logs, nan=-np.inf), b=GRID[1] - GRID[0])


def moving_average(measurement):
    """y_t = measurement(e_t, e_(t-1))."""
    return jd.StateSpace(
        lambda state, shock: jnp.array([shock[0], state[0]]),
        lambda state: measurement(*state),
        shock_covariance=1.0,
        initial=([0.0, 0.0], [1.0, 0.0]),
    )


def test_a_linear_moving_average_is_exact_whether_or_not_it_is_invertible():
    y = 2 * np.random.default_rng(0).normal(size=200)
    likelihood = jd.Likelihood(
        lambda params: moving_average(lambda now, last: now + params["theta"] * last),
        y,
        filter=jd.Inversion(3),
        params={"theta": 0.5},
        presample=5,
    )
    assert likelihood.filter.is_random
    for theta in (0.0, 0.5, 1.0, 1.01, 1.03, 2.0, -50.0):  # The last explodes to 1e340.
        covariance = linalg.toeplitz(np.r_[1 + theta**2, theta, np.zeros(198)])
        whole, first = (
            stats.multivariate_normal(cov=covariance[:n, :n]).logpdf(y[:n]) for n in (200, 5)
        )
        assert likelihood({"theta": theta}) == pytest.approx(whole - first, abs=1e-7)
    assert likelihood({"theta": np.nan}) == -np.inf


def curved(params):
    return moving_average(
        lambda now, last: now + (params["theta"] + params["cross"] * now + 0.04 * last) * last
    )


@pytest.mark.thorough
@pytest.mark.parametrize(("theta", "cross"), [(0.5, 0.2), (2.0, 0.1)])
def test_a_curved_moving_average_is_unbiased(theta, cross):
    shocks = np.random.default_rng(1).normal(size=61)
    y = shocks[1:] + (theta + cross * shocks[1:] + 0.04 * shocks[:-1]) * shocks[:-1]
    # Given the first shock or the last, whichever way is stable, the data reveal the others.
    shock, logs = GRID, stats.norm.logpdf(GRID)
    with np.errstate(all="ignore"):
        for value in y if theta < 1 else y[::-1]:
            if theta < 1:
                slope = 1 + cross * shock
                shock = (value - (theta + 0.04 * shock) * shock) / slope
            else:
                slope = np.sqrt((theta + cross * shock) ** 2 + 0.16 * (value - shock))
                shock = (slope - theta - cross * shock) / 0.08
            logs = logs + stats.norm.logpdf(shock) - np.log(np.abs(slope))
    options = {"filter": jd.Inversion(5), "params": {"theta": 1.0, "cross": 0.1}}
    values = repeated(jd.Likelihood(curved, y, **options), {"theta": theta, "cross": cross}, 500)
    assert_unbiased(values, integral(logs), 0.01)


def arch(params):
    return jd.StateSpace(
        lambda x, e: params["rho"] * x + jnp.sqrt(1 + x**2 / 4) * e,
        jnp.sinh,
        shock_covariance=1.0,
        shock_distributions=jd.StudentT(5),
        initial=(0.0, 4.0),
        states=["x"],
    )


@pytest.mark.thorough
def test_thick_tails_and_a_volatility_that_depends_on_the_start():
    x = np.array([8.0, -1.2, 2.5, 6.0, -0.4])

    def log_density(now, last):
        scale = np.sqrt((1 + last**2 / 4) * 3 / 5)
        return stats.t.logpdf(now, 5, 0.6 * last, scale) - np.log(np.cosh(now))

    exact = integral(stats.norm.logpdf(GRID, 0, 2) + log_density(x[0], GRID))
    exact += log_density(x[1:], x[:-1]).sum()
    likelihood = jd.Likelihood(arch, np.sinh(x), filter=jd.Inversion(8), params={"rho": 0.6})
    assert_unbiased(repeated(likelihood, {"rho": 0.6}, 4_000), exact, 0.01)
