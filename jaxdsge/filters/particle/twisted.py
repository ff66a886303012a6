"""A particle filter steered by all later data, through a linear approximation of the model.

This is the twisted, or psi-auxiliary, filter of Guarniero, Johansen and Lee (2017), with the
Gaussian twisting functions of Vihola, Helske and Franks (2020).
"""

from dataclasses import KW_ONLY, dataclass
from typing import Any

from jax import Array

from jaxdsge.backend.compiler.stacking import unstack
from jaxdsge.errors import require_number
from jaxdsge.filters.filter import Filtered
from jaxdsge.filters.particle.defensive_mixture import defensive_share, draw_from
from jaxdsge.filters.particle.disturbance_form import DisturbanceForm
from jaxdsge.filters.particle.propagation import Proposal
from jaxdsge.filters.particle.recursion import ParticleFilter, Plan
from jaxdsge.filters.particle.smolyak_particle import SmolyakParticle
from jaxdsge.filters.particle.twist import twists
from jaxdsge.filters.state_space import Space
from jaxdsge.numerics.probability.distributions import Normal
from jaxdsge.status import first_problem

_SEQUENTIAL_SHARE = 0.25


@dataclass(frozen=True)
class TwistedParticle(ParticleFilter):
    """Steers the particles by all later data, so that outliers do not catch them out.

    Each period's draws are tilted by a Gaussian approximation to p(y_t, ..., y_T | s_t), which the
    weights divide out again (Guarniero, Johansen and Lee, 2017).

    Its likelihood is unbiased, and has no noise at all on a linear model with normal errors. It
    suits models that are near linear. The other options are those of `BootstrapParticle`.

    Args:
        defensive: The share of the draws and of the resampling that ignore the twist. They bound
            the weights, and reach shocks that fit the data far from the linear approximation's,
            at the price of some noise. If some noise is not normal, the share is at least a tenth.
    """

    particles: int = 2_000
    _: KW_ONLY
    defensive: float = 0.0

    aims_at_smoothing = True

    def __post_init__(self) -> None:
        super().__post_init__()
        require_number("defensive", self.defensive, "from 0 to below 1", lambda x: 0 <= x < 1)

    @property
    def sequential(self) -> SmolyakParticle:
        # Particles that are steered by later data give poor estimates given earlier data alone.
        return SmolyakParticle(**{n: x for n, x in vars(self).items() if n != "defensive"})

    def run(self, space: Space, observations: Array, presample: int, key: Any) -> Filtered:
        """A presample's likelihood needs a run of its own, which later data do not steer."""
        whole = super().run(space, observations, 0, key)
        if not presample:
            return whole
        first = super().run(space, observations[:presample], 0, key)
        terms = whole.contributions
        terms = terms.at[presample].add(terms[:presample].sum() - first.log_likelihood)
        return whole._replace(
            log_likelihood=whole.log_likelihood - first.log_likelihood,
            status=first_problem(whole.status, first.status),
            contributions=terms,
        )

    def plan(self, form: DisturbanceForm, observations: Array) -> Plan:
        start, periods = twists(form, observations)
        mixture, laws = [(1.0, start.around(unstack(start.shift)))], [Normal()] * len(start.shift)
        defence = defensive_share(form, self.defensive)
        return Plan(None, periods, lambda _, __, normal: draw_from(mixture, laws, defence, normal))

    def propose(
        self, form: DisturbanceForm, period: Array, observed: Array, mean: Array, plan: Plan
    ) -> tuple[Proposal, Any]:
        """Draw from the twist. Thick-tailed errors add a share of the sequential proposal."""
        today, defence = plan.by_period, defensive_share(form, self.defensive)
        # An outlier may be an error or a shock, and the twist follows only one of the two paths.
        # The sequential filter's proposal keeps particles on the other.
        thick = any(law.has_thick_tails for law in form.space.error_distributions)
        shares = (1 - _SEQUENTIAL_SHARE, _SEQUENTIAL_SHARE) if thick else (1.0,)

        def look_ahead(predicted_state: Array, _: list[Array]) -> tuple[list[Array], Any]:
            guess, centre = today.look_ahead(form, predicted_state)
            if not thick:
                return [guess], (centre, [])
            other, mixture, _ = self.sequential.update(form, observed).mixture(predicted_state)
            return [guess, other], (centre, mixture)

        def draw(predicted_state: Array, cached: Any, normal: Array) -> tuple[Array, Array]:
            centre, others = cached
            mixture = [(shares[0], today.twist.around(centre))]
            mixture += [(_SEQUENTIAL_SHARE * share, part) for share, part in others]
            return draw_from(mixture, form.transition.distributions, defence, normal)

        guess_shares = tuple((1 - defence) * share for share in shares)
        return Proposal(draw, look_ahead, int(defence > 0), guess_shares=guess_shares), None
