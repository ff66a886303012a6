"""Observables with no measurement error: a particle solves for as many shocks, and draws the rest.

By a change of variables from the solved shocks a to those observables, the particle's weight has
the factor p(a) / |det dy/da| in place of the errors' density (Fernandez-Villaverde,
Guerron-Quintana and Rubio-Ramirez, 2015).
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsge.backend.compiler.stacking import stack, unstack
from jaxdsge.filters import roots
from jaxdsge.filters.particle.defensive_mixture import OwnGaussian, dot
from jaxdsge.filters.particle.disturbance_form import DisturbanceForm
from jaxdsge.numerics.cholesky import semidefinite_cholesky
from jaxdsge.numerics.elimination import inverse_and_log_determinant
from jaxdsge.numerics.linalg import apply, lower_triangle, symmetric

# A second root with less of the first's density than this is lost in a particle filter's noise.
_NEGLIGIBLE = math.log(1e-3)


class ExactObservables:
    """Solves for the shocks that explain one period's observables without measurement error.

    The shocks to solve for are those that move these observables most, at a typical state. There is
    an unknown for each observable. It is simply zero if that observable is missing or has an error,
    so that shapes do not depend on the data.
    """

    def __init__(self, form: DisturbanceForm, observed: Array, predicted_state: Array):
        self._form, self._typical = form, predicted_state
        self._exact, self._gaps = form.exact_gaps(observed)
        slopes = jax.jacfwd(lambda draw: self._gaps(form.advance(predicted_state, draw)))(
            jnp.zeros(form.shocks)
        )
        # Where the typical state is outside the model's domain, any choice must do.
        slopes = jnp.where(jnp.isfinite(slopes).all(), slopes, np.eye(*slopes.shape))
        self._unknowns = roots.Unknowns(form.transition.distributions, _pivots(slopes, self._exact))
        self._is_solved = self._unknowns.chosen.any(axis=1)
        self._inverse, self._log_determinant = inverse_and_log_determinant(
            slopes @ self._unknowns.chosen + jnp.diag(1.0 * ~self._exact)
        )

    def marginal(self, shocks: OwnGaussian) -> OwnGaussian:
        """The marginal Gaussian of the drawn shocks, with standard normals for the solved ones."""
        solved = unstack(self._is_solved)
        covariance = [
            [
                jnp.where(solved[i] | solved[j], 1.0 * (i == j), dot(row, other))
                for j, other in enumerate(shocks.lower[: i + 1])
            ]
            for i, row in enumerate(shocks.lower)
        ]
        lower, _ = semidefinite_cholesky(symmetric(covariance), jnp.zeros(len(solved)))
        mean = [jnp.where(on, 0.0, x) for on, x in zip(solved, shocks.mean, strict=True)]
        return OwnGaussian(mean, lower_triangle(lower))

    def solve(self, predicted_state: Array, draw: Array, near: list[Array]) -> tuple[Array, Array]:
        """The draw with its solved shocks, and log(p(a) / |det dy/da|). NaN if none fit."""
        gap = functools.partial(self._gap, predicted_state, draw)
        start = apply(self._unknowns.chosen.T, stack(near))
        root, log_determinant = roots.root_near(gap, start, self._inverse)
        log_factor = self._unknowns.log_density(root) - log_determinant - self._log_determinant
        return self._completed(draw, root), log_factor

    def has_second_root(self) -> Array:
        """Whether other values fit too, at the typical state and with the drawn shocks at zero."""
        gap = functools.partial(self._gap, self._typical, jnp.zeros(self._form.shocks))
        root, _ = roots.root_near(gap, jnp.zeros(len(self._exact)), self._inverse)
        inverse, _ = inverse_and_log_determinant(jax.jacfwd(gap)(root))
        scale = 1 / jnp.abs(self._inverse).max(axis=0)
        return roots.has_second_root(
            lambda _, values: gap(values),
            self._unknowns,
            root[None],
            inverse[None],
            scale,
            _NEGLIGIBLE,
        )

    def _completed(self, draw: Array, values: Array) -> Array:
        return jnp.where(self._is_solved, apply(self._unknowns.chosen, values), draw)

    def _gap(self, predicted_state: Array, draw: Array, values: Array) -> Array:
        state = self._form.advance(predicted_state, self._completed(draw, values))
        return jnp.where(self._exact, self._gaps(state), values)


def _pivots(slopes: Array, exact: Array) -> Array:
    """Shocks x observables, with a 1 at the shock that elimination picks for each exact one."""
    columns, taken = [], jnp.zeros(slopes.shape[1], bool)
    for i, is_exact in enumerate(exact):
        best = jnp.argmax(jnp.where(taken, -1.0, jnp.abs(slopes[i])))
        column = (jnp.arange(len(taken)) == best) & is_exact
        multiples = slopes[:, best] / slopes[i, best]
        slopes -= jnp.where(is_exact & jnp.isfinite(multiples), multiples, 0.0)[:, None] * slopes[i]
        taken |= column
        columns.append(column)
    return 1.0 * jnp.stack(columns, axis=1)
