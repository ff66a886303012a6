"""A particle filter steered by all later data, through a linear approximation of the model.

This is the twisted, or psi-auxiliary, filter of Guarniero, Johansen and Lee (2017), with the
Gaussian twisting functions of Vihola, Helske and Franks (2020).
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.backend.entries import times
from jaxdsge.backend.stacking import stack
from jaxdsge.filters.filter import Filter, Filtered, Mixtures
from jaxdsge.filters.gaussian.central_difference import CentralDifferenceKalman
from jaxdsge.filters.gaussian.smoother import smooth
from jaxdsge.filters.gaussian.square_root import SquareRootGaussian
from jaxdsge.filters.particle.disturbance_form import DisturbanceForm, log_normal, seen_factor
from jaxdsge.filters.particle.propagation import Proposal
from jaxdsge.filters.particle.recursion import ParticleFilter, Plan
from jaxdsge.filters.particle.smolyak_particle import SmolyakParticle
from jaxdsge.filters.state_space import Space
from jaxdsge.numerics.newton import with_jacobian
from jaxdsge.numerics.triangular import standardised
from jaxdsge.status import first_problem

_LINEARISATIONS = 4
_SHARES = np.array([1.0, 0.3])


class _Path(NamedTuple):
    """Where the model is linearised."""

    start: Array  # the initial state's standard normal draw
    seeds: Array
    draws: Array
    cost: Array  # the sum of squared draws and standardised errors


class _Fit(NamedTuple):
    """The log density of later data is about -|misfit + slopes (x - centre)|^2 / 2."""

    centre: Array
    misfit: Array
    slopes: Array

    def at(self, seed: Array) -> Array:
        return self.misfit + self.slopes @ (seed - self.centre)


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

    def or_none(self) -> "_Steering":
        """Any steering gives valid weights, so one that has no value becomes no steering."""
        finite = jnp.isfinite(sum(part.sum() for part in jax.tree.leaves(self)))
        none = jax.tree.map(jnp.zeros_like, self)._replace(factor=jnp.eye(len(self.shift)))
        return jax.tree.map(functools.partial(jnp.where, finite), self, none)

    def _gaps(self, seed: Array) -> list[Array]:
        return [own - centre for own, centre in zip(seed, self.fit.centre, strict=True)]


@dataclass(frozen=True)
class TwistedParticle(ParticleFilter):
    """Steers the particles by all later data, so that outliers do not catch them out.

    Its likelihood is unbiased, and has no noise at all on a linear model with normal errors. It
    suits models that are near linear. The options are those of `BootstrapParticle`.
    """

    particles: int = 2_000

    aims_at_smoothing = True

    @property
    def sequential(self) -> Filter:
        # Particles that know the future make poor estimates that must not.
        return SmolyakParticle(**vars(self))

    def run(self, space: Space, observations: Array, presample: int, key: Any) -> Filtered:
        whole = super().run(space, observations, 0, key)
        if not presample:
            return whole
        # For the same reason, the presample's share needs a run that ends with it.
        first = super().run(space, observations[:presample], 0, key)
        terms = whole.contributions
        terms = terms.at[presample].add(terms[:presample].sum() - first.log_likelihood)
        return whole._replace(
            log_likelihood=whole.log_likelihood - first.log_likelihood,
            status=first_problem(whole.status, first.status),
            contributions=terms,
        )

    def _plan(self, motion: DisturbanceForm, observations: Array) -> Plan:
        def refine(_: Array, last: tuple[_Path, Any]) -> tuple[_Path, Any]:
            """A Gauss-Newton step on the whole path, if a whole or a short one fits better."""
            path, plan = last[0], _linearised(motion, observations, last[0])
            tried = jax.vmap(lambda share: _steered(motion, observations, path, plan, share))(
                _SHARES
            )
            best = jnp.argmin(jnp.nan_to_num(tried.cost, nan=jnp.inf))
            better = tried.cost[best] < path.cost
            return jax.tree.map(
                lambda new, old: jnp.where(better, new[best], old), tried, path
            ), plan

        path = _smoothed_path(motion, observations)
        shapes = jax.eval_shape(lambda: _linearised(motion, observations, path))
        blank = jax.tree.map(lambda part: jnp.zeros(part.shape), shapes)
        first, by_period = lax.fori_loop(0, _LINEARISATIONS, refine, (path, blank))[1]
        return Plan(None, jax.vmap(_Steering.or_none)(by_period), first.or_none().draw)

    def _propose(
        self, motion: DisturbanceForm, period: Array, observed: Array, mean: Array, plan: Plan
    ) -> tuple[Proposal, Any]:
        return Proposal(plan.by_period.draw, plan.by_period.look_ahead), None


def _smoothed_path(motion: DisturbanceForm, observations: Array) -> _Path:
    linearise, initial = (
        CentralDifferenceKalman().linearise,
        SquareRootGaussian.of(motion.space.initial),
    )
    smoothed = smooth(linearise, motion.space, observations, None, motion.in_draws)
    assert isinstance(smoothed.states, Mixtures) and isinstance(smoothed.shocks, Mixtures)
    last_states = jnp.concatenate([smoothed.initial[None], smoothed.states.means[:-1, 0]])
    path = _Path(
        standardised(initial.factor, smoothed.initial - initial.mean),
        jax.vmap(motion.seed_into)(jnp.arange(len(observations)), last_states),
        smoothed.shocks.means[:, 0],
        jnp.asarray(jnp.inf, dtype=float),  # Its means need not follow from one another.
    )
    # If the smoother's points left the model's domain, the search starts from no shocks at all.
    calm = _Path(0.0, motion.first_seed(initial.mean), 0.0, path.cost)  # type: ignore[arg-type]
    finite = jnp.isfinite(path.seeds.sum() + path.draws.sum())
    return jax.tree.map(functools.partial(jnp.where, finite), path, calm)


def _misfits(motion: DisturbanceForm, observed: Array, around: Array) -> Callable[[Array], Array]:
    """A state's standardised errors, with their size taken at the state `around`."""
    lower = seen_factor(motion.noise_covariance(around), observed)
    values, seen = jnp.nan_to_num(observed), ~jnp.isnan(observed)
    return lambda state: standardised(
        lower, jnp.where(seen, motion.measurement.without_noise(state) - values, 0.0)
    )


