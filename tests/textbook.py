"""Plain NumPy versions of the methods, which share no code with the package."""

import itertools

import numpy as np
import scipy.linalg
from scipy import stats


def gauss_hermite(dimension, points):
    nodes, weights = np.polynomial.hermite_e.hermegauss(points)
    grid = np.array(list(itertools.product(nodes, repeat=dimension)))
    products = np.prod(list(itertools.product(weights, repeat=dimension)), axis=1)
    return grid, products / products.sum()


def quadrature_filter(transition, measurement, shock_sd, noise, mean, covariance, data, points):
    """The Gaussian filter on a full Gauss-Hermite grid. Functions take a row for each node."""

    def moments(values, weights):
        centre = weights @ values
        return centre, (values - centre).T * weights @ (values - centre)

    def root(matrix):
        return np.linalg.cholesky(matrix + 1e-24 * np.eye(len(matrix)))

    count, total = len(mean), 0.0
    for row in data:
        nodes, weights = gauss_hermite(count + len(shock_sd), points)
        states = mean + nodes[:, :count] @ root(covariance).T
        mean, covariance = moments(transition(states, nodes[:, count:] * shock_sd), weights)
        seen = ~np.isnan(row)
        if not seen.any():
            continue
        nodes, weights = gauss_hermite(count, points)
        states = mean + nodes @ root(covariance).T
        centre, joint = moments(np.hstack([states, measurement(states)[:, seen]]), weights)
        innovation = joint[count:, count:] + noise[np.ix_(seen, seen)]
        total += stats.multivariate_normal(centre[count:], innovation).logpdf(row[seen])
        gain = joint[:count, count:] @ np.linalg.inv(innovation)
        mean = mean + gain @ (row[seen] - centre[count:])
        covariance = covariance - gain @ innovation @ gain.T
    return total


def central_differences(function, params, relative_step=1e-5):
    def slope(name):
        step = relative_step * abs(params[name])
        up, down = (function({**params, name: params[name] + s}) for s in (step, -step))
        return (float(up) - float(down)) / (2 * step)

    return {name: slope(name) for name in params}


def sigma_point_moments(function, mean, covariance, kind):
    """The mean and covariance of a function, and its covariance with the argument."""
    count, root = len(mean), np.linalg.cholesky(covariance)
    centre = function(mean)
    step = {"extended": 1e-5, "central": np.sqrt(3), "unscented": np.sqrt(count)}[kind]
    up = np.array([function(mean + step * column) for column in root.T])
    down = np.array([function(mean - step * column) for column in root.T])
    first, second = (up - down).T / (2 * step), (up + down - 2 * centre).T / (2 * step**2)
    if kind == "extended":
        return centre, first @ first.T, root @ first.T
    average = centre + second.sum(axis=1)
    if kind == "central":
        return average, first @ first.T + 2 * second @ second.T, root @ first.T
    gaps = np.vstack([up, down]) - average
    spread = gaps.T @ gaps / (2 * count) + 2 * np.outer(centre - average, centre - average)
    return average, spread, root @ first.T


def sigma_point_smoother(transition, measurement, shocks, noise, mean, covariance, data, kind):
    """The log-likelihood, and the smoothed means and covariances. No noise need be additive."""
    count, total, steps = len(mean), 0.0, []

    def through(function, noise):
        moments = sigma_point_moments(
            lambda both: np.asarray(function(both[:count], both[count:])),
            np.r_[mean, np.zeros(len(noise))],
            scipy.linalg.block_diag(covariance, noise),
            kind,
        )
        return moments[0], moments[1], moments[2][:count]

    for row in data:
        last = mean, covariance
        mean, covariance, cross = through(transition, shocks)
        steps.append((*last, mean, covariance, cross))
        seen = ~np.isnan(row)
        if seen.any():
            expected, spread, cross = through(measurement, noise)
            expected, spread = expected[seen], spread[np.ix_(seen, seen)]
            total += stats.multivariate_normal(expected, spread).logpdf(row[seen])
            gain = cross[:, seen] @ np.linalg.inv(spread)
            mean, covariance = (
                mean + gain @ (row[seen] - expected),
                covariance - gain @ spread @ gain.T,
            )
    smoothed = [(mean, covariance)]
    for last_mean, last_covariance, predicted, spread, cross in steps[:0:-1]:
        gain = cross @ np.linalg.inv(spread)
        mean = last_mean + gain @ (mean - predicted)
        covariance = last_covariance + gain @ (covariance - spread) @ gain.T
        smoothed.insert(0, (mean, covariance))
    return total, *map(np.array, zip(*smoothed, strict=True))


def grid_smoother(grid, start, moves, densities):
    """Exact filtering of one state: the log-likelihood, and filtered and smoothed probabilities.

    `moves[i, j]` is the density of going from point i to j, and `densities` is by period.
    """
    moves, belief = moves * (grid[1] - grid[0]), start / start.sum()
    total, filtered = 0.0, []
    for density in densities:
        belief = belief @ moves * density
        total += np.log(belief.sum())
        belief = belief / belief.sum()
        filtered.append(belief)
    later, smoothed = np.ones(len(grid)), []
    for belief, density in zip(filtered[::-1], densities[::-1], strict=True):
        smoothed.insert(0, belief * later / (belief @ later))
        later = moves @ (density * later)
        later /= later.max()
    return total, np.array(filtered), np.array(smoothed)
