"""Particle filters that draw the shocks from their own distribution."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxdsge.backend.compiler.entries import apply_by_entry
from jaxdsge.backend.compiler.logarithm import log
from jaxdsge.backend.compiler.stacking import stack
from jaxdsge.filters.gaussian.central_difference import CentralDifferenceKalman
from jaxdsge.filters.gaussian.square_root import SquareRootGaussian
from jaxdsge.filters.particle.disturbance_form import DisturbanceForm, seen_factor
from jaxdsge.filters.particle.propagation import Proposal
from jaxdsge.filters.particle.recursion import ParticleFilter, Plan
from jaxdsge.filters.state_space import StochasticEquation
from jaxdsge.numerics.triangular import standardised

_DEGREES_OF_FREEDOM = 10


@dataclass(frozen=True)
class BootstrapParticle(ParticleFilter):
    """The plain particle filter of Gordon, Salmond and Smith (1993). Its likelihood is unbiased.

    Each particle draws its shocks from their own distribution. Its weight is then multiplied by
    p(y_t | s_t), and the weighted mean of that density estimates p(y_t | y_1, ..., y_(t-1)).

    Args:
        particles: How many.
        resampling: "systematic", "stratified", "residual" or "multinomial".
        threshold: Resample when the effective sample falls below this share of the particles.
            At 1, resample in every period.
        fixed_random_numbers: Use the same ones for every vector of a batch or of a sampler.
    """

    particles: int = 40_000

    def propose(
        self, form: DisturbanceForm, period: Array, observed: Array, mean: Array, plan: Plan
    ) -> tuple[Proposal, Any]:
        return Proposal(), None


@dataclass(frozen=True)
class AuxiliaryParticle(ParticleFilter):
    """Pitt and Shephard's (1999) filter, which resamples by how well particles foretell the data.

    Particles are resampled with their weights times g(y_t | s_(t-1)), a Student t around each
    one's forecast, and then weighed by p(y_t | s_t) / g(y_t | s_(t-1)).

    Its likelihood is unbiased. The options are those of `BootstrapParticle`.
    """

    particles: int = 40_000

    def propose(
        self, form: DisturbanceForm, period: Array, observed: Array, mean: Array, plan: Plan
    ) -> tuple[Proposal, Any]:
        """Draw from the shocks' own distribution, after first-stage weights from a Student t."""
        # The errors' density at a particle's forecast would be far too sharp, since it leaves out
        # the shocks. A Student t with their spread at the particles' mean is safely broad.
        predicted_state, no_draw = form.predicted_state_in(period, mean), jnp.zeros(form.shocks)
        by_draw = StochasticEquation(
            lambda draw, _: form.expected(predicted_state, draw), jnp.zeros((0, 0)), (), True
        )
        spread = CentralDifferenceKalman().linearise(
            by_draw, *SquareRootGaussian(no_draw, jnp.eye(form.shocks))
        )
        covariance = spread.columns @ spread.columns.T
        covariance += form.noise_covariance(form.advance(predicted_state, no_draw))
        seen = ~jnp.isnan(observed)
        whiten = standardised(seen_factor(covariance, observed), jnp.eye(len(seen))) * seen
        # Where the mean is outside the model's domain all first-stage weights are equal.
        whiten = jnp.where(jnp.isfinite(whiten).all(), whiten, 0.0)
        values = jnp.nan_to_num(observed - spread.mean + form.expected(predicted_state, no_draw))

        def look_ahead(predicted_state: Array, _: list[Array]) -> tuple[list[Array], None]:
            pairs = zip(values, form.expected(predicted_state, no_draw), strict=True)
            gaps = apply_by_entry(whiten, stack([value - forecast for value, forecast in pairs]))
            distance = sum(gap * gap for gap in gaps) / _DEGREES_OF_FREEDOM
            return [-(_DEGREES_OF_FREEDOM + seen.sum()) / 2 * log(1 + distance)], None

        return Proposal(look_ahead=look_ahead), None
