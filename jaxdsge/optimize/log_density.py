"""The log density that samplers and optimisers see: a criterion, a prior and a change of scale."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsge.backend.batching import SMALLEST_SHARE, BatchRunner
from jaxdsge.backend.keys import Key, as_generator, split
from jaxdsge.backend.machine import machine
from jaxdsge.backend.tracing import is_traced
from jaxdsge.errors import Error
from jaxdsge.likelihood.abstract import AbstractLikelihood
from jaxdsge.likelihood.criterion import (
    NO_GRADIENT,
    Criterion,
    Evaluation,
    Gradient,
    compiled_gradient,
    differentiable,
    placed,
    run_key,
)
from jaxdsge.model.priors import Bounded, PriorDistribution
from jaxdsge.model.user_priors import JointTerm
from jaxdsge.numerics.support import Support
from jaxdsge.status import Status


class Gradients(NamedTuple):
    """The log density and its gradient at several points, as arrays with a row for each."""

    value: Any  # -inf also where the gradient is not finite
    status: Any
    gradient: Any
    contributions: Any  # as in `Gradient`, if the density has them


@dataclass(frozen=True)
class ParameterPrior:
    """The prior of the estimated parameters: a product of marginal densities and joint terms."""

    names: tuple[str, ...]
    marginals: tuple[PriorDistribution | None, ...]
    joint_terms: tuple[JointTerm, ...] = ()

    def log_density(self, values: Array) -> Array:
        by_name = dict(zip(self.names, values, strict=True))
        return sum((term(by_name) for term in self.joint_terms), self.log_marginals(values))

    def log_marginals(self, values: Array) -> Array:
        pairs = zip(self.marginals, values, strict=True)
        return sum((prior.log_density(value) for prior, value in pairs if prior), jnp.zeros(()))

    def draw(self, key: Key, count: int) -> np.ndarray:
        """Draws from the marginals before any truncation, so a draw may lie beyond a bound."""
        generator = as_generator(key)
        return np.column_stack([_unbounded(p).sample(generator, count) for p in self.marginals])


def _unbounded(prior: Any) -> PriorDistribution:
    return _unbounded(prior.base) if isinstance(prior, Bounded) and prior.base else prior


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=("criterion", "base", "support", "with_prior", "fixed_key"),
    meta_fields=("prior", "positions", "with_contributions"),
    drop_fields=("batch_size", "difference_steps", "one_sided", "cheaper_criteria"),
)
@dataclass(frozen=True)
class LogDensity:
    """log p(z) = criterion(theta) + log prior(values) + log |d values / dz|, with all constants.

    Here `values = support.values(z)`, and theta is `base` with those values in their `positions`.
    It is a pytree, and `density(z, key)` is a pure function. `batch` and `gradients` evaluate many
    points on all devices. Each compiles once, whatever the scale and the arrays.

    Attributes:
        with_prior: Whether the prior counts. Without it, this is the log-likelihood.
        fixed_key: If the criterion is random, it may have this key at every point.
        with_contributions: Whether gradients come with what standard errors need, which is costly.
        batch_size: How many points usually come at once.
        difference_steps: If given, `gradients` takes central differences with these steps.
        one_sided: Whether it takes forward ones instead, which are rougher and cost half.
        cheaper_criteria: Builds approximations of the criterion with gradients, the cheapest first.
    """

    criterion: Criterion
    prior: ParameterPrior
    positions: tuple[int, ...]
    base: Any
    support: Support
    with_prior: Any = np.True_
    fixed_key: Any = None
    with_contributions: bool = False
    batch_size: int = 32
    difference_steps: np.ndarray | None = None
    one_sided: bool = False
    cheaper_criteria: Callable[[], list[Criterion]] = list

    @classmethod
    def of(
        cls, likelihood: AbstractLikelihood, names: tuple[str, ...], with_prior: bool, key: Key
    ) -> "LogDensity":
        """The density on the parameters' own scale, with `key`'s random numbers at every point."""
        model, criterion = likelihood.model, likelihood.criterion
        joint = model.joint_priors if with_prior else ()
        return cls(
            criterion,
            ParameterPrior(names, tuple(map(model.priors.get, names)), joint),
            tuple(map(model.structure.parameters.index, names)),
            np.asarray(likelihood.parameter_vector(None)),
            Support.identity(len(names)),
            np.bool_(with_prior),
            run_key(criterion, key),
            cheaper_criteria=likelihood.cheaper_criteria,
        )

    @property
    def dimension(self) -> int:
        return len(self.positions)

    @property
    def is_noisy(self) -> bool:
        """Whether the density is an unbiased estimate, which each key gives anew."""
        return self.criterion.is_random and self.fixed_key is None

    @functools.cached_property
    def approximations(self) -> list["LogDensity"]:
        """The same density under each of the cheaper criteria."""
        plain = replace(self, fixed_key=None, cheaper_criteria=list)
        return [replace(plain, criterion=criterion) for criterion in self.cheaper_criteria()]

    def __call__(self, point: Array, key: Any = None) -> tuple[Array, Array]:
        """The log density, which is -inf on failure and never NaN, and the code of a `Status`."""
        return _evaluation(self, point, key)[:2]

    def batch(self, points: Any, keys: Any = None) -> Evaluation:
        """Evaluate each row of `points`.

        A noisy density needs `keys`: the data of a key for each row, or of one key to split.
        """
        if self.is_noisy and np.ndim(keys) == 1:
            keys = split(keys, len(points))
        rows = (points, keys) if self.is_noisy else (points,)
        if is_traced(rows):
            return jax.vmap(functools.partial(_evaluation, self))(*rows)
        return self._runner(_evaluation)(*rows)

    def compile_values(self) -> None:
        """Compile `batch` by evaluating a point that fails at once."""
        self.batch(np.full((1, self.dimension), np.nan), split(0, 1)[0])

    def gradients(self, points: Any) -> Gradients:
        """The value and gradient at each row: exact, unless there are `difference_steps`."""
        if self.difference_steps is not None:
            return _by_differences(self, points, self.difference_steps)
        if self.criterion.is_random:
            raise Error(NO_GRADIENT)
        evaluation, gradient, contributions = self._runner(_gradient)(points)
        value = np.where(np.isfinite(gradient).all(axis=1), evaluation.value, -np.inf)
        return Gradients(value, evaluation.status, gradient, contributions)

    def details(self, point: np.ndarray, key: Any = None) -> Evaluation:
        """The whole `Evaluation` at one point, by whichever code is compiled already."""
        if any(function is _gradient for function, _ in self._runners):
            found = self._runner(_gradient)(point[None]).evaluation
        else:
            found = self.batch(point[None], key)
        return jax.tree.map(lambda rows: rows[0], found)

    def params(self, point: np.ndarray) -> dict[str, float]:
        """The parameters' values at a point, by name."""
        return dict(zip(self.prior.names, self.support.values(point).tolist(), strict=True))

    def without_bounds(self) -> "LogDensity":
        """The same distribution, on a scale that sends all the prior's bounds to infinity."""
        marginals: Any = self.prior.marginals
        return replace(self, support=Support.of([prior.support for prior in marginals]))

    @functools.cached_property
    def _runners(self) -> dict[tuple, BatchRunner]:
        return {}

    def _runner(self, function: Any) -> BatchRunner:
        name, workload = (function, machine()), self.criterion.workload
        if name not in self._runners:
            # On a CPU, unbatched code compiles much faster, and a few particle filters at a time
            # gain little from a batch.
            is_few = self.batch_size <= SMALLEST_SHARE * len(machine().devices)
            if function is _gradient or (self.is_noisy and is_few):
                workload = workload._replace(cpu_chunk=1)
            self._runners[name] = BatchRunner(function, self, workload, self.batch_size)
        return self._runners[name]


