"""A likelihood and its model's priors, as a sampler's target."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsge.errors import ModelError, warn
from jaxdsge.inference.evaluation import Evaluation, Inputs, LikelihoodKernel
from jaxdsge.inference.likelihood import Likelihood
from jaxdsge.inference.support import Support
from jaxdsge.inference.target import Densities, Target
from jaxdsge.model.priors import Prior
from jaxdsge.numerics.keys import Key
from jaxdsge.numerics.linalg import stack
from jaxdsge.status import Status


@dataclass(frozen=True)
class _PosteriorKernel:
    likelihood: LikelihoodKernel
    parameters: tuple[str, ...]
    priors: tuple[tuple[str, Prior], ...]

    def __call__(self, values: Array, shared: tuple[Array, Inputs]) -> Array:
        """An `Evaluation` of the log posterior, in one vector, since each transfer takes time.

        For a particle filter, `values` ends in the random stream.
        """
        (base, inputs), count = shared, len(self.priors)
        given = {name: value for (name, _), value in zip(self.priors, values[:count], strict=True)}
        theta = stack([given.get(n, value) for n, value in zip(self.parameters, base, strict=True)])
        log_prior = sum(prior.log_density(given[name]) for name, prior in self.priors)
        allowed = jnp.isfinite(log_prior)
        # NaN fails at once, where a wild value could keep the whole batch iterating.
        row = jnp.concatenate([jnp.where(allowed, theta, jnp.nan), values[count:]])
        value, status, ranges, health = self.likelihood(row, inputs)
        status = jnp.where(allowed, status, Status.OUTSIDE_PRIOR)
        return jnp.concatenate([stack([value + log_prior, status]), ranges.ravel(), health.ravel()])


class PosteriorTarget(Target):
    """The unnormalised posterior, with all its constants, on the scale of `support`."""

    def __init__(
        self, likelihood: Likelihood, batch: int, key: Key, generator: np.random.Generator
    ):
        model = likelihood.model
        if not model.estimated:
            raise ModelError("No parameter has a prior, so there is nothing to estimate.")
        improper = [name for name, prior in model._priors.items() if np.isnan(prior.mean)]
        if improper:
            raise ModelError(f"{', '.join(improper)}: sampling needs a prior, not only bounds.")
        idle = [name for name in model.estimated if name in model._unused]
        if idle:
            warn(
                f"No equation uses {', '.join(idle)}, so the posterior there is just the prior. "
                "Values that the file computed from a parameter do not follow it."
            )
        self._initial = np.array(
            [model._initial_values.get(name, np.nan) for name in model.estimated]
        )
        self.support = Support(list(model._priors.values()))
        self._starts = list({**model._priors, **model._initial_draws}.values())
        priors = tuple(model._priors.items())
        kernel = _PosteriorKernel(likelihood._kernel, model._structure.parameters, priors)
        shared = (likelihood._vector(None), likelihood._inputs(key))
        self._runner = likelihood._runner(kernel, shared, batch)
        self._filter, self._generator = likelihood.filter, generator
        self._periods = len(likelihood.data) * likelihood.filter._is_random

    @property
    def dimension(self) -> int:
        return len(self._starts)

    def __call__(self, points: np.ndarray) -> Densities:
        results = self._run(self.support.values(points))
        log_density = results[:, 0] + self.support.log_jacobian(points)
        return Densities(
            np.where(log_density < np.inf, log_density, -np.inf), results[:, 1].astype(int)
        )

    def draw_starts(self, generator: np.random.Generator, count: int) -> np.ndarray:
        values = np.column_stack([start.sample(generator, count) for start in self._starts])
        values[0] = np.where(np.isnan(self._initial), values[0], self._initial)
        return self.support.points(values)

    def evaluation(self, values: np.ndarray) -> Evaluation:
        """The details at one vector of parameter values; its `value` is the log posterior."""
        result = self._run(values[None])[0]
        ranges, health = np.split(result[2:], [len(result) - 2 - 2 * self._periods])
        return Evaluation(result[0], result[1], ranges.reshape(4, -1), health.reshape(2, -1))

    def _run(self, values: np.ndarray) -> np.ndarray:
        if self._filter._is_random:
            # Fresh numbers for each proposal make the chain's target exact.
            streams = 1 if self._filter._has_fixed_numbers else 2**32
            values = np.column_stack([values, self._generator.integers(streams, size=len(values))])
        return self._runner(values)
