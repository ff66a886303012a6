"""A likelihood, with or without its priors, as a function of the estimated parameters alone."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsge.backend.batching import Runner
from jaxdsge.backend.keys import Key
from jaxdsge.backend.lowering.stacking import stack
from jaxdsge.backend.traces import storable
from jaxdsge.errors import Error
from jaxdsge.likelihood.criterion import Criterion
from jaxdsge.likelihood.evaluation import CriterionKernel, Evaluation
from jaxdsge.likelihood.gradient import NO_GRADIENT, compiled_gradient, differentiable, placed
from jaxdsge.model.priors import PriorDistribution
from jaxdsge.model.user_priors import JointTerm
from jaxdsge.numerics.probability.log_density import Densities, Gradients
from jaxdsge.status import Status

Shared = tuple[Array, Any]  # every parameter's base value, and the likelihood's inputs


@storable
class _Both(NamedTuple):
    """The likelihood's part and the priors'."""

    values: Array
    gradients: Array
    contributions: Array


@dataclass(frozen=True)
class ObjectiveKernel:
    likelihood: CriterionKernel
    positions: tuple[int, ...]  # of the estimated parameters among all
    priors: tuple[PriorDistribution | None, ...]
    names: tuple[str, ...]
    joint_priors: tuple[JointTerm, ...]

    def log_prior(self, values: Array) -> Array:
        by_name = dict(zip(self.names, values, strict=True))
        return sum((term(by_name) for term in self.joint_priors), self.independent_prior(values))

    def independent_prior(self, values: Array) -> Array:
        pairs = zip(self.priors, values, strict=True)
        return sum((prior.log_density(value) for prior, value in pairs if prior), jnp.zeros(()))

    def row(self, values: Array, base: Array) -> Array:
        return placed(values, self.positions, base)

    def log_posterior(self, values: Array, shared: Shared) -> Array:
        """For JAX to differentiate."""
        row = self.row(values, shared[0])
        evaluation = differentiable(self.likelihood, self.positions, row, shared[1])
        return evaluation.value + self.log_prior(values)


@dataclass(frozen=True)
class _Values:
    kernel: ObjectiveKernel
    with_prior: bool

    def __call__(self, values: Array, shared: Shared, stream: Any = 0) -> Evaluation:
        log_prior = self.kernel.log_prior(values) if self.with_prior else jnp.zeros(())
        allowed = jnp.isfinite(log_prior)
        # NaN fails at once, where a wild value could keep the whole batch iterating.
        row = jnp.where(allowed, self.kernel.row(values, shared[0]), jnp.nan)
        evaluation = self.kernel.likelihood(row, shared[1], stream)
        status = jnp.where(allowed, evaluation.status, Status.OUTSIDE_PRIOR)
        return evaluation._replace(value=evaluation.value + log_prior, status=status)


@dataclass(frozen=True)
class _Gradients:
    kernel: ObjectiveKernel
    with_contributions: bool  # They may cost several times what the rest does.

    def __call__(self, values: Array, shared: Shared) -> tuple[_Both, Evaluation]:
        kernel, (base, inputs) = self.kernel, shared
        found = compiled_gradient(
            kernel.likelihood, kernel.positions, kernel.row(values, base), inputs
        )
        prior, prior_gradient = jax.value_and_grad(kernel.log_prior)(values)
        gradients = jnp.stack([found.gradient, prior_gradient])
        terms = found.contributions if self.with_contributions else jnp.zeros(1)
        return _Both(stack([found.evaluation.value, prior]), gradients, terms), found.evaluation


class Objective:
    """Evaluates rows of values for `names`, on all devices."""

    def __init__(
        self,
        likelihood: Criterion,
        names: tuple[str, ...],
        with_prior: bool,
        key: Key,
        batch: int = 32,
    ):
        likelihood.require_enough_for(names)
        model = likelihood.model
        positions = tuple(map(model.structure.parameters.index, names))
        joint = model.joint_priors if with_prior else ()
        self.kernel = ObjectiveKernel(
            likelihood.kernel, positions, tuple(map(model.priors.get, names)), names, joint
        )
        self.shared = (likelihood.parameter_vector(None), likelihood.inputs(key))
        self.is_smooth = not likelihood.is_random
        self._likelihood, self._with_prior, self.batch_size = likelihood, with_prior, batch
        self._with_contributions = not with_prior or likelihood.fit_type is not None

    def __call__(self, values: np.ndarray, streams: np.ndarray | None = None) -> Densities:
        """`streams` picks a particle filter's random numbers. By default all rows share theirs."""
        value, status, *_ = self._run(values, streams)
        return Densities(np.where(value < np.inf, value, -np.inf), status.astype(int))

    def gradients(self, values: np.ndarray) -> Gradients:
        """With the contributions only where standard errors need them, and otherwise a zero."""
        (parts, gradients, terms), evaluation = self._gradient_runner(values)
        used = slice(1 + self._with_prior)
        value, gradient = parts[:, used].sum(axis=1), gradients[:, used].sum(axis=1)
        usable = np.isfinite(value) & np.isfinite(gradient).all(axis=1)
        counted = terms[:, self._likelihood.presample :] if self._with_contributions else terms
        return Gradients(np.where(usable, value, -np.inf), evaluation.status, gradient, counted)

    def scores(
        self, values: np.ndarray, base: Any, data_sets: np.ndarray, steps: Any
    ) -> np.ndarray:
        """The gradient on each of several data sets, NaN where there is none.

        With `steps` it is a central difference, so that no gradient need be compiled.
        """
        rows = []
        for data in data_sets:
            shared = base, self.shared[1]._replace(observations=data)
            if steps is None:
                found = self._gradients_with(shared)(values[None])[0]
                rows.append(
                    np.where(np.isfinite(found.values[0, 0]), found.gradients[0, 0], np.nan)
                )
                continue
            points = values + np.vstack([np.diag(steps), -np.diag(steps)])
            above, below = self._values_with(shared)(points).value.reshape(2, -1)
            with np.errstate(invalid="ignore"):
                rows.append((above - below) / (2 * steps))
        return np.array(rows)

    def evaluation(self, values: np.ndarray) -> Evaluation:
        """The details at one vector, by whichever kernel is compiled already."""
        if "_value_runner" not in vars(self) and self.is_smooth:
            return jax.tree.map(lambda rows: rows[0], self._gradient_runner(values[None])[1])
        return jax.tree.map(lambda rows: rows[0], self._run(values[None]))

    def _run(self, values: np.ndarray, streams: np.ndarray | None = None) -> Evaluation:
        if self.is_smooth:
            return self._value_runner(values)
        return self._value_runner(values, np.zeros(len(values)) if streams is None else streams)

    @functools.cached_property
    def _value_runner(self) -> Runner:
        return self._values_with(self.shared)

    @functools.cached_property
    def _gradient_runner(self) -> Runner:
        return self._gradients_with(self.shared)

    def _values_with(self, shared: Shared) -> Runner:
        kernel = _Values(self.kernel, self._with_prior)
        return self._likelihood.batch_runner(kernel, shared, self.batch_size)

    def _gradients_with(self, shared: Shared) -> Runner:
        if not self.is_smooth:
            raise Error(NO_GRADIENT)
        # Few rows come at once, and unbatched code compiles faster.
        return self._likelihood.batch_runner(
            _Gradients(self.kernel, self._with_contributions), shared, 8, wide=True
        )
