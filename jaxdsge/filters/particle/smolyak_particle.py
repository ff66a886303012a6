"""The Smolyak particle filter of Winschel and Kraetzig (2008)."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Literal

from jax import Array

from jaxdsge.backend.compiler.stacking import stack, unstack
from jaxdsge.errors import Error, require_count
from jaxdsge.filters.filter import Filter, SpaceProperties
from jaxdsge.filters.particle.defensive_mixture import defensive_share, draw_from
from jaxdsge.filters.particle.disturbance_form import DisturbanceForm
from jaxdsge.filters.particle.exact_observables import ExactObservables
from jaxdsge.filters.particle.gaussian_update import GaussianUpdate, with_held
from jaxdsge.filters.particle.propagation import Proposal
from jaxdsge.filters.particle.recursion import ParticleFilter, Plan
from jaxdsge.numerics.probability.quadrature import require_level

# Under normal noise only the model's curvature can thicken the tails, and less defence serves.
_LEAST_DEFENCE = 0.01
_BLUR = 1e-6


@dataclass(frozen=True)
class SmolyakParticle(ParticleFilter):
    """Draws each particle's shocks from its own Gaussian update, by sparse quadrature.

    The proposal q(e_t | s_(t-1), y_t) is a Gaussian approximation to the optimal one, and the exact
    weight is p(y_t | s_t) p(e_t) / q (Winschel and Kraetzig, 2008).

    It suits small measurement errors, and needs none. If the observables are linear in normal
    shocks, given the last state, q is the optimal proposal itself. Otherwise it has a defensive
    part, and a Gaussian for each shock or error whose thick tails could explain an outlier.

    It has the options of `BootstrapParticle`, and these:

    Args:
        level: Of the quadrature over the shocks.
        weights: "exact" needs a measurement error on each observable. "solved" needs none: it
            solves for as many shocks as there are observables without one. Both give an unbiased
            likelihood, and the default is the one that serves. "uncorrected" takes each Gaussian
            update as exact, as the paper does.
        passes: Each pass after the first integrates again, around what the last one inferred.
            By default 2, or 4 if some noise is not normal; but 1 for uncorrected weights.
    """

    particles: int = 2_000
    _: KW_ONLY
    level: int = 2
    weights: Literal["exact", "solved", "uncorrected"] | None = None
    passes: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require_level("level", self.level, 2)
        if self.weights not in (None, "exact", "solved", "uncorrected"):
            raise Error(
                f"weights must be 'exact', 'solved' or 'uncorrected', not {self.weights!r}."
            )
        if self.passes is not None:
            require_count("passes", self.passes, 1)

    @property
    def needs_measurement_errors(self) -> bool:
        return self.weights not in ("solved", "uncorrected")

    def suited_to(self, properties: SpaceProperties) -> Filter:
        """Choose solved weights if an observable has no error. Refuse options that need one."""
        lacking = f"{', '.join(properties.exact_observables)} has no measurement error of its own"
        if properties.exact_observables and self.weights == "exact":
            raise Error(f"Exact weights need measurement errors, and {lacking}. Leave out weights.")
        if self.weights == "uncorrected":
            if properties.exact_observables and (self.passes or 1) > 1:
                raise Error(f"Uncorrected weights allow only one pass here, since {lacking}.")
            return self
        super().suited_to(properties._replace(exact_observables=()))
        return replace(self, weights="solved") if properties.exact_observables else self

    def update(self, form: DisturbanceForm, observed: Array) -> GaussianUpdate:
        passes = self.passes or (2 if form.is_normal else 4)
        return GaussianUpdate(
            form, observed, self.level, passes, blur=_BLUR * (self.weights == "solved")
        )

    def propose(
        self, form: DisturbanceForm, period: Array, observed: Array, mean: Array, plan: Plan
    ) -> tuple[Proposal, Any]:
        """Update each particle before resampling, so that its density is a first-stage weight."""
        if self.weights == "uncorrected":
            return _uncorrected(form, observed, self.level, self.passes or 1), None
        if form.is_linear_in_normal_shocks():
            return _uncorrected(form, observed, 2, 1), None  # There is nothing to correct.
        update, defence = self.update(form, observed), defensive_share(form, _LEAST_DEFENCE)
        exact = None
        if self.weights == "solved":
            exact = ExactObservables(form, observed, form.predicted_state_in(period, mean))

        def look_ahead(predicted_state: Array, normals: list[Array]) -> tuple[list[Array], Any]:
            guess, mixture, held = update.mixture(predicted_state, normals or None)
            return [guess], (mixture, held)

        def draw(predicted_state: Array, cached: Any, normal: Array) -> tuple[Array, Array]:
            # A held or solved shock is drawn too, and then replaced. Its ratio has a mean of 1.
            mixture, held = cached
            parts = [(share, exact.marginal(part) if exact else part) for share, part in mixture]
            drawn, log_ratio = draw_from(parts, form.transition.distributions, defence, normal)
            drawn = stack(with_held(held, unstack(drawn)))
            if exact is None:
                return drawn, log_ratio
            solved, log_factor = exact.solve(predicted_state, drawn, mixture[0][1].mean)
            return solved, log_ratio + log_factor

        return Proposal(
            draw,
            look_ahead,
            spare_normals=1,
            guess_shares=(1 - defence,),
            early_normals=form.shocks if form.shocks > 1 and update.passes > 1 else 0,
            is_ambiguous=exact.has_second_root() if exact else False,
        ), None


def _uncorrected(form: DisturbanceForm, observed: Array, level: int, passes: int) -> Proposal:
    """The proposal that takes each particle's Gaussian update as exact."""
    update = GaussianUpdate(form, observed, level, passes, is_proposal=False)

    def look_ahead(predicted_state: Array, _: list[Array]) -> tuple[list[Array], Any]:
        result = update.run(predicted_state)
        return [result.log_density], result.shocks

    return Proposal(
        lambda _, shocks, normal: (stack(shocks.placed(unstack(normal))), 0.0),
        look_ahead,
        corrected=False,
    )
