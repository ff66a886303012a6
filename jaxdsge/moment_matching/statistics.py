"""What is measured on a sample, the same way for the data and for a simulation."""

import abc
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsge.errors import Error
from jaxdsge.moment_matching import formulas
from jaxdsge.moment_matching.formulas import Lagged, Operation


class Label(NamedTuple):
    """The name of one number. An impulse response has a period too."""

    name: str
    period: int | None = None

    def __str__(self) -> str:
        return self.name if self.period is None else f"{self.name}, period {self.period}"


class Statistic(abc.ABC):
    """A vector measured on some series. It is hashable, since it decides what is compiled."""

    series: tuple[str, ...]
    takes_weights = True  # Missing values and a HAC covariance both need weights by period.

    @abc.abstractmethod
    def __call__(self, values: Array, present: Array, weights: Array) -> Array:
        """Measure a sample.

        Args:
            values: Periods x series.
            present: Periods x series: which values are not missing.
            weights: How much each period counts. The derivatives by these give the HAC covariance.
        """

    @abc.abstractmethod
    def labels(self, periods: int) -> tuple[Label, ...]:
        """The name of each number, for a sample of this length."""

    @property
    def degree(self) -> float:
        """The highest power of the series that is known to need a finite mean."""
        return 1

    @property
    def longest_lag(self) -> int:
        return 0

    @property
    def ignores_means(self) -> bool:
        """Whether adding a constant to a series leaves the statistic unchanged."""
        return False


def lagged(values: Array, present: Array, lag: int) -> tuple[Array, Array]:
    """The values `lag` periods earlier, and which of those exist and are not missing."""
    exists = (np.arange(len(values)) >= lag).reshape(-1, *[1] * (values.ndim - 1))
    return jnp.roll(values, lag, axis=0), jnp.roll(present, lag, axis=0) & exists


@dataclass(frozen=True)
class ListedMoments(Statistic):
    """The moments that a user listed. Each uses the periods in which all its terms are present."""

    series: tuple[str, ...]
    moments: tuple[Operation, ...]
    texts: tuple[str, ...]

    @classmethod
    def parse(cls, texts: object, variables: tuple[str, ...]) -> "ListedMoments":
        """Read texts such as "var(Y)", in which these variables may appear."""
        texts = [texts] if isinstance(texts, str) else texts
        if not isinstance(texts, Sequence) or not texts:
            raise Error(f"moments must be a list like ['var(Y)', 'corr(Y, Y(-1))'], not {texts!r}.")
        moments = tuple(formulas.parse_moment(text, variables) for text in texts)
        for i, moment in enumerate(moments):
            if moment in moments[:i]:
                raise Error(f"moments lists '{texts[i]}' twice.")
        names = (term.name for moment in moments for term in formulas.terms(moment))
        return cls(tuple(dict.fromkeys(names)), moments, tuple(texts))

    def __call__(self, values: Array, present: Array, weights: Array) -> Array:
        @functools.cache
        def column(term: Lagged) -> tuple[Array, Array]:
            place = self.series.index(term.name)
            return lagged(values[:, place], present[:, place], term.lag)

        def measured(moment: Operation) -> Array:
            used = functools.reduce(jnp.logical_and, (column(t)[1] for t in formulas.terms(moment)))
            paths = (
                formulas.evaluate(argument, lambda t: column(t)[0]) for argument in moment.arguments
            )
            shares = weights * used / jnp.sum(weights * used)
            return _sample_moment(moment.name, [jnp.where(used, p, 0.0) for p in paths], shares)

        return jnp.stack(list(map(measured, self.moments)))

    def labels(self, periods: int) -> tuple[Label, ...]:
        return tuple(map(Label, self.texts))

    @property
    def degree(self) -> float:
        pairs = (
            (m.name, formulas.growth(argument)) for m in self.moments for argument in m.arguments
        )
        return max(formulas.KINDS[kind][1] * growth for kind, growth in pairs)

    @property
    def longest_lag(self) -> int:
        return max(term.lag for moment in self.moments for term in formulas.terms(moment))

    @property
    def ignores_means(self) -> bool:
        linear = all(
            formulas.degree(argument) == 1 for m in self.moments for argument in m.arguments
        )
        return linear and all(moment.name != "mean" for moment in self.moments)


def _sample_moment(kind: str, paths: list[Array], shares: Array) -> Array:
    if kind == "mean":
        return shares @ paths[0]
    gaps = [path - shares @ path for path in paths]
    if kind in ("skewness", "kurtosis"):
        power = formulas.KINDS[kind][1]
        return shares @ gaps[0] ** power / (shares @ gaps[0] ** 2) ** (power / 2)
    return second_moment(kind, lambda i, j: shares @ (gaps[i] * gaps[j]))


def second_moment(kind: str, covariance: Callable[[int, int], Array]) -> Array:
    """A "var", "std", "cov" or "corr", given the covariances between the moment's arguments.

    `covariance` takes two positions: 0 for the first argument, and -1 for the last.
    """
    if kind == "corr":
        return covariance(0, -1) / jnp.sqrt(covariance(0, 0) * covariance(-1, -1))
    return jnp.sqrt(covariance(0, 0)) if kind == "std" else covariance(0, -1)


@dataclass(frozen=True, eq=False)
class UserStatistic(Statistic):
    """A user's function from series by name to an array, or to arrays by name.

    No two are equal, since what the function reads from its surroundings may have changed.
    """

    series: tuple[str, ...]
    function: Callable[[dict[str, Array]], Any]

    takes_weights = False

    def __call__(self, values: Array, present: Array, weights: Array) -> Array:
        return jnp.concatenate([part.ravel() for part in self._parts(values).values()])

    def labels(self, periods: int) -> tuple[Label, ...]:
        """The names of the function's results. Tracing it here also checks that JAX can run it."""
        shapes: dict[str, tuple[int, ...]] = {}

        def look(values: Array) -> None:
            shapes.update((name, part.shape) for name, part in self._parts(values).items())

        try:
            jax.eval_shape(look, np.zeros((periods, len(self.series))))
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as problem:
            raise Error(
                "The auxiliary statistic must be written with jax.numpy, with no NumPy, pandas or "
                f"'if' on its series. {str(problem).splitlines()[0]}"
            ) from problem
        except KeyError as problem:
            raise Error(
                f"The auxiliary statistic asks for {problem}, but sees only "
                f"{', '.join(self.series)}. Name its variables with series=."
            ) from problem
        return tuple(
            Label(f"{name}{list(place) if place else ''}")
            for name, shape in shapes.items()
            for place in np.ndindex(shape)
        )

    def _parts(self, values: Array) -> dict[str, Array]:
        result = self.function(dict(zip(self.series, values.T, strict=True)))
        named = result if isinstance(result, Mapping) else {"statistic": result}
        try:
            parts = {str(name): jnp.asarray(part, dtype=float) for name, part in named.items()}
        except (TypeError, ValueError):
            parts = {}
        if not sum(part.size for part in parts.values()):
            raise Error(
                f"The auxiliary statistic must give an array, or arrays by name, not {result!r}."
            )
        return parts