def _theta_and_rest(density: LogDensity, point: Array) -> tuple[Array, Array]:
    """All the parameters, and what the prior and the change of scale add to the criterion."""
    values = density.support.values(point)
    log_prior = jnp.where(density.with_prior, density.prior.log_density(values), 0.0)
    rest = log_prior + density.support.log_jacobian(point)
    # Outside the prior, theta is made NaN. That fails at once, whereas a wild value could keep the
    # solver iterating, and the whole batch waiting.
    poison = jnp.where(jnp.isfinite(rest), 0.0, jnp.nan)
    return placed(values, density.positions, density.base) + poison, rest


def _completed(evaluation: Evaluation, rest: Array) -> Evaluation:
    """The criterion's evaluation, with the log prior and the log Jacobian, `rest`, added."""
    value = evaluation.value + rest
    return evaluation._replace(
        value=jnp.where(value < jnp.inf, value, -jnp.inf),
        status=jnp.where(jnp.isfinite(rest), evaluation.status, Status.OUTSIDE_PRIOR),
    )


def _evaluation(density: LogDensity, point: Array, key: Any = None) -> Evaluation:
    theta, rest = _theta_and_rest(density, point)
    key = key if density.is_noisy else density.fixed_key
    return _completed(differentiable(density.criterion, density.positions, theta, key), rest)


def _gradient(density: LogDensity, point: Array) -> Gradient:
    (theta, rest), pull_back = jax.vjp(functools.partial(_theta_and_rest, density), point)
    evaluation, by_values, terms = compiled_gradient(density.criterion, density.positions, theta)
    (gradient,) = pull_back((placed(by_values, density.positions, jnp.zeros_like(theta)), 1.0))
    terms = terms if density.with_contributions else jnp.zeros(1)
    return Gradient(_completed(evaluation, rest), gradient, terms)


def _by_differences(density: LogDensity, points: np.ndarray, steps: np.ndarray) -> Gradients:
    """Central or forward differences. Beside values with no solution, they use the other side."""
    value, status, *_ = density.batch(points)
    sides = np.full((2, *points.shape), np.nan)
    wanted = np.broadcast_to(np.isfinite(value)[:, None], points.shape)
    for side, moves in zip(sides, (np.diag(steps), -np.diag(steps)), strict=True):
        if wanted.any():
            side[wanted] = density.batch((points[:, None] + moves)[wanted]).value
        wanted = wanted & ~(density.one_sided & np.isfinite(side))
    known = np.isfinite(sides)
    above, below = np.where(known, sides, np.nan_to_num(value, neginf=0.0)[:, None])
    gradient = (above - below) / (np.maximum(known.sum(axis=0), 1) * steps)
    return Gradients(value, status, gradient, np.zeros((len(points), 1)))
