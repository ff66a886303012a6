"""A piecewise-linear solution, as its filters see it."""

from collections.abc import Callable
from typing import Any

from jax import Array, lax

from jaxdsge.backend.compiler.branches import in_any_row
from jaxdsge.filters.piecewise.pieces import Affine, Pieces
from jaxdsge.likelihood.state_space.suitability import limited_observables
from jaxdsge.numerics.linalg import matmul
from jaxdsge.solvers.piecewise.anticipation import Response
from jaxdsge.solvers.piecewise.regimes import Regime, Regimes


def pieces_of(solved: Any, as_measured: Callable[[Any, Array], Array]) -> Pieces | None:
    """The `Pieces` of a piecewise-linear solution, and None for any other.

    `as_measured` shifts the observables to the data's level.
    """
    if not solved.series.is_piecewise:
        return None
    return _SolvedPieces(
        solved.rest,
        solved.linear.impact,
        limited_observables(solved.equations.structure),
        solved.regimes,
        solved.following._replace(level=0 * solved.rest),
        solved.observed._replace(level=as_measured(solved, solved.observed.level)),
    )


class _SolvedPieces(Pieces):
    regimes: Regimes
    motion: Response
    measurement: Response

    @property
    def slack(self) -> Regime:
        return self.regimes.slack

    def regime_at(self, gap: Array) -> Regime:
        return self.regimes.at(gap)

    def changed(self, regime: Regime, binds: Array) -> Regime:
        return self.regimes.changed(regime, binds)

    def following(self, regime: Regime) -> Affine:
        return self._in_regime(self.motion, regime)

    def observed(self, regime: Regime) -> Affine:
        return self._in_regime(self.measurement, regime)

    def _in_regime(self, response: Response, regime: Regime) -> Affine:
        usual, gaps = Affine(response.level, response.on_state), self.regimes.gaps

        def shifted() -> Affine:
            on_gaps = matmul(response.on_shifts, self.regimes.inverse(regime))
            slopes = usual.slopes + matmul(on_gaps, gaps.on_state)
            return Affine(usual.level + on_gaps @ gaps.level, slopes)

        return lax.cond(in_any_row(regime.binds.any()), shifted, lambda: usual)
