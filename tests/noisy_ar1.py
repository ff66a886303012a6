"""An AR(1) seen with noise, and textbook GMM, for the tests of the methods of moments."""

import numpy as np
from scipy import optimize, signal

import jaxdsge as jd

TEXT = """
$ModelSpec
X_f = rho * X + Ex;
Y = mu + X + My;
$Parameters
mu = 1; rho = 0.6;
$ShockDist
Ex: NORMAL, MEAN=0, SIGMA=0.5;
My: NORMAL, MEAN=0, SIGMA=0.3;
$SteadyStatesAnalytic
X := 0;
$Priors
mu: NORMAL, MEAN=1.2, SIGMA=0.1;
"""
MODEL, LINEAR, PERIODS = jd.parse(TEXT), jd.Perturbation(), 1_000
NAMES = ["mu", "rho", "stderr Ex", "stderr My"]
TRUTH = np.array([1.0, 0.6, 0.5, 0.3])
MOMENTS = ["mean(Y)", "var(Y)", *(f"cov(Y, Y(-{lag}))" for lag in (1, 2, 3, 4))]


def sample(seed, periods=PERIODS):
    shocks, errors = np.random.default_rng(seed).normal(size=(2, periods + 50))
    return {"Y": (1 + signal.lfilter([0.5], [1, -0.6], shocks) + 0.3 * errors)[50:]}


DATA = sample(0)


def by_hand(theta):
    mu, rho, shock, error = theta
    return np.array(
        [mu, *(shock**2 / (1 - rho**2) * rho ** np.arange(5) + error**2 * np.eye(5)[0])]
    )


def textbook_gmm(predict, target, covariance, weights, start):
    """The estimate, its covariance, and the weighted gaps' square (Hansen, 1982)."""
    root = np.linalg.cholesky(weights).T
    tight = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-14)
    found = optimize.least_squares(lambda x: root @ (target - predict(x)), start, "cs", **tight)
    loadings = np.linalg.pinv(found.jac) @ root
    return found.x, loadings @ covariance @ loadings.T, 2 * found.cost


def estimates(fit):
    return np.array(list(fit.params.values()))


def errors(fit):
    return np.array(list(fit.stderr.values()))
