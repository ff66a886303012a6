"""Plain NumPy versions of the methods, which share no code with the package."""

import itertools

import numpy as np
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
