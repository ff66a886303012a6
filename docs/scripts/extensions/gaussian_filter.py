"""A new Gaussian filter: the cubature filter, exact on a linear model."""

from dataclasses import dataclass

import numpy as np

import jaxdsge as jd
from jaxdsge.filters.gaussian.moment_form import QuadratureFilter
from jaxdsge.numerics.probability.quadrature import Rule


@dataclass(frozen=True)
class CubatureKalman(QuadratureFilter):
    def rule(self, dimension: int) -> Rule:
        if dimension == 0:
            return Rule(np.zeros((1, 0)), np.ones(1))
        axes = np.sqrt(dimension) * np.eye(dimension)
        return Rule(np.vstack([axes, -axes]), np.full(2 * dimension, 0.5 / dimension))


space = jd.StateSpace(
    lambda x, e: 0.9 * x + e, lambda x: x, shock_covariance=1.0, initial=(0.0, 1.0)
)
new, exact = (
    jd.Likelihood(space, [0.3, -1.2], filter=f)() for f in (CubatureKalman(), jd.Kalman())
)
assert abs(new - exact) < 1e-10
