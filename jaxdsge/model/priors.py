"""Prior distributions. Densities are normalised, and -inf outside the support."""

import abc
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special


class PriorDistribution(abc.ABC):
    """A distribution on the interval from `lower` to `upper`. Bad arguments raise ValueError."""

    mean: float
    sd: float
    lower: float
    upper: float

    @property
    def support(self) -> tuple[float, float]:
        return self.lower, self.upper

    @property
    def sampling_bounds(self) -> tuple[float, float]:
        """The bounds that a sampler's change of scale sends to infinity."""
        return self.lower, self.upper

    def log_density(self, value: Array) -> Array:
        inside = self.contains(value)
        # Outside, the formula is evaluated at the mean, which keeps NaN out of gradients.
        return jnp.where(inside, self.log_pdf(jnp.where(inside, value, self.mean)), -jnp.inf)

    def contains(self, value: Array) -> Array:
        return (value > self.lower) & (value < self.upper)

    @abc.abstractmethod
    def log_pdf(self, value: Array) -> Array: ...

    @abc.abstractmethod
    def sample(self, generator: np.random.Generator, count: int) -> np.ndarray: ...


@dataclass(frozen=True)
class _ByMoments(PriorDistribution):
    """A family that is given by its mean and standard deviation, as in Dynare."""

    mean: float
    sd: float

    def __post_init__(self) -> None:
        if not self.sd > 0:
            raise ValueError(f"the standard deviation must be positive, not {self.sd:g}")
        if math.isinf(self.sd) and not isinstance(self, InverseGamma | InverseGamma2):
            raise ValueError("only an inverse gamma can have an infinite standard deviation")
        if not self.lower < self.mean < self.upper:
            raise ValueError(
                f"the mean must lie between {self.lower:g} and {self.upper:g}, not at {self.mean:g}"
            )


class Normal(_ByMoments):
    """The normal distribution with this mean and standard deviation."""

    lower, upper = -math.inf, math.inf

    def log_pdf(self, value: Array) -> Array:
        return -(((value - self.mean) / self.sd) ** 2) / 2 - math.log(self.sd * math.tau**0.5)

    def sample(self, generator: np.random.Generator, count: int) -> np.ndarray:
        return generator.normal(self.mean, self.sd, count)


class Beta(_ByMoments):
    """The beta distribution on (0, 1). Its shapes sum to mean (1 - mean) / sd^2 - 1."""

    lower, upper = 0.0, 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        widest = math.sqrt(self.mean * (1 - self.mean))
        if self.sd >= widest:
            raise ValueError(
                f"a beta distribution with mean {self.mean:g} has a standard deviation "
                f"below {widest:.4g}"
            )

    @property
    def _shapes(self) -> tuple[float, float]:
        total = self.mean * (1 - self.mean) / self.sd**2 - 1
        return self.mean * total, (1 - self.mean) * total

    def log_pdf(self, value: Array) -> Array:
        a, b = self._shapes
        return (a - 1) * jnp.log(value) + (b - 1) * jnp.log1p(-value) - special.betaln(a, b)

    def sample(self, generator: np.random.Generator, count: int) -> np.ndarray:
        return generator.beta(*self._shapes, count)


class Gamma(_ByMoments):
    """The gamma distribution with shape (mean / sd)^2 and scale sd^2 / mean."""

    lower, upper = 0.0, math.inf

    @property
    def _shape_and_scale(self) -> tuple[float, float]:
        return (self.mean / self.sd) ** 2, self.sd**2 / self.mean

    def log_pdf(self, value: Array) -> Array:
        shape, scale = self._shape_and_scale
        constant = math.lgamma(shape) + shape * math.log(scale)
        return (shape - 1) * jnp.log(value) - value / scale - constant

    def sample(self, generator: np.random.Generator, count: int) -> np.ndarray:
        return generator.gamma(*self._shape_and_scale, count)


class InverseGamma(_ByMoments):
    """The macroeconomists' inverse gamma: the parameter's square is inverse-gamma distributed.

    The density is proportional to s^(-nu-1) exp(-S / (2 s^2)); `mean` and `sd` are those of s.
    """

    lower, upper = 0.0, math.inf

    @functools.cached_property
    def _nu_and_s(self) -> tuple[float, float]:
        if math.isinf(self.sd):
            return 2.0, 2 * self.mean**2 / math.pi
        second_moment = self.mean**2 + self.sd**2

        def log_mean_gap(log_excess: float) -> float:
            excess = math.exp(log_excess)  # nu - 2
            gamma_ratio = special.poch((excess + 1) / 2, 0.5)
            return math.log(math.sqrt(second_moment * excess / 2) / gamma_ratio / self.mean)

        excess = math.exp(_root(log_mean_gap, -200, 40))
        return excess + 2, second_moment * excess

    def log_pdf(self, value: Array) -> Array:
        nu, s = self._nu_and_s
        constant = math.log(2) + nu / 2 * math.log(s / 2) - math.lgamma(nu / 2)
        return constant - (nu + 1) * jnp.log(value) - s / (2 * value**2)

    def sample(self, generator: np.random.Generator, count: int) -> np.ndarray:
        nu, s = self._nu_and_s
        return np.sqrt(s / generator.chisquare(nu, count))


