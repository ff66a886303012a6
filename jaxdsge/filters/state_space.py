"""All that a filter knows about a model."""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from jax import Array

from jaxdsge.numerics.gaussian import Gaussian


@dataclass(frozen=True)
class StateSpace:
    """s_t = transition(s_(t-1), e_t) and y_t = measurement(s_t) + u_t, with normal e and u."""

    transition: Callable[[Array, Array], Array]
    measurement: Callable[[Array], Array]
    shock_factor: Array  # the lower Cholesky factor of the covariance of e
    noise_covariance: Array  # of u
    initial: Gaussian  # the state before the first observation
    additive_shocks: bool = False  # e enters through a constant matrix, which saves nodes
    first: Gaussian | None = None  # the first period's state, in place of a step from `initial`


class Filtered(NamedTuple):
    log_likelihood: Array
    status: Array
    lowest: Array  # each state's extremes along the filtered mean
    highest: Array
    states: Gaussian  # by period, given the data up to then


class Filter(abc.ABC):
    """A frozen dataclass of options. Equal filters share compiled code."""

    _needs_linear_model = False

    @abc.abstractmethod
    def _run(self, space: StateSpace, observations: Array, presample: int = 0) -> Filtered:
        """A pure function. `observations` is periods x observables, with NaN where missing.

        The first `presample` periods inform the state, but do not count in the likelihood.
        """
