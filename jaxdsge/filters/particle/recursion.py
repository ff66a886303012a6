"""The one recursion of the particle filters. They differ only in their proposals."""

import abc
import math
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.errors import Error, require_count, require_flag, require_number, suggestion
from jaxdsge.filters.filter import Filter, Filtered, Smoothed, SpaceProperties
from jaxdsge.filters.particle import propagation, resampling
from jaxdsge.filters.particle.disturbance_form import DisturbanceForm
from jaxdsge.filters.particle.genealogy import KEPT_DRAWS, smooth
from jaxdsge.filters.state_space import Space
from jaxdsge.status import Status, first_problem, unless

# The devices exchange their particles in every period. That pays only from this many for each, and
# only if a particle has enough states for its move to cost more than its exchange.
_PARTICLES_A_DEVICE, _FEWEST_STATES_TO_DIVIDE = 4_000, 5


class Plan(NamedTuple):
    """What a filter works out before the first period."""

    carried: Any = None  # handed from each period's proposal to the next
    by_period: Any = None  # arrays with a first axis of periods
    start: propagation.Draw | None = None  # draws the standard normals behind the initial state


@dataclass(frozen=True)
class ParticleFilter(Filter):
    """Sequential importance sampling with resampling (Herbst and Schorfheide, 2016, chapter 8).

    In each period the particles are resampled if their effective sample is low, moved by draws
    from a proposal q, and weighed by p(y_t | s_t) p(e_t) / q(e_t). A subclass gives `propose`.
    """

    particles: int = 10_000
    _: KW_ONLY
    resampling: Literal["systematic", "stratified", "residual", "multinomial"] = "systematic"
    threshold: float = 0.5
    fixed_random_numbers: bool = False

    is_random = learns_volatility = follows_shock_scales = True
    # Whether the proposal sees later data. Only the weights times the guesses are then even.
    aims_at_smoothing = False

    def __post_init__(self) -> None:
        require_count("particles", self.particles, 2)
        if not isinstance(self.resampling, str) or self.resampling not in resampling.SCHEMES:
            hint = suggestion(self.resampling, resampling.SCHEMES)
            raise Error(f"There is no resampling scheme {self.resampling!r}.{hint}")
        require_number("threshold", self.threshold, "from 0 to 1", lambda x: 0 <= x <= 1)
        require_flag("fixed_random_numbers", self.fixed_random_numbers)

    def plan(self, form: DisturbanceForm, observations: Array) -> Plan:
        return Plan()

    @abc.abstractmethod
    def propose(
        self, form: DisturbanceForm, period: Array, observed: Array, mean: Array, plan: Plan
    ) -> tuple[propagation.Proposal, Any]:
        """This period's proposal, and what to hand to the next as `plan.carried`.

        Args:
            form: The state space, as a function of the standardised shocks.
            period: Counted from 0.
            observed: This period's data, with NaN where missing.
            mean: The filtered mean of the last period's state.
            plan: From `plan`, with this period's row of `by_period`.
        """

    @property
    def is_vectorised(self) -> bool:  # type: ignore[override]
        return self.particles >= 128

    @property
    def has_fixed_random_numbers(self) -> bool:
        return self.fixed_random_numbers

    @property
    def needs_measurement_errors(self) -> bool:
        return True

    def run(self, space: Space, observations: Array, presample: int, key: Any) -> Filtered:
        """Filter the data. The `history` holds the initial states and the particles' genealogy."""
        form, periods = DisturbanceForm(space), jnp.arange(len(observations))
        plan, (first_key, key) = self.plan(form, observations), jax.random.split(key)
        first, starts = propagation.start(form, plan.start, self.particles, first_key)

        def step(last: tuple[propagation.Particles, Any], row: tuple) -> tuple[tuple, tuple]:
            (old, carried), (period, observed, planned) = last, row
            period_plan, period_key = Plan(carried, planned), jax.random.fold_in(key, period)
            today = form.in_period(period)
            proposal, carried = self.propose(today, period, observed, old.mean, period_plan)
            new, record = propagation.step(
                today, proposal, self._resample, old, observed, period_key
            )
            return (new, carried), (new.mean, new.draws, record, jnp.asarray(proposal.is_ambiguous))

        rows = periods, observations, plan.by_period
        (end, _), (means, draws, records, ambiguous) = lax.scan(step, (first, plan.carried), rows)
        terms = records.contribution.at[0].add(first.weights.log_sum)
        diagnostics, genealogy = records.diagnostics, records.genealogy
        if self.aims_at_smoothing:
            diagnostics = diagnostics._replace(ess=records.auxiliary.ess)
            weights = jnp.concatenate([records.auxiliary.relative[1:], genealogy.weights[-1:]])
            genealogy = genealogy._replace(weights=weights)
        singular = (
            form.is_singular(observations) if self.needs_measurement_errors else jnp.asarray(False)
        )
        extinct = ~jnp.isfinite(terms)
        undefined = extinct.any() & (diagnostics.undefined[extinct.argmax()] > 0.5)
        status = first_problem(
            unless(~singular, Status.SINGULAR_COVARIANCE),
            unless(~ambiguous.any(), Status.SHOCKS_NOT_UNIQUE),
            unless(~undefined, Status.UNDEFINED_IN_FILTER),
            unless(~extinct.any(), Status.NO_PARTICLE_FITS),
        )
        total, grid_coordinates = (
            jnp.sum(terms * (periods >= presample)),
            jax.vmap(space.grid_coordinates)(means),
        )
        extremes, history = (
            (grid_coordinates.min(axis=0), grid_coordinates.max(axis=0)),
            (starts, genealogy),
        )
        return Filtered(
            total,
            status,
            *extremes,
            grid_coordinates,
            terms,
            draws,
            end.draws,
            diagnostics,
            history,
        )

    def _resample(self, key: Array, weights: propagation.Weights) -> tuple[Array, Array]:
        count = self.particles

        def resample() -> tuple[Array, Array]:
            ancestors = resampling.SCHEMES[self.resampling](key, weights.relative)
            return ancestors, jnp.full(count, -math.log(count), dtype=float)

        def keep() -> tuple[Array, Array]:
            return jnp.arange(count, dtype=jnp.uint32), weights.logs - weights.log_sum

        if self.threshold == 1:
            return resample()
        return lax.cond(weights.ess < self.threshold * count, resample, keep)

    def smooth(self, space: Space, observations: Array, filtered: Filtered) -> Any:
        return filtered.history

    def finish_smoothing(self, history: Any, lag: int | None, pooled: int = 1) -> Smoothed:
        starts, genealogy = jax.tree.map(np.asarray, history)
        return smooth(starts, genealogy, lag, pooled)

    def suited_to(self, properties: SpaceProperties) -> Filter:
        """Raise unless the measurement errors have a density by which to weigh the particles."""
        name = type(self).__name__
        if properties.exact_observables:
            raise Error(
                f"{name} weighs particles by the density of the measurement errors, and there is "
                f"none of its own on {', '.join(properties.exact_observables)}. Add "
                "measurement errors, or use jd.SmolyakParticle() or jd.CentralDifferenceKalman(), "
                "which need none."
            )
        if properties.no_density:
            raise Error(
                f"{name} needs the density of the measurement errors, but {properties.no_density}. "
                "A Gaussian filter, such as jd.CentralDifferenceKalman(), needs only their moments."
            )
        return self

    def finer(self) -> Filter:
        return replace(self, particles=4 * self.particles)

    def kept_bytes(self, states: int, smoothing: bool) -> int:
        return 8 * (states + 2) * (min(self.particles, KEPT_DRAWS) + smoothing * self.particles)

    def useful_devices(self, states: int) -> int:
        return self.particles // _PARTICLES_A_DEVICE if states >= _FEWEST_STATES_TO_DIVIDE else 1

    def working_bytes(self, states: int) -> int:
        return 8 * self.particles * (3 * states + 12)
