"""A particle filter steered by all later data, through a linear approximation of the model.

This is the twisted, or psi-auxiliary, filter of Guarniero, Johansen and Lee (2017), with the
Gaussian twisting functions of Vihola, Helske and Franks (2020).
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdsge.filters.central_difference import CentralDifferenceKalman
from jaxdsge.filters.filter import Filter, Filtered, Mixtures
from jaxdsge.filters.gaussian_smoother import smooth
from jaxdsge.filters.motion import Motion, log_normal, seen_factor
from jaxdsge.filters.particle import ParticleFilter, Plan
from jaxdsge.filters.smolyak_particle import SmolyakParticle
from jaxdsge.filters.square_root import Root
from jaxdsge.filters.state_space import Space
from jaxdsge.filters.swarm import Proposal
from jaxdsge.numerics.entries import times
from jaxdsge.numerics.linalg import stack
from jaxdsge.numerics.newton import with_jacobian
from jaxdsge.numerics.triangular import standardised
from jaxdsge.status import first_problem


class _Fit(NamedTuple):
    """The log density of later data is about -|misfit + slopes (x - centre)|^2 / 2."""

    centre: Array
    misfit: Array
    slopes: Array


class _Steering(NamedTuple):
    """A period's draws are about N(shift + gain (seed - fit.centre), factor factor')."""

    fit: _Fit  # as a function of the seed
    shift: Array
    gain: Array
    factor: Array

    def draw(self, seed: Any, memo: Any, normal: Array) -> tuple[Array, Array]:
        inputs = [1.0, *normal, *([] if seed is None else self._gaps(seed))]
        result = stack(times(jnp.column_stack([self.shift, self.factor, self.gain]), inputs))
        volume = jnp.log(jnp.abs(jnp.diag(self.factor))).sum()
        return result, log_normal(result) - log_normal(normal) + volume

    def look_ahead(self, seed: Array) -> tuple[Array, None]:
        matrix = jnp.column_stack([self.fit.misfit, self.fit.slopes])
        return log_normal(stack(times(matrix, [1.0, *self._gaps(seed)]))), None

    def _gaps(self, seed: Array) -> list[Array]:
        return [own - centre for own, centre in zip(seed, self.fit.centre, strict=True)]


@dataclass(frozen=True)
class TwistedParticle(ParticleFilter):
    """Steers the particles by all later data, so that outliers do not catch them out.

    Its likelihood is unbiased, and has no noise at all on a linear model with normal errors. It
    suits models that are near linear. The options are those of `BootstrapParticle`.
    """

    particles: int = 2_000

    _aims_at_smoothing = True

    @property
    def _step_by_step(self) -> Filter:
        # Particles that know the future make poor estimates that must not.
        return SmolyakParticle(**vars(self))

    def _run(self, space: Space, observations: Array, presample: int, key: Any) -> Filtered:
        whole = super()._run(space, observations, 0, key)
        if not presample:
            return whole
        # For the same reason, the presample's share needs a run that ends with it.
        first = super()._run(space, observations[:presample], 0, key)
        terms = whole.contributions
        terms = terms.at[presample].add(terms[:presample].sum() - first.log_likelihood)
        return whole._replace(
            log_likelihood=whole.log_likelihood - first.log_likelihood,
            status=first_problem(whole.status, first.status),
            contributions=terms,
        )

    def _plan(self, motion: Motion, observations: Array) -> Plan:
        path = smooth(
            CentralDifferenceKalman()._linearise, motion.space, observations, None, motion.in_draws
        )
        assert isinstance(path.states, Mixtures) and isinstance(path.shocks, Mixtures)
        last_states = jnp.concatenate([path.initial[None], path.states.means[:-1, 0]])
        seeds = jax.vmap(motion.seed_into)(jnp.arange(len(observations)), last_states)

        def back(later: _Fit, row: tuple[Array, Array, Array]) -> tuple[_Fit, _Steering]:
            seed, draw, observed = row
            state, seen = motion.advance(seed, draw), ~jnp.isnan(observed)
            lower = seen_factor(motion.noise_covariance(state), observed)

            def misfits(seed: Array, draw: Array) -> Array:
                state = motion.advance(seed, draw)
                gaps = jnp.where(seen, motion.measurement.quiet(state) - observed, 0.0)
                ahead = later.misfit + later.slopes @ (motion.seed(state) - later.centre)
                return jnp.concatenate([standardised(lower, gaps), ahead])

            steering = _steering(misfits, seed, draw)
            return steering.fit, steering

        order, rows = len(path.initial), (seeds, path.shocks.means[:, 0], observations)
        nothing = _Fit(path.initial, jnp.zeros(order), jnp.zeros((order, order)))
        first, by_period = lax.scan(back, nothing, rows, reverse=True)
        initial = Root.of(motion.space.initial)

        def first_misfits(_: Array, draw: Array) -> Array:
            seed = motion.first_seed(initial.mean + initial.factor @ draw)
            return first.misfit + first.slopes @ (seed - first.centre)

        draw = standardised(initial.factor, path.initial - initial.mean)
        return Plan(None, by_period, _steering(first_misfits, jnp.zeros(0), draw).draw)

    def _propose(
        self, motion: Motion, period: Array, observed: Array, mean: Array, plan: Plan
    ) -> tuple[Proposal, Any]:
        return Proposal(plan.by_period.draw, plan.by_period.look_ahead), None


def _steering(misfits: Any, seed: Array, draw: Array) -> _Steering:
    """Linearise at this seed and draw, add the draw's own density, and integrate it out."""
    count, order = len(draw), len(seed)
    values, slopes = with_jacobian(
        lambda both: stack([*both[:count], *misfits(both[count:], both[:count])])
    )(jnp.concatenate([draw, seed]))
    upper = jnp.linalg.qr(jnp.column_stack([slopes, values]), mode="r")
    factor = jax.scipy.linalg.solve_triangular(upper[:count, :count], jnp.eye(count))
    rest = upper[count : count + order, count:]
    return _Steering(
        _Fit(seed, rest[:, -1], rest[:, :-1]),
        draw - factor @ upper[:count, -1],
        -factor @ upper[:count, count:-1],
        factor,
    )
