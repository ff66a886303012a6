"""The shapes that shocks and measurement errors can have. Each has mean 0 and variance 1."""

import abc
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxdsge.backend.compiler.logarithm import log
from jaxdsge.errors import Error, require_number

# A spline of quantiles has this many intervals, out to this many standard deviations of the normal.
_KNOTS, _FARTHEST = 1024, 20.0
_TERMS = 40  # the length of the series in 1 / df that gives a Student t's quantiles for any df


class Distribution(abc.ABC):
    """A law with mean 0 and variance 1.

    A subclass is a frozen dataclass, so that equal distributions share compiled code.
    """

    @abc.abstractmethod
    def from_normal(self, z: Array) -> Array:
        """The value with the same quantile as `z` has in the standard normal."""

    @abc.abstractmethod
    def log_pdf(self, x: Array) -> Array: ...

    @abc.abstractmethod
    def even_moment(self, order: int) -> float:
        """E x^order for an even order. It is infinite if it does not exist."""

    @property
    def has_thick_tails(self) -> bool:
        return self.even_moment(4) > 3

    def has_moment(self, order: float) -> bool:
        return True

    @property
    def parameter(self) -> str | None:
        """The model's parameter on which the shape depends. Such a law is used through `at`."""
        return None

    def at(self, value_of: Callable[[str], Array]) -> "Distribution":
        """The law at one parameter vector, which may be traced."""
        return self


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
    """A symmetric law whose quantile function JAX lacks. A spline through SciPy's stands in."""

    @abc.abstractmethod
    def tail_quantile(self, probability: np.ndarray) -> np.ndarray:
        """The magnitude that is exceeded with this probability."""

    def from_normal(self, z: Array) -> Array:
        return _on_spline(_spline(self), z)


def _on_spline(spline: Array | np.ndarray, z: Array) -> Array:
    side = jnp.where(z < 0, -1.0, 1.0)
    position = jnp.minimum(jnp.arcsinh(side * z) * _KNOTS / math.asinh(_FARTHEST), _KNOTS)
    knot = jnp.clip(position.astype(int), 0, _KNOTS - 1)
    value = jnp.zeros_like(z)
    for coefficients in spline:
        value = value * (position - knot) + jnp.asarray(coefficients)[knot]
    return side * jnp.sinh(value)


def _spline_through(magnitudes: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """A cubic spline from asinh |z| to asinh |x|, for equal quantiles z and x."""
    from scipy.interpolate import CubicSpline  # Here, because it is slow to import.

    z = np.sinh(np.linspace(0, math.asinh(_FARTHEST), _KNOTS + 1))
    values = magnitudes(special.erfc(z / math.sqrt(2)))
    return CubicSpline(np.arange(_KNOTS + 1), np.arcsinh(values)).c


@functools.cache
def _spline(distribution: _Tabulated) -> np.ndarray:
    return _spline_through(distribution.tail_quantile)


@dataclass(frozen=True)
class StudentT(_Tabulated):
    """Student's t with variance 1: its density falls as (1 + x^2 / (df - 2))^(-(df + 1) / 2).

    Args:
        df: The degrees of freedom, above 2. Moments of this order and higher do not exist. Or the
            name of a parameter of the model, which can then be estimated.
        above: With such a parameter, values up to this one have no likelihood. Methods count on
            the moments up to this order only.
    """

    df: float | str
    above: float = field(default=2.0, repr=False)

    def __post_init__(self) -> None:
        require_number("above", self.above, "of at least 2", lambda x: x >= 2)
        if not self.parameter:
            require_number("df", self.df, "above 2, so that there is a variance", lambda x: x > 2)

    @property
    def parameter(self) -> str | None:
        return self.df if isinstance(self.df, str) else None

    def at(self, value_of: Callable[[str], Array]) -> Distribution:
        return _StudentTAt(value_of(self.df), self.above) if isinstance(self.df, str) else self

    @property
    def _fixed(self) -> float:
        if isinstance(self.df, str):
            raise Error(f"This method needs a number for the degrees of freedom of {self}.")
        return self.df

    def tail_quantile(self, probability: np.ndarray) -> np.ndarray:
        return -special.stdtrit(self._fixed, probability / 2) * math.sqrt(1 - 2 / self._fixed)

    def log_pdf(self, x: Array) -> Array:
        df = self._fixed
        return _t_kernel(df, x) - special.betaln(df / 2, 0.5) - math.log(df - 2) / 2

    @property
    def has_thick_tails(self) -> bool:
        return True

    def has_moment(self, order: float) -> bool:
        return order <= self.above if self.parameter else order < self._fixed

    def even_moment(self, order: int) -> float:
        if not self.has_moment(order):
            return math.inf
        return 1.0 if order <= 2 else _t_moment(self._fixed, order)


class _StudentTAt(Distribution):
    """Student's t whose degrees of freedom may be traced.

    It lives within one trace, and equals only itself.
    """

    has_thick_tails = True

    def __init__(self, df: Array, above: float):
        self._df, self._above = df, above
        # These are computed here so that no loop over periods repeats them.
        halves = jax.lax.lgamma((df + 1) / 2) - jax.lax.lgamma(df / 2)
        self._constant = halves - jnp.log(math.pi * (df - 2)) / 2
        terms = jnp.cos(np.arange(_TERMS) * jnp.arccos(4 / df - 1))
        self._spline = jnp.tensordot(terms, _t_splines(), 1)

    def from_normal(self, z: Array) -> Array:
        return _on_spline(self._spline, z) * jnp.sqrt(1 - 2 / self._df)

    def log_pdf(self, x: Array) -> Array:
        return _t_kernel(self._df, x) + self._constant

    def even_moment(self, order: int) -> float:
        return _t_moment(self._df, order) if order <= self._above else math.inf


def _t_kernel(df: Any, x: Array) -> Array:
    return -(df + 1) / 2 * log(1 + x * x / (df - 2))


def _t_moment(df: Any, order: int) -> Any:
    return math.prod((df - 2) * k / (df - k - 1) for k in range(1, order, 2))


@functools.cache
def _t_splines() -> np.ndarray:
    """The Chebyshev series, in 4 / df - 1, of the spline of a Student t with a scale of 1."""
    nodes = np.polynomial.chebyshev.chebpts1(_TERMS)
    splines = _spline_through(lambda tail: -special.stdtrit(4 / (nodes + 1), tail[:, None] / 2))
    return np.inner(np.linalg.inv(np.polynomial.chebyshev.chebvander(nodes, _TERMS - 1)), splines)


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

    def tail_quantile(self, probability: np.ndarray) -> np.ndarray:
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
    """The fourth and sixth cumulants, which are 0 for the normal. They may be infinite or NaN."""
    fourth = distribution.even_moment(4) - 3.0
    return fourth, distribution.even_moment(6) - 15 * fourth - 15


def from_normal(distributions: Sequence[Distribution], z: Array) -> Array:
    """Turn standard normal draws into draws from these laws, which run along the last axis."""
    if all_normal(distributions):
        return z
    return jnp.stack([law.from_normal(z[..., i]) for i, law in enumerate(distributions)], axis=-1)
