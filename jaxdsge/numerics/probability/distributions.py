"""The shapes that shocks and measurement errors can have. Each has mean 0 and variance 1."""

import abc
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxdsge.backend.compiler.logarithm import log
from jaxdsge.errors import require_number

_KNOTS, _FARTHEST = 1024, 20.0  # in standard deviations of the normal


class Distribution(abc.ABC):
    """A frozen dataclass. Equal distributions share compiled code."""

    @abc.abstractmethod
    def from_normal(self, z: Array) -> Array:
        """The value with the same quantile as `z` has in the standard normal."""

    @abc.abstractmethod
    def log_pdf(self, x: Array) -> Array: ...

    @abc.abstractmethod
    def even_moment(self, order: int) -> float:
        """Infinite if it does not exist."""

    @property
    def has_thick_tails(self) -> bool:
        return self.even_moment(4) > 3

    def has_moment(self, order: float) -> bool:
        return True


@dataclass(frozen=True)
class Normal(Distribution):
    """The default for every shock and measurement error."""

    def from_normal(self, z: Array) -> Array:
        return z

    def log_pdf(self, x: Array) -> Array:
        return -(x * x + math.log(math.tau)) / 2

    def even_moment(self, order: int) -> float:
        return math.prod(range(1, order, 2))


@dataclass(frozen=True)
class Uniform(Distribution):
    """Flat within the square root of 3 standard deviations to each side."""

    def from_normal(self, z: Array) -> Array:
        return math.sqrt(3) * jax.lax.erf(z / math.sqrt(2))

    def log_pdf(self, x: Array) -> Array:
        return jnp.where(x * x <= 3, -math.log(12) / 2, -jnp.inf)

    def even_moment(self, order: int) -> float:
        return 3 ** (order / 2) / (order + 1)


@dataclass(frozen=True)
class Laplace(Distribution):
    """The density exp(-sqrt(2) |x|) / sqrt(2), which has variance 1 and kurtosis 6."""

    def from_normal(self, z: Array) -> Array:
        side = jnp.where(z < 0, -1.0, 1.0)
        return -side * log(jax.lax.erfc(side * z / math.sqrt(2))) / math.sqrt(2)

    def log_pdf(self, x: Array) -> Array:
        return -math.sqrt(2) * jnp.abs(x) - math.log(2) / 2

    def even_moment(self, order: int) -> float:
        return math.factorial(order) / 2 ** (order / 2)


class _Tabulated(Distribution):
    """JAX lacks these quantile functions, so a cubic spline through SciPy's stands in."""

    @abc.abstractmethod
    def tail_probability(self, probability: np.ndarray) -> np.ndarray:
        """The magnitude that is exceeded with this probability."""

    def from_normal(self, z: Array) -> Array:
        side = jnp.where(z < 0, -1.0, 1.0)
        position = jnp.minimum(jnp.arcsinh(side * z) * _KNOTS / math.asinh(_FARTHEST), _KNOTS)
        knot = jnp.clip(position.astype(int), 0, _KNOTS - 1)
        value = jnp.zeros_like(z)
        for coefficients in _spline(self):
            value = value * (position - knot) + jnp.asarray(coefficients)[knot]
        return side * jnp.sinh(value)


@functools.cache
def _spline(distribution: _Tabulated) -> np.ndarray:
    from scipy.interpolate import CubicSpline  # Here, because it is slow to import.

    z = np.sinh(np.linspace(0, math.asinh(_FARTHEST), _KNOTS + 1))
    values = distribution.tail_probability(special.erfc(z / math.sqrt(2)))
    return CubicSpline(np.arange(_KNOTS + 1), np.arcsinh(values)).c


@dataclass(frozen=True)
class StudentT(_Tabulated):
    """Student's t with variance 1: its density falls as (1 + x^2 / (df - 2))^(-(df + 1) / 2).

    Args:
        df: The degrees of freedom, above 2. Moments of this order and higher do not exist.
    """

    df: float

    def __post_init__(self) -> None:
        require_number("df", self.df, "above 2, so that there is a variance", lambda x: x > 2)

    def tail_probability(self, probability: np.ndarray) -> np.ndarray:
        return -special.stdtrit(self.df, probability / 2) * math.sqrt(1 - 2 / self.df)

    def log_pdf(self, x: Array) -> Array:
        constant = -special.betaln(self.df / 2, 0.5) - math.log(self.df - 2) / 2
        return constant - (self.df + 1) / 2 * log(1 + x * x / (self.df - 2))

    def has_moment(self, order: float) -> bool:
        return order < self.df

    def even_moment(self, order: int) -> float:
        if not self.has_moment(order):
            return math.inf
        return math.prod((self.df - 2) * k / (self.df - k - 1) for k in range(1, order, 2))


@dataclass(frozen=True)
class GeneralizedError(_Tabulated):
    """The density falls as exp(-|x / scale| ** shape).

    Args:
        shape: From 0.5 to 20. 2 is the normal and 1 the Laplace; lower values have thicker tails.
    """

    shape: float

    def __post_init__(self) -> None:
        require_number("shape", self.shape, "from 0.5 to 20", lambda x: 0.5 <= x <= 20)

    @property
    def _scale(self) -> float:
        return math.sqrt(math.gamma(1 / self.shape) / math.gamma(3 / self.shape))

    def tail_probability(self, probability: np.ndarray) -> np.ndarray:
        return self._scale * special.gammainccinv(1 / self.shape, probability) ** (1 / self.shape)

    def log_pdf(self, x: Array) -> Array:
        constant = math.log(2 * self._scale * math.gamma(1 + 1 / self.shape))
        return -(jnp.abs(x / self._scale) ** self.shape) - constant

    def even_moment(self, order: int) -> float:
        ratio = math.lgamma((order + 1) / self.shape) - math.lgamma(1 / self.shape)
        return self._scale**order * math.exp(ratio)


def all_normal(distributions: Sequence[Distribution]) -> bool:
    return all(distribution == Normal() for distribution in distributions)


def cumulants(distribution: Distribution) -> tuple[float, float]:
    """The fourth and the sixth, which are 0 for the normal. Not finite if they do not exist."""
    fourth = distribution.even_moment(4) - 3.0
    return fourth, distribution.even_moment(6) - 15 * fourth - 15


def from_normal(distributions: Sequence[Distribution], z: Array) -> Array:
    """Standard normal draws, with a last axis for the distributions, turned into theirs."""
    if all_normal(distributions):
        return z
    return jnp.stack([law.from_normal(z[..., i]) for i, law in enumerate(distributions)], axis=-1)
