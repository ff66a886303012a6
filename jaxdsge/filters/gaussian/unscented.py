"""The unscented Kalman filter of Julier and Uhlmann, with the scaling of Wan and van der Merwe."""

import math
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np
from jax import Array

from jaxdsge.errors import Error, require_number
from jaxdsge.filters.filter import Filter
from jaxdsge.filters.gaussian.moment_form import FilterMoments, QuadratureFilter
from jaxdsge.filters.gaussian.smolyak_kalman import SmolyakKalman
from jaxdsge.filters.gaussian.square_root import Linearised
from jaxdsge.filters.state_space import StochasticEquation
from jaxdsge.numerics.probability.gaussian import Gaussian
from jaxdsge.numerics.probability.quadrature import Rule


@dataclass(frozen=True)
class UnscentedKalman(QuadratureFilter):
    """A Kalman filter whose moments are weighted sums over 2n + 1 sigma points.

    For z ~ N(m, S S') in n dimensions, the sigma points are m and m +- c s_j, where s_j is a column
    of S and c = alpha * sqrt(n + kappa). The outer ones have the weight 1 / (2 c^2) (Julier and
    Uhlmann, 1997; Wan and van der Merwe, 2000).

    Shocks that do not just add count among the n. It uses only their first two moments.

    Args:
        alpha, kappa: They place the points.
        beta: The centre's extra weight in covariances, 1 - alpha^2 aside. 2 suits the normal.
    """

    _: KW_ONLY
    alpha: float = 1.0
    beta: float = 2.0
    kappa: float = 0.0

    def __post_init__(self) -> None:
        require_number("alpha", self.alpha, "above 0", lambda x: x > 0)
        require_number("beta", self.beta, "that is finite", math.isfinite)
        require_number("kappa", self.kappa, "that is finite", math.isfinite)

    def rule(self, dimension: int) -> Rule:
        if dimension == 0:
            return Rule(np.zeros((1, 0)), np.ones(1))
        reach = self.alpha**2 * (dimension + self.kappa)
        if reach <= 0:
            raise Error(f"With {dimension} states, kappa must be above {-dimension}.")
        axes = math.sqrt(reach) * np.eye(dimension)
        weights = np.r_[1 - dimension / reach, np.full(2 * dimension, 0.5 / reach)]
        return Rule(np.vstack([np.zeros(dimension), axes, -axes]), weights)

    @property
    def centre_weight(self) -> float:
        return 1 - self.alpha**2 + self.beta

    # The points depend on n, so states that enter linearly cannot be left out of it.
    def moments(
        self, equation: StochasticEquation, estimate: FilterMoments, joint: bool
    ) -> tuple[Gaussian, Array]:
        return super().moments(replace(equation, linear_slopes=None), estimate, joint)

    def linearise(self, equation: StochasticEquation, mean: Array, factor: Array) -> Linearised:
        return super().linearise(replace(equation, linear_slopes=None), mean, factor)

    def finer(self) -> Filter:
        return SmolyakKalman(3)
