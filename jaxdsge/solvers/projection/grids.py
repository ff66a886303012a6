"""The two grids on which a model can be solved globally."""

from dataclasses import dataclass

from jaxdsge.numerics.interpolation.grids import (
    smolyak_grid,
    smolyak_size,
    tensor_grid,
    tensor_size,
)
from jaxdsge.solvers.projection.solver import Projection


@dataclass(frozen=True)
class Smolyak(Projection):
    """Global solution by Chebyshev polynomials on a sparse grid.

    The decision rules are x(s) = sum_j c_j T_j(s), with products T_j of Chebyshev polynomials. The
    coefficients make the equilibrium conditions hold at the points of Smolyak's grid, with
    expectations by sparse quadrature (Winschel and Kraetzig, 2008).

    Args:
        level: Level 1 is the centre point; level 3 in two states has 13 points. By default it is
            "auto": raised from 3 until the results settle. The choice is `solution.solver.level`.
        levels: `{state: level}`, for the states that should differ from `level`.
        quadrature_level: For the expectations. By default, the highest level.
        bounds: `{state: (lower, upper)}`, over those of the model file. They are stated at the
            calibration and move with the steady state. A state without any gets automatic ones.
        widen: `{state: (below, above)}`: the shares of its width by which an automatic box is
            extended. An estimation sets them so that the box holds the filtered states.
        domain: Where no bounds are stated, "box" is 3.5 standard deviations to each side.
            "search" keeps that box if it serves, and otherwise fits an ellipsoid with a complete
            polynomial, or another box, to a simulation, within about two minutes. "auto" is
            "search" for a Dynare file; for a JBendge file it is "box", and `jd.solve` searches only
            if that fails. The choice is in `solution.solver.domain`, which may be passed here.
        pin_bounds: Keep the bounds where they are stated, whatever the parameters.
        method: "newton" forms the whole Jacobian, "krylov" never does, and "auto" chooses between
            them by size. "iteration" is plain function iteration.
        damping: The weight on the old policy in each function iteration.
        tolerance: The step at which to stop: relative to the policies' size, but absolute for
            function iteration.
        max_iterations: The most steps to take before giving up.
        memory_limit: In GB. A problem that would need more is refused.
    """

    _grid = staticmethod(smolyak_grid)
    _points = staticmethod(smolyak_size)
    takes_complete_polynomials = True


@dataclass(frozen=True)
class Tensor(Projection):
    """Global solution on a full grid, with 1, 3, 5, 9, 17, ... points a state at level 1, 2, ...

    The options are those of `Smolyak`.
    """

    _grid = staticmethod(tensor_grid)
    _points = staticmethod(tensor_size)
    takes_complete_polynomials = False

    @property
    def description(self) -> str:
        return f"{super().description}, on a full grid"
