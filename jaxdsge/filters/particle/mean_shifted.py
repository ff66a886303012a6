"""The mean shifted particle filter of Andreasen (2008), in the directions that shocks move."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsge.backend.compiler.entries import apply_by_entry
from jaxdsge.backend.compiler.stacking import stack
from jaxdsge.errors import require_flag, require_number
from jaxdsge.filters.gaussian import square_root
from jaxdsge.filters.gaussian.central_difference import CentralDifferenceKalman
from jaxdsge.filters.gaussian.square_root import SquareRootGaussian
from jaxdsge.filters.particle.defensive_mixture import log_mixture, usual_or_backup
from jaxdsge.filters.particle.disturbance_form import DisturbanceForm, log_normal
from jaxdsge.filters.particle.propagation import Proposal
from jaxdsge.filters.particle.recursion import ParticleFilter, Plan
from jaxdsge.numerics.linalg import diagonal
from jaxdsge.numerics.probability.distributions import Normal
from jaxdsge.numerics.triangular import standardised, triangular

_KNOTS = np.linspace(-12, 12, 961)


@dataclass(frozen=True)
class MeanShiftedParticle(ParticleFilter):
    """Draws the shocks around what one step of the central difference filter infers from the data.

    This is Andreasen's (2008) filter. The proposal q is one Gaussian for all particles, and the
    weight is p(y_t | s_t) p(e_t) / q(e_t). Its likelihood is unbiased. It has the options of
    `BootstrapParticle`, and these:

    Args:
        backup: Draw a tenth of the particles with the shocks' own standard deviations. This
            defensive mixture keeps the weights from collapsing.
        spread: A multiple of the proposal's standard deviations.
    """

    _: KW_ONLY
    backup: bool = True
    spread: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        require_flag("backup", self.backup)
        require_number("spread", self.spread, "above 0", lambda x: x > 0)

    def plan(self, form: DisturbanceForm, observations: Array) -> Plan:
        return Plan(carried=SquareRootGaussian.of(form.space.initial).factor)

    def propose(
        self, form: DisturbanceForm, period: Array, observed: Array, mean: Array, plan: Plan
    ) -> tuple[Proposal, Any]:
        (shift, lower), carried = _inferred_draws(
            form, period, observed, SquareRootGaussian(mean, plan.carried)
        )
        lower, count = self.spread * lower, form.shocks
        inverse, log_volume = standardised(lower, jnp.eye(count)), jnp.log(diagonal(lower)).sum()

        def draw(predicted_state: Array, cached: None, normal: Array) -> tuple[Array, Array]:
            standard = normal[:count]
            gap, log_proposal = apply_by_entry(lower, standard), log_normal(standard) - log_volume
            if self.backup:
                gap = usual_or_backup(gap, standard, normal[count])
                usual = log_normal(apply_by_entry(inverse, gap)) - log_volume
                log_proposal = log_mixture(usual, log_normal(gap))
            result = stack([a + b for a, b in zip(shift, gap, strict=True)])
            return result, log_normal(result) - log_proposal

        return Proposal(draw, spare_normals=int(self.backup)), carried


def _inferred_draws(
    form: DisturbanceForm, period: Array, observed: Array, last: SquareRootGaussian
) -> tuple[SquareRootGaussian, Array]:
    """This period's normal draws given its data, and the state's new factor."""
    linearise, order = CentralDifferenceKalman().linearise, len(last.mean)
    # One linear step in the draw would far overshoot an outlier of a shock with thick tails.
    # So it infers the shock itself, and the result is carried over to the draw.
    laws = form.transition.distributions
    thick = [law.has_thick_tails for law in laws]
    as_normal = tuple(
        Normal() if is_thick else law for law, is_thick in zip(laws, thick, strict=True)
    )
    following = linearise(form.in_draws(period, as_normal), *last)
    predicted, to_last = square_root.predict(following, linked=True)
    measured = linearise(form.space.measurement_in(period), *predicted)
    update, link = square_root.update(predicted, measured, observed, jnp.zeros_like(observed), True)
    gain = to_last.gain[order:]
    columns = jnp.hstack([gain @ link.gain, gain @ link.residual, to_last.residual[order:]])
    draws = SquareRootGaussian(gain @ link.offset, triangular(columns, jnp.zeros(form.shocks)))
    for i in np.flatnonzero(thick):
        sd = jnp.linalg.norm(draws.factor[i])
        ends = draws.mean[i] + sd * np.array([-1.0, 1.0])
        low, high = jnp.interp(ends, laws[i].from_normal(jnp.asarray(_KNOTS)), _KNOTS)
        factor = draws.factor.at[i].multiply((high - low) / (2 * sd))
        draws = SquareRootGaussian(draws.mean.at[i].set((low + high) / 2), factor)
    # Any proposal is valid, so where the step has no value the draws stay as they are.
    ok = jnp.isfinite(draws.mean).all() & (diagonal(draws.factor) > 0).all()
    draws = SquareRootGaussian(
        jnp.where(ok, draws.mean, 0.0), jnp.where(ok, draws.factor, jnp.eye(form.shocks))
    )
    return draws, jnp.where(ok, update.estimate.factor, last.factor)
