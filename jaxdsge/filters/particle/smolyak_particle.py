"""The Smolyak particle filter of Winschel and Kraetzig (2008)."""

import functools
import math
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdsge.backend.compiler.logarithm import log
from jaxdsge.backend.compiler.stacking import stack
from jaxdsge.errors import Error, require_count
from jaxdsge.filters.filter import Filter, SpaceProperties
from jaxdsge.filters.particle.defensive_mixture import log_mixture, usual_or_backup
from jaxdsge.filters.particle.disturbance_form import DisturbanceForm, log_normal
from jaxdsge.filters.particle.propagation import Proposal
from jaxdsge.filters.particle.recursion import ParticleFilter, Plan
from jaxdsge.numerics.linalg import (
    Triangle,
    diagonal,
    lower_triangle,
    semidefinite_cholesky,
    symmetric,
)
from jaxdsge.numerics.probability.distributions import all_normal
from jaxdsge.numerics.probability.gaussian import Gaussian, condition, transformed, with_noise
from jaxdsge.numerics.probability.quadrature import require_level, sparse_normal_rule

_Draws = tuple[list[Array], Triangle]  # a mean and a lower factor, by single entries


@dataclass(frozen=True)
class SmolyakParticle(ParticleFilter):
    """Draws each particle's shocks from its own Gaussian update, by sparse quadrature.

    The proposal q(e_t | s_(t-1), y_t) is a Gaussian approximation to the optimal one, and the exact
    weight is p(y_t | s_t) p(e_t) / q (Winschel and Kraetzig, 2008).

    It suits small measurement errors, and needs none. It has the options of `BootstrapParticle`,
    and these:

    Args:
        level: Of the quadrature over the shocks.
        weights: "exact" gives an unbiased likelihood, and needs measurement errors. "uncorrected"
            takes each Gaussian update as exact, as the paper does; it is so only if the observables
            are linear in normal shocks. By default they are exact where they can be.
        passes: Each pass after the first integrates again, around what the last one inferred.
            By default 2, or 4 if a shock is not normal; but 1 for uncorrected weights.
    """

    particles: int = 2_000
    _: KW_ONLY
    level: int = 2
    weights: Literal["exact", "uncorrected"] | None = None
    passes: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require_level("level", self.level, 2)
        if self.weights not in (None, "exact", "uncorrected"):
            raise Error(f"weights must be 'exact' or 'uncorrected', not {self.weights!r}.")
        if self.passes is not None:
            require_count("passes", self.passes, 1)

    @property
    def needs_measurement_errors(self) -> bool:
        return self.weights != "uncorrected"

    def suited_to(self, properties: SpaceProperties) -> Filter:
        if properties.exact_observables:
            lacking = (
                f"{', '.join(properties.exact_observables)} has no measurement error of its own"
            )
            if self.weights == "exact" or (self.passes or 1) > 1:
                raise Error(
                    f"Exact weights and further passes need measurement errors, and {lacking}. "
                    "Use weights='uncorrected' with one pass."
                )
            return replace(self, weights="uncorrected")
        return super().suited_to(properties) if self.needs_measurement_errors else self

    def propose(
        self, form: DisturbanceForm, period: Array, observed: Array, mean: Array, plan: Plan
    ) -> tuple[Proposal, Any]:
        usual = 2 if all_normal(form.transition.distributions) else 4
        count, passes = form.shocks, self.passes or (usual if self.needs_measurement_errors else 1)

        def look_ahead(predicted_state: Array) -> tuple[Array, _Draws]:
            def again(_: Array, last: tuple) -> tuple:
                """A pass with a node at which the model is not defined is tried again, narrower."""
                guess, draws, (centre, lower) = last
                new_guess, new = self._inferred(form, predicted_state, observed, (centre, lower))
                narrower = centre, [[entry / 3 for entry in row] for row in lower]
                choose = functools.partial(jnp.where, jnp.isfinite(new_guess))
                return jax.tree.map(choose, (new_guess, new, new), (guess, draws, narrower))

            zero = 0 * sum(predicted_state, jnp.asarray(0.0))
            prior = [zero] * count, [[zero + (i == j) for j in range(i + 1)] for i in range(count)]
            return lax.fori_loop(0, passes, again, (zero + jnp.nan, prior, prior))[:2]

        # An outlier may then be an error and not a shock, which a Gaussian update would miss.
        thick = any(law.has_thick_tails for law in form.space.error_distributions)
        backup = thick and self.needs_measurement_errors

        def draw(predicted_state: Array, draws: _Draws, normal: Array) -> tuple[Array, Array]:
            standard, volume = (
                normal[:count],
                log(math.prod(row[-1] for row in draws[1]) * jnp.ones(())),
            )
            result = _placed(draws, standard)
            if not backup:
                return result, log_normal(result) - log_normal(standard) + volume
            result = usual_or_backup(result, standard, normal[count])
            usual = log_normal(_standardised(draws, result)) - volume
            return result, log_normal(result) - log_mixture(usual, log_normal(result))

        return Proposal(draw, look_ahead, int(backup), self.needs_measurement_errors), None

    def _inferred(
        self, form: DisturbanceForm, predicted_state: Array, observed: Array, around: _Draws
    ) -> tuple[Array, _Draws]:
        """The data's density and the draws given them, from a regression fitted over `around`."""
        count, observables, (centre, lower) = form.shocks, len(observed), around
        rule = sparse_normal_rule(count, self.level)
        # With more than three shocks the centre's weight is negative, and variances could be too.
        safety = float(self.needs_measurement_errors and rule.weights.min() < 0)
        moments = transformed(
            lambda node: stack([*form.expected(predicted_state, _placed(around, node)), *node]),
            jnp.zeros(count),
            jnp.eye(count),
            rule,
            safety,
        )
        means, rows = list(moments.mean)[:observables], lower_triangle(moments.covariance)
        on_nodes = [[rows[observables + j][i] for j in range(count)] for i in range(observables)]
        slopes = [_over(row, lower) for row in on_nodes]
        means = [mean - _dot(row, centre) for mean, row in zip(means, slopes, strict=True)]
        joint = [
            [
                rows[i][j] - _dot(on_nodes[i], on_nodes[j]) + _dot(slopes[i], slopes[j])
                for j in range(i + 1)
            ]
            for i in range(observables)
        ]
        joint += [[row[j] for row in slopes] + [0.0] * j + [1.0] for j in range(count)]
        noise = form.noise_covariance(form.advance(predicted_state, stack(centre)))
        gaussian = with_noise(Gaussian(stack(means + [0.0] * count), symmetric(joint)), noise)
        variances = diagonal(gaussian.covariance)[:observables]
        draws, log_density, singular = condition(gaussian, observed, variances)
        floor = jnp.full(count, 0.0 if self.needs_measurement_errors else 1.0)
        factor, _ = semidefinite_cholesky(draws.covariance, floor)
        return jnp.where(singular, jnp.nan, log_density), (list(draws.mean), lower_triangle(factor))


def _dot(left: list, right: list) -> Any:
    return sum(a * b for a, b in zip(left, right, strict=False))


def _placed(draws: _Draws, normal: Array) -> Array:
    return stack([mean + _dot(row, list(normal)) for mean, row in zip(*draws, strict=True)])


def _standardised(draws: _Draws, draw: Array) -> Array:
    """The inverse of `_placed`."""
    normal: list[Array] = []
    for value, mean, row in zip(draw, *draws, strict=True):
        normal.append((value - mean - _dot(row, normal)) / row[-1])
    return stack(normal)


def _over(row: list[Array], lower: Triangle) -> list[Array]:
    """row times the inverse of `lower`."""
    result: dict[int, Array] = {}
    for j in reversed(range(len(row))):
        result[j] = (row[j] - sum(x * lower[i][j] for i, x in result.items())) / lower[j][j]
    return [result[j] for j in range(len(row))]
