"""The Smolyak Kalman filter of Winschel and Kraetzig (2008)."""

from dataclasses import dataclass

from jaxdsge.filters.filter import Filter
from jaxdsge.filters.gaussian.closed_forms import ClosedForm, SmolyakForm
from jaxdsge.filters.gaussian.moment_form import QuadratureFilter
from jaxdsge.numerics.probability.quadrature import (
    MAX_LEVEL,
    Rule,
    require_level,
    sparse_normal_rule,
)
from jaxdsge.numerics.quadratic import PrunedSystem


@dataclass(frozen=True)
class SmolyakKalman(QuadratureFilter):
    """A Kalman filter for nonlinear solutions, with moments from sparse quadrature.

    For z ~ N(m, S S') it takes E f(z) = sum_i w_i f(m + S x_i), with the nodes x_i and weights w_i
    of Smolyak's rule, and the covariances likewise (Winschel and Kraetzig, 2008).

    It uses only the first two moments of the shocks and measurement errors.

    Args:
        level: The quadrature is exact to total degree 2 * level - 1.
    """

    level: int = 3

    def __post_init__(self) -> None:
        require_level("level", self.level, 2)  # The centre point alone has no variance.

    def rule(self, dimension: int) -> Rule:
        return sparse_normal_rule(dimension, self.level)

    def closed_form(self, system: PrunedSystem) -> ClosedForm | None:
        is_known = self.level == 3 or (self.level > 3 and system.is_quadratic)
        return SmolyakForm() if is_known else None

    def finer(self) -> Filter | None:
        return SmolyakKalman(self.level + 1) if self.level < MAX_LEVEL else None