class InverseGamma2(_ByMoments):
    """The textbook inverse gamma: the parameter's reciprocal is gamma distributed."""

    lower, upper = 0.0, math.inf

    @property
    def _shape_and_scale(self) -> tuple[float, float]:
        shape = 2 + (self.mean / self.sd) ** 2
        return shape, self.mean * (shape - 1)

    def log_pdf(self, value: Array) -> Array:
        shape, scale = self._shape_and_scale
        constant = shape * math.log(scale) - math.lgamma(shape)
        return constant - (shape + 1) * jnp.log(value) - scale / value

    def sample(self, generator: np.random.Generator, count: int) -> np.ndarray:
        shape, scale = self._shape_and_scale
        return scale / generator.gamma(shape, 1.0, count)


class Weibull(_ByMoments):
    """The Weibull distribution. Its shape is found numerically from sd / mean."""

    lower, upper = 0.0, math.inf

    @functools.cached_property
    def _shape_and_scale(self) -> tuple[float, float]:
        def gap(log_shape: float) -> float:
            inverse = math.exp(-log_shape)
            spread = math.lgamma(1 + 2 * inverse) - 2 * math.lgamma(1 + inverse)
            return spread - math.log1p((self.sd / self.mean) ** 2)

        shape = math.exp(_root(gap, -5, 20))
        return shape, self.mean / math.gamma(1 + 1 / shape)

    def log_pdf(self, value: Array) -> Array:
        shape, scale = self._shape_and_scale
        return (
            math.log(shape / scale)
            + (shape - 1) * jnp.log(value / scale)
            - (value / scale) ** shape
        )

    def sample(self, generator: np.random.Generator, count: int) -> np.ndarray:
        shape, scale = self._shape_and_scale
        return scale * generator.weibull(shape, count)


@dataclass(frozen=True)
class Moved(PriorDistribution):
    """The distribution of shift + scale * base."""

    base: PriorDistribution
    shift: float
    scale: float = 1.0

    def __post_init__(self) -> None:
        moved = {
            n: self.shift + self.scale * getattr(self.base, n) for n in ("mean", "lower", "upper")
        }
        vars(self).update(moved, sd=self.scale * self.base.sd)

    def log_pdf(self, value: Array) -> Array:
        return self.base.log_pdf((value - self.shift) / self.scale) - math.log(self.scale)

    def sample(self, generator: np.random.Generator, count: int) -> np.ndarray:
        return self.shift + self.scale * self.base.sample(generator, count)


@dataclass(frozen=True)
class Bounded(PriorDistribution):
    """`base` with the values beyond two bounds ruled out. As in Dynare, it is not rescaled.

    With no base the density is 1: the parameter has bounds for maximum likelihood, but no prior.
    """

    base: PriorDistribution | None
    lower: float
    upper: float

    def __post_init__(self) -> None:
        if not self.lower < self.upper:
            raise ValueError(f"the bounds {self.lower:g} and {self.upper:g} leave no room")
        mean, sd = (self.base.mean, self.base.sd) if self.base else (math.nan, math.nan)
        vars(self).update(mean=mean, sd=sd)

    @property
    def support(self) -> tuple[float, float]:
        lower, upper = self.base.support if self.base else (-math.inf, math.inf)
        return max(lower, self.lower), min(upper, self.upper)

    @property
    def sampling_bounds(self) -> tuple[float, float]:
        return self.base.sampling_bounds if self.base else (-math.inf, math.inf)

    def contains(self, value: Array) -> Array:
        inside = (value >= self.lower) & (value <= self.upper)
        return inside & self.base.contains(value) if self.base else inside

    def log_pdf(self, value: Array) -> Array:
        return self.base.log_pdf(value) if self.base else jnp.zeros_like(value)

    def sample(self, generator: np.random.Generator, count: int) -> np.ndarray:
        assert self.base is not None
        draws = self.base.sample(generator, 100 * count)
        inside = draws[(draws >= self.lower) & (draws <= self.upper)]
        return np.resize(inside if len(inside) else draws, count)


@dataclass(frozen=True)
class Uniform(PriorDistribution):
    """The uniform distribution. With equal bounds it can start a chain, but has no density."""

    lower: float
    upper: float

    def __post_init__(self) -> None:
        if self.lower > self.upper:
            raise ValueError(f"the lower bound {self.lower:g} is above the upper {self.upper:g}")
        width = self.upper - self.lower
        vars(self).update(mean=self.lower + width / 2, sd=width / math.sqrt(12))

    @property
    def sampling_bounds(self) -> tuple[float, float]:
        # The posterior often runs right up to a bound. A logit would draw that edge out into a
        # long, bent tail in which chains stick.
        return -math.inf, math.inf

    def contains(self, value: Array) -> Array:
        return (value >= self.lower) & (value <= self.upper)

    def log_pdf(self, value: Array) -> Array:
        return jnp.full_like(value, -math.log(self.upper - self.lower))

    def sample(self, generator: np.random.Generator, count: int) -> np.ndarray:
        return generator.uniform(self.lower, self.upper, count)


def _root(function: Callable[[float], float], low: float, high: float) -> float:
    from scipy import optimize  # It is slow to import, and most priors do without it.

    return optimize.brentq(function, low, high, xtol=1e-14)
