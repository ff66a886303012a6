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
    """
    Attributes:
        gaps: Their paths within the horizon.
        watched: The paths that the constraints' tests read, beyond the horizon too.
    """

    equations: Equations
    gaps: Response
    watched: Response
    max_iterations: int = eqx.field(static=True)

    @property
    def system(self) -> Array:
        """In the rows of the shifts v that are on, system v equals the gaps without shifts."""
        return jnp.eye(len(self.gaps.level)) - self.gaps.on_shifts

    @property
    def needs(self) -> np.ndarray:
        return switches(self.equations.structure).needs

    @property
    def horizon(self) -> int:
        return len(self.gaps.level) // len(self.needs)

    @property
    def slack(self) -> Regime:
        binds = jnp.zeros((self.horizon, self.needs.shape[1]), bool)
        return Regime(binds, lax.stop_gradient(self.system), jnp.int32(Status.OK))

    def switched_on(self, binds: Array) -> Array:
        return ((self.needs == 0) | (binds[:, None] == (self.needs > 0))).all(axis=2).ravel()

    def changed(self, regime: Regime, binds: Array) -> Regime:
        """With this guess in place of its own."""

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

    def tests(self, watched: Array) -> tuple[Array, Array]:
        """Periods x constraints: by how much each bind condition is met, and each relax one."""
        found = switches(self.equations.structure)
        paths = watched.reshape(-1, len(found.watched))
        formulas = [formula for test in found.tests for formula in (test.bind, test.relax)]

        def in_period(values: Array) -> Array:
            given = dict(zip(found.watched.values(), values, strict=True))
            return stack(self.equations.values_of(formulas, given))

        both = jax.vmap(in_period)(paths)
        return both[:, ::2], both[:, 1::2]

    def at(self, gap: Array) -> Regime:
        """The regimes that agents expect in a state, given as a gap from the steady state."""
        free = (each.level + each.on_state @ gap for each in (self.gaps, self.watched))
        return self.search(*free)

    def search(self, gaps: Array, watched: Array) -> Regime:
        """Guess and verify, from the guess that nothing binds. The arguments have no shifts."""
        self, gaps, watched = lax.stop_gradient((self, gaps, watched))
        near = self.horizon * len(switches(self.equations.structure).watched)
        effects = self.watched.on_shifts

        def revised(binds: Array, paths: Array) -> Array:
            bind, relax = self.tests(paths)
            return jnp.where(binds, ~(relax > _ROUNDING), bind > _ROUNDING)

        def unsettled(state: tuple) -> Array:
            regime, binds, _, count = state
            return (regime.binds != binds).any() & (count < self.max_iterations)

        def verify(state: tuple) -> tuple:
            regime = self.changed(state[0], state[1])
            on = self.switched_on(regime.binds)
            shifts = jnp.where(on, regime.tableau @ jnp.where(on, gaps, 0.0), 0.0)
            binds = revised(regime.binds, watched[:near] + effects[:near] @ shifts)
            return regime, binds, shifts, state[3] + 1

        first = revised(self.slack.binds, watched[:near])
        start = self.slack, first, jnp.zeros_like(gaps), 0
        regime, binds, shifts, _ = lax.while_loop(unsettled, verify, start)
        settled = (regime.binds == binds).all() & jnp.isfinite(shifts).all()
        later = self.tests(watched[near:] + effects[near:] @ shifts)[0] > _ROUNDING
        ends = jnp.where(settled, ~later.any(), ~(binds | regime.binds)[-1].any())
        status = unless(ends, Status.REGIMES_DO_NOT_END), unless(settled, Status.REGIMES_CYCLE)
        return regime._replace(status=first_problem(*status))

    def status_at_rest(self) -> Array:
        count = len(switches(self.equations.structure).watched)
        bind = self.tests(self.watched.level[:count])[0]
        return unless((bind < -_ROUNDING).all(), Status.BINDS_AT_STEADY_STATE)


@jax.custom_jvp
def _as_inverse(inverse: Array, matrix: Array) -> Array:
    """`inverse`, with the derivatives that it has as that of a block of `matrix`."""
    return inverse


@_as_inverse.defjvp
def _as_inverse_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    inverse = _as_inverse(*primals)
    return inverse, -matmul(matmul(inverse, tangents[1]), inverse)
