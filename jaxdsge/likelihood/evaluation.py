"""What a criterion's pure function is, and what it returns for one parameter vector."""

import abc
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxdsge.backend.traces import storable
from jaxdsge.filters.filter import ParticleDiagnostics


@storable
class Evaluation(NamedTuple):
    """Arrays of JAX or, from a batch, of NumPy."""

    value: Any
    status: Any
    # On a grid, four rows by its states: the lowest and highest values visited, then the bounds.
    ranges: Any = None
    particles: ParticleDiagnostics | None = None
    persistence: Any = None  # of simulated samples: the share of their start that they keep


class Gradient(NamedTuple):
    evaluation: Evaluation
    gradient: Array  # zero for a failed vector, whose NaNs must not reach those of others
    contributions: Array


class CriterionKernel(abc.ABC):
    """A frozen dataclass of everything that decides which code is compiled.

    `theta` holds all the parameters, and `inputs` the arrays that all parameter vectors share.
    """

    @abc.abstractmethod
    def __call__(self, theta: Array, inputs: Any, stream: Any = 0) -> Evaluation:
        """`stream` numbers the independent sets of random draws, where there are any."""

    @abc.abstractmethod
    def gradient(self, active: tuple[int, ...], theta: Array, inputs: Any) -> Gradient:
        """With the derivatives by the `active` entries of `theta`."""


def _evaluate(kernel: CriterionKernel, theta: Array, inputs: Any, stream: Any = 0) -> Evaluation:
    return kernel(theta, inputs, stream)


evaluate = jax.jit(_evaluate, static_argnums=0)
