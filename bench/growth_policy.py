"""The growth model's level-3 policy as plain numbers, for the peers that cannot solve it."""

import numpy as np
from numpy.polynomial.chebyshev import chebvander2d

import jaxdsge as jd

ERRORS = {"stderr My": 1.75e-2, "stderr Mi": 4.65e-3, "stderr Ml": 3.12e-3}  # of growth_large.csv
# The Chebyshev degrees, in K and in A, of the level-3 policy.
DEGREES = [(i, j) for i in range(5) for j in range(5) if min(i, j) == 0 or max(i, j) <= 2]


def finished_policy(model: jd.Model, params: dict) -> dict:
    solution = jd.solve(model, jd.Smolyak(3), params)
    grid, (lower, upper) = solution.to_frame(), solution.bounds["K"]
    k, a = (2 * grid["K"] - lower - upper) / (upper - lower), grid["A"] / 0.3
    basis = chebvander2d(k, a, (4, 4))[:, [5 * i + j for i, j in DEGREES]]
    coefficients = np.linalg.solve(basis, grid["L"])
    policy = {"coefficients": coefficients, "lower": lower, "upper": upper}
    return model.params | params | policy | {"capital": solution.steady_state["K"]}
