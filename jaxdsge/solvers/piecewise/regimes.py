"""The search for the periods in which the constraints are expected to bind.

Given a guess of those periods, each shift that is switched on must equal its gap. That is a linear
system, cut from one matrix. Its inverse is kept by principal pivots (Tucker, 1963), one for each
shift that goes on or off, so that a guess costs little more than its difference from the last.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.backend.compiler.elementwise import once
from jaxdsge.backend.compiler.stacking import stack
from jaxdsge.model.equations import Equations
from jaxdsge.numerics.linalg import matmul
from jaxdsge.solvers.piecewise.anticipation import Response
from jaxdsge.solvers.piecewise.switches import switches
from jaxdsge.status import Status, first_problem, unless

# A condition must be met by more than rounding, or a path that touches a limit would hop about.
_ROUNDING = 1e-11


class Regime(NamedTuple):
    """A guess of the regimes from today on. It has no derivatives."""

    binds: Array  # periods x constraints
    tableau: Array  # Its block for the shifts that are on is the inverse of their system.
    status: Array


class Regimes(eqx.Module):
    """The constraints of a solved model, and the search for the periods in which they bind.

    Attributes:
        gaps: The expected path of each switch's gap, within the horizon.
        tested: The expected paths of the formulas that the tests read, beyond the horizon too.
    """

    equations: Equations
    gaps: Response
    tested: Response
    max_iterations: int = eqx.field(static=True)

    @property
    def system(self) -> Array:
        """The matrix M for which, in the rows that are on, M shifts = the gaps without shifts."""
        return jnp.eye(len(self.gaps.level)) - self.gaps.on_shifts

    @property
    def needs(self) -> np.ndarray:
        return switches(self.equations.structure).needs

    @property
    def horizon(self) -> int:
        return len(self.gaps.level) // len(self.needs)

    @property
    def slack(self) -> Regime:
        """The guess that no constraint ever binds."""
        binds = jnp.zeros((self.horizon, self.needs.shape[1]), bool)
        return Regime(binds, lax.stop_gradient(self.system), jnp.int32(Status.OK))

    def switched_on(self, binds: Array) -> Array:
        """Which shifts are on, by period and switch, if the constraints bind in these periods."""
        return ((self.needs == 0) | (binds[:, None] == (self.needs > 0))).all(axis=2).ravel()

    def changed(self, regime: Regime, binds: Array) -> Regime:
        """The regime for the guess `binds`, by one pivot for each shift that goes on or off."""

        def pivot(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            tableau, left, place = state
            unit = places == place
            column = once(jnp.where(unit, 1.0, tableau[:, place]) / tableau[place, place])
            row = once(jnp.where(unit, -1.0, tableau[place]))
            tableau = jnp.where(unit[:, None] | unit, 0.0, tableau) - column[:, None] * row
            return tableau, left, jnp.where(left & (places > place), places, len(places)).min()

        places = jnp.arange(len(regime.tableau))
        left = self.switched_on(binds) != self.switched_on(regime.binds)
        start = regime.tableau, left, jnp.where(left, places, len(places)).min()
        tableau = lax.while_loop(lambda state: state[2] < len(places), pivot, start)[0]
        return Regime(binds, tableau, regime.status)

    def inverse(self, regime: Regime) -> Array:
        """The shifts' slopes on the gaps of the path without shifts."""
        on = self.switched_on(regime.binds)
        return _as_inverse(jnp.where(on[:, None] & on, regime.tableau, 0.0), self.system)

    def tests(self, tested: Array) -> tuple[Array, Array]:
        """Periods x constraints: by how much each bind condition is met, and each relax one."""
        found = switches(self.equations.structure)
        paths = tested.reshape(-1, len(found.tested))
        formulas = [formula for test in found.tests for formula in (test.bind, test.relax)]

        def in_period(values: Array) -> Array:
            given = dict(zip(found.tested.values(), values, strict=True))
            return stack(self.equations.values_of(formulas, given))

        both = jax.vmap(in_period)(paths)
        return both[:, ::2], both[:, 1::2]

    def at(self, gap: Array) -> Regime:
        """The regimes that agents expect in a state, given as a gap from the steady state."""
        free = (each.level + each.on_state @ gap for each in (self.gaps, self.tested))
        return self.search(*free)

    def would_bind(self, gap: Array) -> Array:
        """Whether the linear solution's path from this state breaks a constraint."""
        tested, gap = lax.stop_gradient((self.tested, gap))
        return (self.tests(tested.level + tested.on_state @ gap)[0] > _ROUNDING).any()

    def search(self, gaps: Array, tested: Array) -> Regime:
        """Guess and verify, from the guess that nothing binds.

        Args:
            gaps, tested: The paths of `self.gaps` and of `self.tested` if all shifts are zero.
        """
        self, gaps, tested = lax.stop_gradient((self, gaps, tested))
        near = self.horizon * len(switches(self.equations.structure).tested)
        effects = self.tested.on_shifts

        def revised(binds: Array, paths: Array) -> Array:
            bind, relax = self.tests(paths)
            return jnp.where(binds, ~(relax > _ROUNDING), bind > _ROUNDING)

        def is_changing(state: tuple) -> Array:
            regime, binds, _, count = state
            return (regime.binds != binds).any() & (count < self.max_iterations)

        def verify(state: tuple) -> tuple:
            regime = self.changed(state[0], state[1])
            on = self.switched_on(regime.binds)
            shifts = jnp.where(on, regime.tableau @ jnp.where(on, gaps, 0.0), 0.0)
            binds = revised(regime.binds, tested[:near] + effects[:near] @ shifts)
            return regime, binds, shifts, state[3] + 1

        first = revised(self.slack.binds, tested[:near])
        start = self.slack, first, jnp.zeros_like(gaps), 0
        regime, binds, shifts, _ = lax.while_loop(is_changing, verify, start)
        converged = (regime.binds == binds).all() & jnp.isfinite(shifts).all()
        later = self.tests(tested[near:] + effects[near:] @ shifts)[0] > _ROUNDING
        ends = jnp.where(converged, ~later.any(), ~(binds | regime.binds)[-1].any())
        status = unless(ends, Status.REGIMES_DO_NOT_END), unless(converged, Status.REGIMES_CYCLE)
        return regime._replace(status=first_problem(*status))

    def status_at_rest(self) -> Array:
        """OK if every constraint is strictly slack at the steady state."""
        count = len(switches(self.equations.structure).tested)
        bind = self.tests(self.tested.level[:count])[0]
        return unless((bind < -_ROUNDING).all(), Status.BINDS_AT_STEADY_STATE)


@jax.custom_jvp
def _as_inverse(inverse: Array, matrix: Array) -> Array:
    """`inverse`, with the derivatives that follow from its inverting a block of `matrix`."""
    return inverse


@_as_inverse.defjvp
def _as_inverse_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    inverse = _as_inverse(*primals)
    return inverse, -matmul(matmul(inverse, tangents[1]), inverse)
