"""Why a linearised model has no unique stable solution: the count of Blanchard and Kahn (1980)."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.backend.compiler.branches import in_any_row
from jaxdsge.numerics.eigenvalues import eigenvalues
from jaxdsge.numerics.elimination import eliminate
from jaxdsge.numerics.linalg import ROUNDING, row_sizes
from jaxdsge.solvers.first_order.doubling import LinearSystem, Positions
from jaxdsge.solvers.steady_state.roots import NO_ROOT, STABLE_BELOW, root_moduli
from jaxdsge.solvers.steady_state.system import SteadyState, SteadySystem
from jaxdsge.status import Status


def failure_status(system: LinearSystem, positions: Positions, failed: Array) -> Array:
    """Why the doubling `failed`, or OK if it did not. Only a failure has its roots computed."""
    moving, policies = system.from_policies.shape
    if moving + policies == 0:
        return jnp.int32(Status.OK)

    def count_roots() -> Array:
        """The status that follows from the roots of the pencil tomorrow (m', x') = today (m, x)."""
        leads = np.array(positions.leading, dtype=int) + moving
        tomorrow = jnp.diag(1.0 * (np.arange(moving + policies) < moving))
        tomorrow = tomorrow.at[moving:, leads].set(-system.on_leads)
        today = jnp.block(
            [
                [positions.moving_columns(system.from_states), system.from_policies],
                [positions.moving_columns(system.on_states), system.on_policies],
            ]
        )
        # A pencil that is singular at an arbitrary point is singular everywhere.
        shifted = today - NO_ROOT * tomorrow
        rows = row_sizes(shifted)[:, None]
        columns = row_sizes((shifted / rows).T)
        inverted, pivots = eliminate(shifted / rows / columns, tomorrow / rows / columns)
        regular = (jnp.abs(pivots) > ROUNDING).all() & jnp.isfinite(inverted).all()
        # These are 1 / (root - NO_ROOT).
        values = eigenvalues(jnp.where(regular, inverted, 0.0))
        stable = jnp.sum(jnp.abs(1 + NO_ROOT * values) < STABLE_BELOW * jnp.abs(values))
        counted = jnp.where(stable > moving, Status.MANY_SOLUTIONS, Status.NO_STABLE_SOLUTION)
        return jnp.where(regular, counted, Status.SINGULAR_LINEAR_SYSTEM).astype(jnp.int32)

    ok = jnp.int32(Status.OK)
    return jnp.where(failed, lax.cond(in_any_row(failed), count_roots, lambda: ok), ok)


def explain_linear_failure(steady: SteadyState, status: Status) -> str:
    """The message for a model without a unique stable solution, with the roots from SciPy."""
    structure = steady.equations.structure
    today, tomorrow = map(np.asarray, steady.linearisation)
    equations, states = structure.transitions + structure.conditions, len(structure.states)
    both = np.hstack([today, tomorrow])
    if not np.isfinite(both).all():
        where = equations[int(np.argmin(np.isfinite(both).all(axis=1)))]
        return f"The equation on {where} has no finite derivative at the steady state."
    sizes = np.abs(both).max(axis=1, keepdims=True, initial=1e-300)
    left, singular_values, _ = np.linalg.svd((today + NO_ROOT * tomorrow) / sizes)
    if status == Status.SINGULAR_LINEAR_SYSTEM and singular_values[-1] < 1e-10:
        involved = "; ".join(str(equations[i]) for i in np.flatnonzero(np.abs(left[:, -1]) > 1e-6))
        return f"{status.advice} Involved: {involved}."
    roots = root_moduli(steady.linearisation)
    stable = int(np.sum(roots < STABLE_BELOW))
    if stable == states and status == Status.NO_STABLE_SOLUTION:
        count = (
            "The count of stable roots is right, but the rank condition fails: "
            "a state explodes whatever the policies do"
        )
    else:
        count = f"It has {stable} stable root(s) for {states} state(s), and needs one for each"
    nearest = np.sort(roots[np.argsort(np.abs(np.log(roots + 1e-300)))[:12]])
    listed = ", ".join("inf" if root > 1e12 else f"{root:.6g}" for root in nearest)
    which = "the roots" if len(nearest) == len(roots) else f"the {len(nearest)} roots nearest to 1"
    text = f"{status.advice} {count}. Moduli of {which}: {listed}."
    searched = SteadySystem(structure).names
    if searched:
        values = dict(
            zip(structure.states + structure.policies, steady.values.tolist(), strict=True)
        )
        found = ", ".join(f"{name} = {values[name]:.6g}" for name in searched[:12])
        text += f" This is at the steady state with {found}; other start values may find another."
    return text
