"""State spaces that several tests share, with their exact answers."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother
from textbook import grid_smoother

import jaxdsge as jd

# Five states on two shocks: a lag, a multiple of another state, and a constant with no variance.
MOVES = np.array(
    [
        [0.6, 0.2, 0, 0, 0.1],
        [1, 0, 0, 0, 0],
        [0.3, 0, 0.5, 0, 0],
        [1.2, 0.4, 0, 0, 0.2],
        [0, 0, 0, 0, 1],
    ]
)
IMPACT = np.array([[1, 0], [0, 0], [0.2, 1], [2, 0], [0, 0]])
DESIGN = np.array([[1, 0.5, 0, 0.1, 1], [0, -0.4, 1, 0, 0]])
SHOCKS = np.array([[0.5, 0.1], [0.1, 0.3]])
NOISE = np.array([[0.8, 0.2], [0.2, 0.6]])
START = np.array([0.1, 0.2, 0, 0.2, 1.5]), np.diag([0.4, 0.3, 0.2, 0, 0])


def linear_space(noise=NOISE):
    return jd.StateSpace(
        lambda s, e: MOVES @ s + IMPACT @ e,
        lambda s: DESIGN @ s,
        shock_covariance=SHOCKS,
        noise_covariance=noise,
        initial=START,
    )


def linear_data(periods):
    values = np.random.default_rng(0).normal([2.5, 0.3], 1.1, (periods, 2))
    values[1, 0] = values[3] = np.nan
    dates = pd.period_range("1990Q1", periods=periods, freq="Q")
    return pd.DataFrame(values, dates, ["a", "b"])


def statsmodels_smoother(data, noise=NOISE):
    """An empty first row stands for the period before the data."""
    peer = KalmanSmoother(2, 5, 2, tolerance=0)
    peer.bind(np.ascontiguousarray(np.vstack([[np.nan, np.nan], data])))
    peer["design"], peer["obs_cov"], peer["transition"] = DESIGN, noise, MOVES
    peer["selection"], peer["state_cov"] = IMPACT, SHOCKS
    peer.initialize_known(*START)
    return peer.smooth()


def volatility_space(params):
    return jd.StateSpace(
        lambda h, e: params["rho"] * h + e,
        lambda h, u: jnp.exp(h / 2) * u,
        shock_covariance=0.5**2,
        noise_covariance=1.0,
        additive_noise=False,
        initial=(0.0, 1.0),
        states=["h"],
    )


def volatility_answers(periods=30, rho=0.9):
    generator, h, data = np.random.default_rng(1), 0.0, []
    for _ in range(periods):
        h = 0.9 * h + 0.5 * generator.normal()
        data.append(np.exp(h / 2) * generator.normal())
    data, grid = np.array(data), np.linspace(-8, 8, 801)
    data[4] = np.nan
    densities = np.nan_to_num(stats.norm.pdf(data[:, None], 0, np.exp(grid / 2)), nan=1.0)
    moves = stats.norm.pdf(grid, rho * grid[:, None], 0.5)
    return data, grid, *grid_smoother(grid, stats.norm.pdf(grid), moves, densities)
