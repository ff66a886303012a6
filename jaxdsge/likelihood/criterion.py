"""The pure function behind a likelihood or a method of moments, and how JAX differentiates it."""

import abc
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jaxdsge.backend.batching import division
from jaxdsge.backend.compiler.effort import jit_to_suit
from jaxdsge.backend.compiler.stacking import stack
from jaxdsge.backend.compiler.traces import storable
from jaxdsge.backend.keys import Key, as_key
from jaxdsge.backend.machine import Workload
from jaxdsge.backend.tracing import is_traced, is_tracing
from jaxdsge.filters.filter import ParticleDiagnostics

NO_GRADIENT = (
    "A particle filter's likelihood has no usable gradient: resampling makes it jump as the "
    "parameters move. Use a Gaussian filter, such as jd.CentralDifferenceKalman(), or a method "
    "that needs no gradient: jd.CMAES() or jd.ParallelMH()."
)


@storable
class Evaluation(NamedTuple):
    """A criterion at one parameter vector. From a batch, it holds NumPy arrays with rows."""

    value: Any  # -inf where the status is a failure
    status: Any
    # On a grid, four rows by its states: the lowest and highest values visited, then the bounds.
    ranges: Any = None
    particles: ParticleDiagnostics | None = None
    persistence: Any = None  # for simulated moments: the share of its start that a sample keeps


@storable
class Gradient(NamedTuple):
    """An evaluation with its derivatives."""

    evaluation: Evaluation
    gradient: Any  # zero for a failed vector, whose NaNs must not reach those of others
    contributions: Any  # what standard errors need: for a likelihood, its terms by period


class Criterion(eqx.Module):
    """A log density of the data, or of some of their statistics, given all the parameters.

    It is a pytree. Its static fields decide which code is compiled, and its arrays, such as the
    data, can be replaced without compiling. A subclass implements `__call__` and `gradient`.

    Attributes:
        workload: What one evaluation asks of a device, by which batches are sized.
    """

    workload: Workload = eqx.field(static=True)

    @abc.abstractmethod
    def __call__(self, theta: Array, key: Any = None) -> Evaluation:
        """Evaluate at a vector of all the parameters. The key matters only if `is_random`."""

    @abc.abstractmethod
    def gradient(self, active: tuple[int, ...], theta: Array) -> Gradient:
        """The evaluation, with its derivatives by the `active` entries of `theta`."""

    @property
    def is_random(self) -> bool:
        """Whether the value is an estimate, which depends on the key."""
        return False

    @property
    def has_fixed_random_numbers(self) -> bool:
        """Whether all parameter vectors are to be evaluated with the same key."""
        return False


def run_key(criterion: Criterion, key: Key, run: Any = 0) -> Array | None:
    """The raw key for the independent run with this number; None unless the criterion is random."""
    if not criterion.is_random:
        return None
    return jax.random.key_data(jax.random.fold_in(as_key(key), run))


def call(criterion: Criterion, theta: Array, key: Any = None) -> Evaluation:
    """The criterion as a plain function, which equal criteria can compile once."""
    return criterion(theta, key)


_compiled_call = jit_to_suit(call)


def evaluate(criterion: Criterion, theta: Any, key: Key = 0, run: int = 0) -> Evaluation:
    """Evaluate one vector in compiled code, divided among the devices if that pays."""
    arguments = criterion, theta, run_key(criterion, key, run)
    sharding = division(criterion.workload, 1)
    if sharding.devices == 1 or is_tracing() or is_traced(arguments):
        return _compiled_call(*arguments)
    return sharding.run(call, (), *sharding.placed_in(arguments))


def placed(values: Array, positions: tuple[int, ...], theta: Array) -> Array:
    """`theta` with these values at these positions."""
    given = dict(zip(positions, values, strict=True))
    return stack([given.get(i, entry) for i, entry in enumerate(theta)])


@functools.partial(jax.jit, static_argnums=1)
def compiled_gradient(criterion: Criterion, active: tuple[int, ...], theta: Array) -> Gradient:
    return criterion.gradient(active, theta)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _by_own_gradient(criterion: Criterion, active: tuple, theta: Array, key: Any) -> Evaluation:
    return criterion(theta, key)


@_by_own_gradient.defjvp
def _by_own_gradient_jvp(active: tuple[int, ...], primals: tuple, tangents: tuple) -> Any:
    evaluation, gradient, _ = compiled_gradient(primals[0], active, primals[1])
    rest = jax.tree.map(jax.custom_derivatives.zero_from_primal, evaluation)
    return evaluation, rest._replace(value=gradient @ tangents[1][np.array(active)])


# The criterion at a vector in which only the `active` entries can have derivatives. JAX takes
# these from `Criterion.gradient`.
differentiable = jax.jit(_by_own_gradient, static_argnums=1)
