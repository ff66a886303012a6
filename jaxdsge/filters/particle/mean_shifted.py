"""The mean shifted particle filter of Andreasen (2008), in the directions that shocks move."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxdsge.backend.compiler.stacking import stack, unstack
from jaxdsge.errors import require_flag, require_number
from jaxdsge.filters.gaussian import square_root
from jaxdsge.filters.gaussian.central_difference import CentralDifferenceKalman
from jaxdsge.filters.gaussian.square_root import SquareRootGaussian
from jaxdsge.filters.particle.defensive_mixture import (
    DEFENSIVE_SHARE,
    SharedGaussian,
    defensive_share,
    draw_from,
)
from jaxdsge.filters.particle.disturbance_form import DisturbanceForm
from jaxdsge.filters.particle.propagation import Proposal
from jaxdsge.filters.particle.recursion import ParticleFilter, Plan
from jaxdsge.filters.standardised_noise import local_variances
from jaxdsge.numerics.linalg import diagonal
from jaxdsge.numerics.triangular import standardised, triangular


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
        """One Gaussian for all particles. The factor of the state's covariance is carried on."""
        (shift, lower), carried = _inferred_draws(
            form, period, observed, SquareRootGaussian(mean, plan.carried)
        )
        lower, identity = self.spread * lower, jnp.eye(form.shocks)
        usual = SharedGaussian(unstack(shift), lower, standardised(lower, identity))
        laws, defence = form.transition.distributions, defensive_share(form)
        # A Gaussian update falls short of an outlier, so the backup widens with its size.
        sizes = 2 * jnp.sqrt(stack(local_variances(laws, usual.mean))) - 1
        wide = SharedGaussian(usual.mean, identity * sizes, identity / sizes)
        mixture = [(1 - DEFENSIVE_SHARE, usual), (DEFENSIVE_SHARE, wide)]
        mixture = mixture if self.backup else [(1.0, usual)]
        return Proposal(
            lambda _, __, normal: draw_from(mixture, laws, defence, normal),
            spare_normals=int(self.backup or defence > 0),
        ), carried


def _inferred_draws(
    form: DisturbanceForm, period: Array, observed: Array, last: SquareRootGaussian
) -> tuple[SquareRootGaussian, Array]:
    """The Gaussian of this period's draws given its data, and the updated state's factor."""
    linearise, order = CentralDifferenceKalman().linearise, len(last.mean)
    following = linearise(form.in_draws(period), *last)
    predicted, to_last = square_root.predict(following, linked=True)
    measured = linearise(form.space.measurement_in(period), *predicted)
    update, link = square_root.update(predicted, measured, observed, jnp.zeros_like(observed), True)
    gain = to_last.gain[order:]
    columns = jnp.hstack([gain @ link.gain, gain @ link.residual, to_last.residual[order:]])
    draws = SquareRootGaussian(gain @ link.offset, triangular(columns, jnp.zeros(form.shocks)))
    # Any proposal is valid, so where the step has no value the draws stay as they are.
    ok = jnp.isfinite(draws.mean).all() & (diagonal(draws.factor) > 0).all()
    draws = SquareRootGaussian(
        jnp.where(ok, draws.mean, 0.0), jnp.where(ok, draws.factor, jnp.eye(form.shocks))
    )
    return draws, jnp.where(ok, update.estimate.factor, last.factor)
