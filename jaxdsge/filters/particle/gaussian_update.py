"""What one period's data say about one particle's shocks, by repeated Gaussian updates.

Each pass regresses the observables on the shocks, by sparse quadrature around what the last pass
inferred (Garcia-Fernandez, Svensson, Morelande and Sarkka, 2015). Noise that is not normal gets the
`local_variances` of the last pass's estimate.
"""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.backend.compiler.logarithm import log
from jaxdsge.backend.compiler.stacking import stack, unstack
from jaxdsge.filters.particle.defensive_mixture import Mixture, OwnGaussian, dot
from jaxdsge.filters.particle.disturbance_form import DisturbanceForm
from jaxdsge.filters.standardised_noise import local_variances, log_normal
from jaxdsge.numerics.cholesky import semidefinite_cholesky
from jaxdsge.numerics.linalg import Triangle, diagonal, lower_triangle, symmetric
from jaxdsge.numerics.probability.distributions import Normal
from jaxdsge.numerics.probability.gaussian import Gaussian, condition, transformed, with_noise
from jaxdsge.numerics.probability.quadrature import sparse_normal_rule

_OUTLIER_VARIANCE = 1e4
# The data say next to nothing of a shock if they leave this much of its variance, and this mean.
_VARIANCE_LEFT, _MEAN_LEFT = 0.99, 0.3


class Update(NamedTuple):
    """The result of the passes so far, for one particle."""

    log_density: Array  # that of the data; NaN if no pass had a value
    shocks: OwnGaussian
    variances: list[Array]  # those of the shocks and then of the errors, for the next pass
    # By shock, the value at which it is held, or NaN. The Gaussian leaves such a shock standard.
    held: list[Array]