def _first_seed(motion: DisturbanceForm, draw: Array) -> Array:
    initial = SquareRootGaussian.of(motion.space.initial)
    return motion.first_seed(initial.mean + initial.factor @ draw)


def _linearised(
    motion: DisturbanceForm, observations: Array, path: _Path
) -> tuple[_Steering, _Steering]:
    """The steering of the initial state, and of each period."""

    def back(later: _Fit, row: tuple[Array, Array, Array]) -> tuple[_Fit, _Steering]:
        seed, draw, observed = row
        today = _misfits(motion, observed, motion.advance(seed, draw))

        def misfits(seed: Array, draw: Array) -> Array:
            state = motion.advance(seed, draw)
            return jnp.concatenate([today(state), later.at(motion.seed(state))])

        steering = _steering(misfits, seed, draw)
        return steering.fit, steering

    order, rows = len(path.start), (path.seeds, path.draws, observations)
    nothing = _Fit(path.seeds[-1], jnp.zeros(order), jnp.zeros((order, order)))
    first, by_period = lax.scan(back, nothing, rows, reverse=True)
    start = _steering(lambda _, draw: first.at(_first_seed(motion, draw)), jnp.zeros(0), path.start)
    return start, by_period


def _steered(
    motion: DisturbanceForm,
    observations: Array,
    last: _Path,
    plan: tuple[_Steering, _Steering],
    share: Array,
) -> _Path:
    """The path that the steering takes with no noise, going this share of the way from the last."""

    def step(seed: Array, row: tuple[_Steering, Array, Array]) -> tuple[Array, tuple]:
        steering, draw, observed = row
        draw += share * (steering.shift - draw) + steering.gain @ (seed - steering.fit.centre)
        state = motion.advance(seed, draw)
        misfits = _misfits(motion, observed, state)(state)
        return motion.seed(state), (seed, draw, draw @ draw + misfits @ misfits)

    start = last.start + share * (plan[0].shift - last.start)
    rows = plan[1], last.draws, observations
    _, (seeds, draws, costs) = lax.scan(step, _first_seed(motion, start), rows)
    return _Path(start, seeds, draws, start @ start + costs.sum())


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
