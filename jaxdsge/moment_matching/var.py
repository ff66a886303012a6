"""A vector autoregression, as the auxiliary statistic of indirect inference."""

from dataclasses import KW_ONLY, dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.errors import Error, require_count, require_flag
from jaxdsge.moment_matching.statistics import Label, Statistic, lagged
from jaxdsge.numerics.cholesky import semidefinite_cholesky
from jaxdsge.numerics.elimination import solve

_EXPLAINED = 1e-11  # A series with less of its variance left is a combination of the others.


@dataclass(frozen=True)
class VAR:
    """Least squares with a constant. Its innovations are orthogonalised in the series' order.

    The regression is y_t = c + A_1 y_(t-1) + ... + A_p y_(t-p) + u_t (Sims, 1980). Its statistics
    are the series' means, the slopes and the Cholesky factor of Var(u). Simulated samples go
    through the same regression, so the model need not obey its ordering.

    Args:
        lags: Of each series, in each equation.
        responses: Match this many periods of its impulse responses, and not its coefficients.
        shocks: Only the responses to the innovations of this many first series. By default all.
        means: Whether to match the series' means too.
    """

    lags: int = 1
    _: KW_ONLY
    responses: int | None = None
    shocks: int | None = None
    means: bool = True

    def __post_init__(self) -> None:
        require_count("lags", self.lags, 1)
        require_flag("means", self.means)
        if self.responses is not None:
            require_count("responses", self.responses, 1)
        if self.shocks is not None:
            require_count("shocks", self.shocks, 1)
            if self.responses is None:
                raise Error("shocks chooses among a VAR's responses: give responses= too.")


@dataclass(frozen=True)
class Autoregression(Statistic):
    """The statistics of a `VAR`, on the periods in which all series and their lags are present."""

    series: tuple[str, ...]
    options: VAR

    def __post_init__(self) -> None:
        if (self.options.shocks or 0) > len(self.series):
            raise Error(f"A VAR in {len(self.series)} series has no {self.options.shocks} shocks.")

    def __call__(self, values: Array, present: Array, weights: Array) -> Array:
        count, options = len(self.series), self.options
        shifted = [lagged(values, present, lag) for lag in (*range(1, options.lags + 1), 0)]
        table, there = map(jnp.hstack, zip(*shifted, strict=True))
        used = there.all(axis=1)
        table, shares = jnp.where(used[:, None], table, 0.0), weights * used / (weights @ used)
        means = shares @ table
        slopes, impact = _regression((table - means).T * shares @ (table - means), count)
        if options.responses is None:
            numbers = [slopes.ravel(), impact[np.tril_indices(count)]]
        else:
            paths = _responses(slopes, impact, options.responses)
            numbers = [paths[tuple(np.transpose(self._places))]]
        return jnp.concatenate([means[-count:]] * options.means + numbers)

    def labels(self, periods: int) -> tuple[Label, ...]:
        """The means if they are matched, then the responses or else the slopes and the factor."""
        names, lags = self.series, range(1, self.options.lags + 1)
        means = [Label(f"mean({name})") for name in names] * self.options.means
        if self.options.responses is not None:
            return (
                *means,
                *(Label(f"{names[i]} to u({names[j]})", t + 1) for t, i, j in self._places),
            )
        slopes = (f"{y} on {x}(-{lag})" for y in names for lag in lags for x in names)
        impact = (f"{y} on u({x})" for i, y in enumerate(names) for x in names[: i + 1])
        return (*means, *map(Label, (*slopes, *impact)))

    @property
    def degree(self) -> float:
        return 2

    @property
    def longest_lag(self) -> int:
        return self.options.lags

    @property
    def ignores_means(self) -> bool:
        return not self.options.means

    @property
    def _places(self) -> list[tuple[int, int, int]]:
        """Period, series and innovation of each response that the ordering does not make zero."""
        count, periods = len(self.series), self.options.responses or 0
        every = np.ndindex(self.options.shocks or count, count, periods)
        return [(t, i, j) for j, i, t in every if t or j <= i]


def _regression(covariance: Array, count: int) -> tuple[Array, Array]:
    """Regress the last `count` series on the others, given the covariance of them all.

    It returns the slopes and the Cholesky factor of the residuals' covariance. Both are NaN if the
    covariance is singular.
    """
    sizes, regressors = jnp.diag(covariance), len(covariance) - count
    factor = semidefinite_cholesky(covariance, sizes)[0]
    regular = (jnp.diag(factor) ** 2 > _EXPLAINED * sizes).all()
    slopes = solve(factor[:regressors, :regressors].T, factor[regressors:, :regressors].T).T
    return jnp.where(regular, slopes, jnp.nan), jnp.where(
        regular, factor[regressors:, regressors:], jnp.nan
    )


def _responses(slopes: Array, impact: Array, periods: int) -> Array:
    """The VAR's responses to its orthogonalised innovations: periods x series x innovations."""
    count = len(impact)

    def step(recent: Array, _: None) -> tuple[Array, Array]:
        return jnp.vstack([slopes @ recent, recent[:-count]]), recent[:count]

    first = jnp.pad(impact, ((0, slopes.shape[1] - count), (0, 0)))
    return lax.scan(step, first, length=periods)[1]