@dataclass(frozen=True)
class GaussianUpdate:
    """One period's update, for any particle.

    Args:
        form: The state space, with this period's sizes of the shocks and errors.
        observed: This period's data, with NaN where missing.
        level: The level of the sparse quadrature.
        is_proposal: Whether weights will correct the result, so that it may be widened for safety.
        blur: This share of each observable's variance is added to its error's. Further passes need
            that where there is no error.
    """

    form: DisturbanceForm
    observed: Array
    level: int
    passes: int
    is_proposal: bool = True
    blur: float = 0.0

    def mixture(
        self, predicted_state: Array, normals: list[Array] | None = None
    ) -> tuple[Array, Mixture, list[Array]]:
        """The data's approximate log density, a Gaussian for each mode, and the held shocks.

        Under thick tails, any one shock or error may be the cause of an outlier, and each cause is
        a mode of its own. So besides the plain passes, there are some for each such shock or error,
        which start by giving it a huge variance.
        """
        if self.form.is_normal:
            update = self.run(predicted_state, normals)
            return update.log_density, [(1.0, update.shocks)], update.held
        thick = np.flatnonzero([law.has_thick_tails for law in self.form.laws])
        starts = np.ones((1 + len(thick), len(self.form.laws)))
        starts[1 + np.arange(len(thick)), thick] = _OUTLIER_VARIANCE
        stacked = jax.vmap(functools.partial(self.run, predicted_state, normals))(list(starts.T))
        updates = [jax.tree.map(lambda x, i=i: x[i], stacked) for i in range(len(starts))]
        log_density = functools.reduce(jnp.fmax, [update.log_density for update in updates])
        # Shares go by the square roots of the masses: later data may favour an unlikely mode.
        roots = [
            jnp.fmax(jnp.exp((update.log_density - log_density) / 2), 1e-100) for update in updates
        ]
        parts = zip(roots, updates, strict=True)
        return (
            log_density,
            [(root / sum(roots), part.shocks) for root, part in parts],
            updates[0].held,
        )

    def run(
        self,
        predicted_state: Array,
        normals: list[Array] | None = None,
        variances: list[Array] | None = None,
    ) -> Update:
        """Run the passes, starting from these `variances` of the shocks and errors.

        A volatility shock and the shock that it scales lie on a curved ridge that no Gaussian fits,
        but given the first, the second is normal. So if the first pass learns nothing about a
        shock, the later ones hold it at its entry of `normals`.
        """
        count, laws = self.form.shocks, self.form.laws

        def next_pass(
            number: Array, state: tuple[Update, OwnGaussian]
        ) -> tuple[Update, OwnGaussian]:
            """A pass with a node at which the model is not defined is tried again, narrower."""
            last, around = state
            new = self._pass(predicted_state, last, around)
            if normals is not None:
                unmoved = map(_is_unmoved, *new.shocks)
                held = [
                    jnp.where((number == 0) & (law == Normal()) & on, normal, old)
                    for law, on, normal, old in zip(laws, unmoved, normals, last.held, strict=False)
                ]
                new = new._replace(held=held)
            narrower = around._replace(lower=[[x / 3 for x in row] for row in around.lower])
            choose = functools.partial(jnp.where, jnp.isfinite(new.log_density))
            return jax.tree.map(choose, (new, new.shocks), (last, narrower))

        zero = jnp.zeros(())
        lower = [[zero + (i == j) for j in range(i + 1)] for i in range(count)]
        prior = OwnGaussian([zero] * count, lower)
        held = [] if normals is None else [zero + jnp.nan] * count
        first = Update(zero + jnp.nan, prior, variances or [], held)
        return lax.fori_loop(0, self.passes, next_pass, (first, prior))[0]

    def _pass(self, predicted_state: Array, last: Update, around: OwnGaussian) -> Update:
        """Regress around the Gaussian `around`, and condition the shocks on the data."""
        form, count = self.form, self.form.shocks
        means, slopes, residual = self._regression(predicted_state, last.held, around)
        variances: list[Any] = last.variances or [1.0] * len(form.laws)
        cross = [[slope * v for slope, v in zip(row, variances, strict=False)] for row in slopes]
        joint = [
            [entry + dot(cross[i], slopes[j]) for j, entry in enumerate(row)]
            for i, row in enumerate(residual)
        ]
        for row in joint if self.blur else ():
            row[-1] *= 1 + self.blur
        joint += [[row[j] for row in cross] + [0.0] * j + [variances[j]] for j in range(count)]
        noise = form.noise_covariance(form.advance(predicted_state, stack(around.mean)))
        # An error that is not normal is independent of the others, so only its variance changes.
        widened = lower_triangle(noise)
        for row, variance in zip(widened, variances[count:], strict=True):
            row[-1] *= variance
        prior = Gaussian(stack(means + [0.0] * count), symmetric(joint))
        prior = with_noise(prior, symmetric(widened))
        shocks, log_density, singular = condition(
            prior, self.observed, diagonal(prior.covariance)[: len(means)]
        )
        floor = jnp.full(count, 0.0 if self.is_proposal else 1.0)
        lower = lower_triangle(semidefinite_cholesky(shocks.covariance, floor)[0])
        if self.is_proposal:  # A proposal needs a density, and rounding may leave it singular.
            singular = functools.reduce(jnp.logical_or, [row[-1] == 0 for row in lower], singular)
        log_density, mean = jnp.where(singular, jnp.nan, log_density), unstack(shocks.mean)
        new = last._replace(log_density=log_density, shocks=OwnGaussian(mean, lower))
        if not last.variances:
            return new
        rows = zip(self.observed, means, slopes, unstack(diagonal(noise)), strict=True)
        errors = [(y - at_zero - dot(row, mean)) * lax.rsqrt(v) for y, at_zero, row, v in rows]
        # A missing value has no error, and nor has an exact one.
        noises = mean + [jnp.where(jnp.isfinite(error), error, 0.0) for error in errors]
        for law, x, variance in zip(form.laws, noises, variances, strict=True):
            if law.has_thick_tails:  # Laplace's approximation, with the law's own density.
                log_density += (
                    law.log_pdf(x) - log_normal([x * lax.rsqrt(variance)]) + log(variance) / 2
                )
        variances = local_variances(form.laws, noises)
        return new._replace(log_density=log_density, variances=unstack(stack(variances)))

    def _regression(
        self, predicted_state: Array, held: list[Array], around: OwnGaussian
    ) -> tuple[list[Array], list[list[Array]], Triangle]:
        """Regress the observables on the shocks: intercepts, slopes and residual covariance."""
        count, observables = self.form.shocks, len(self.observed)
        rule = sparse_normal_rule(count, self.level)
        # With more than three shocks the centre's weight is negative, and variances could be too.
        safety = float(self.is_proposal and rule.weights.min() < 0)

        def beside_node(node: Array) -> Array:
            draw = stack(with_held(held, around.placed(unstack(node))))
            return stack([*self.form.expected(predicted_state, draw), *node])

        moments = transformed(beside_node, jnp.zeros(count), jnp.eye(count), rule, safety)
        means, rows = list(moments.mean)[:observables], lower_triangle(moments.covariance)
        on_nodes = [[rows[observables + j][i] for j in range(count)] for i in range(observables)]
        slopes = [_times_inverse(row, around.lower) for row in on_nodes]
        intercepts = [mean - dot(row, around.mean) for mean, row in zip(means, slopes, strict=True)]
        residual = [
            [rows[i][j] - dot(on_nodes[i], on_nodes[j]) for j in range(i + 1)]
            for i in range(observables)
        ]
        return intercepts, slopes, residual


def with_held(held: list[Array], draw: list[Array]) -> list[Array]:
    """The draw, with each shock that is held at its value in `held`."""
    if not held:
        return draw
    return [jnp.where(jnp.isnan(value), x, value) for value, x in zip(held, draw, strict=True)]


def _is_unmoved(mean: Array, row: list[Array]) -> Array:
    return (dot(row, row) > _VARIANCE_LEFT) & (jnp.abs(mean) < _MEAN_LEFT)


def _times_inverse(row: list[Array], lower: Triangle) -> list[Any]:
    """row times the inverse of `lower`."""
    result: dict[int, Array] = {}
    for j in reversed(range(len(row))):
        result[j] = (row[j] - sum(x * lower[i][j] for i, x in result.items())) / lower[j][j]
    return [result[j] for j in range(len(row))]
