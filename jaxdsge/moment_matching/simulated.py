"""A statistic of simulated samples that are like the data: as long, and with the same gaps."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.backend.compiler.stacking import stack
from jaxdsge.errors import SolveError
from jaxdsge.likelihood.state_space.source import ModelInputs, ModelSource
from jaxdsge.moment_matching.criterion import Predicted, Prediction, expansions_of, noise_factor
from jaxdsge.moment_matching.statistics import Statistic
from jaxdsge.numerics.probability.distributions import from_normal
from jaxdsge.solvers.dynamics import Dynamics
from jaxdsge.solvers.perturbation.unit_roots import stable_part
from jaxdsge.status import Status, first_problem, unless

_EXPLODED = 1e6  # A path has exploded if a state reaches this multiple of the steady state.
_SQUARINGS = 20
_SAMPLES_AT_ONCE, _FEWEST_SAMPLES, _SAMPLES_PER_STATISTIC = 100, 1_000, 50


class Noise(NamedTuple):
    """Standardised draws, periods x samples x names, which all parameter vectors share."""

    shocks: Any  # with the periods of burn-in first
    errors: Any  # of measurement
    present: Any  # periods x series: where the data are not missing

    @classmethod
    def draw(
        cls,
        source: ModelSource,
        present: np.ndarray,
        samples: int,
        burn_in: int,
        generator: np.random.Generator,
    ) -> "Noise":
        """Draw from the model's distributions, for samples as long as `present` and burn-in."""

        def drawn(laws: tuple, periods: int) -> Any:
            return from_normal(laws, generator.standard_normal((periods, samples, len(laws))))  # type: ignore[arg-type]

        count, laws = len(source.shock_names), source.distributions
        shocks = drawn(laws[:count], burn_in + len(present))
        return cls(shocks, drawn(laws[count:], len(present)), present)


@dataclass(frozen=True)
class Simulated(Prediction):
    """The statistic's mean over simulated samples. It shares any bias of the data's statistic."""

    statistic: Statistic

    def __call__(self, dynamics: Dynamics, shared: Noise) -> Predicted:
        each = self.by_sample(dynamics, shared)
        return each._replace(statistics=each.statistics.mean(axis=0))

    def by_sample(self, dynamics: Dynamics, noise: Noise) -> Predicted:
        """The statistics of each sample, samples x statistics, with one status for all."""
        series, burn_in = self.statistic.series, len(noise.shocks) - len(noise.present)
        values, visited = _paths(dynamics, series, noise.shocks)
        values = values[burn_in:] + noise.errors @ noise_factor(dynamics, series).T
        weights = jnp.ones(len(values))
        statistics = jax.vmap(lambda sample: self.statistic(sample, noise.present, weights), 1)(
            values
        )

        stable, stationary = stable_part(*lax.stop_gradient(expansions_of(dynamics, series)))
        farthest = jnp.abs(jnp.stack(visited)).max(initial=0.0)
        is_bounded = farthest < _EXPLODED * (1 + jnp.abs(dynamics.rest).max(initial=0.0))
        status = first_problem(
            unless(stationary.all(), Status.NO_MOMENTS),
            unless(is_bounded, Status.UNDEFINED_MOMENTS),
        )
        persistence = _spectral_radius(stable.first[:, : len(stable.level)]) ** burn_in
        return Predicted(statistics, status, visited, persistence)


def _paths(dynamics: Dynamics, series: tuple[str, ...], standard: Array) -> tuple[Array, tuple]:
    """Simulate these variables, periods x samples x series, from standardised shocks.

    It also returns the states' lowest and highest values, which are empty for a pruned solution.
    """
    structure = dynamics.equations.structure
    transition, measurement = dynamics.series.along_batch() or (
        dynamics.transition,
        dynamics.measurement,
    )
    observed = set(series) <= set(structure.observables)
    names = structure.observables if observed else structure.variables

    def chosen(state: Array) -> Array:
        values = measurement(state) if observed else dynamics.variables(state)
        return stack([values[names.index(name)] for name in series])

    def grid_point(state: Array) -> Array:
        return (
            jnp.zeros(0)
            if dynamics.series.is_pruned
            else dynamics.region.point(lax.stop_gradient(state))
        )

    def one(entries: list[Array], least: Array, most: Array, shock: Array) -> tuple[tuple, Array]:
        state = stack(entries)
        point = grid_point(state)
        following = list(transition(state, shock))
        return (following, jnp.minimum(least, point), jnp.maximum(most, point)), chosen(state)

    shocks, rest = standard @ dynamics.equations.shock_factor.T, dynamics.rest
    start = jax.vmap(
        lambda shock: (list(transition(rest, shock)), grid_point(rest), grid_point(rest))
    )
    (_, least, most), values = lax.scan(
        lambda carried, shocks: jax.vmap(one)(*carried, shocks),
        start(shocks[0]),
        jnp.roll(shocks, -1, axis=0),
    )
    return values, (least.min(axis=0), most.max(axis=0))


def _spectral_radius(matrix: Array) -> Array:
    """The spectral radius, from the size of a high power."""

    def square(i: Array, carried: tuple[Array, Array]) -> tuple[Array, Array]:
        power, radius = carried
        size = jnp.abs(power).max(initial=1e-100)
        return (power / size) @ (power / size), radius * size ** (0.5**i)

    return lax.fori_loop(0, _SQUARINGS, square, (matrix, jnp.ones(())))[1]


@dataclass(frozen=True)
class CovarianceSimulator:
    """The covariance of a statistic over many samples of the model."""

    source: ModelSource
    statistic: Statistic
    present: np.ndarray
    burn_in: int
    seed: np.random.SeedSequence

    def covariance(self, row: Array, inputs: ModelInputs, count: int) -> tuple[np.ndarray, float]:
        """The covariance of the `count` statistics at the parameter vector `row`.

        It also returns the share of their start that the samples keep after burn-in.
        """
        generator, samples = np.random.default_rng(self.seed), list[np.ndarray]()
        while len(samples) < max(_FEWEST_SAMPLES, _SAMPLES_PER_STATISTIC * count):
            noise = Noise.draw(self.source, self.present, _SAMPLES_AT_ONCE, self.burn_in, generator)
            predicted = _by_sample(self.source, self.statistic, row, inputs, noise)
            status = Status(int(predicted.status))
            if status.failed:
                raise SolveError(f"The statistics' covariance cannot be simulated. {status.advice}")
            samples += list(np.asarray(predicted.statistics))
        return np.cov(samples, rowvar=False).reshape(count, count), float(predicted.persistence)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _by_sample(
    source: ModelSource, statistic: Statistic, row: Array, inputs: ModelInputs, noise: Noise
) -> Predicted:
    dynamics = source.solve(row, inputs)
    predicted = Simulated(statistic).by_sample(dynamics, noise)
    finite = unless(jnp.isfinite(predicted.statistics).all(), Status.UNDEFINED_MOMENTS)
    return predicted._replace(status=first_problem(dynamics.status, predicted.status, finite))
