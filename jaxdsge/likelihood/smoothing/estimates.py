"""Paths that are known only up to a distribution: filtered, smoothed or forecast."""

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy import special

from jaxdsge.errors import require_number
from jaxdsge.likelihood.sample import Sample
from jaxdsge.report import filtering, page
from jaxdsge.solution.results import Paths

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_KEPT_QUANTILES = np.arange(1, 1000) / 1000
_BISECTIONS = 60


class Marginals(NamedTuple):
    """The marginal distribution of each name in each period. Arrays are periods x names."""

    mean: np.ndarray
    sd: np.ndarray
    quantile: Callable[[float], np.ndarray]

    def beside(self, other: "Marginals") -> "Marginals":
        return Marginals(
            np.hstack([self.mean, other.mean]),
            np.hstack([self.sd, other.sd]),
            lambda q: np.hstack([self.quantile(q), other.quantile(q)]),
        )


@np.errstate(over="ignore", invalid="ignore")  # A forecast may have exploded.
def in_data_units(
    marginals: Marginals, names: Sequence[str], sample: Sample, trends: Any = None
) -> Marginals:
    """Put back the observables' means and `trends` (periods x observables), and undo logarithms.

    Quantiles carry over exactly. The mean and spread of an exponential are those of a lognormal.
    """
    observed = [list(names).index(name) for name in sample.data]
    shift, logged = np.zeros_like(marginals.mean), np.array(list(map(sample.is_logged, names)))
    for part in (sample.means, trends):
        shift[:, observed] += 0.0 if part is None else np.asarray(part)

    @np.errstate(over="ignore")
    def restored(values: np.ndarray) -> np.ndarray:
        return np.exp(values + shift, out=values + shift, where=logged)

    variance = np.where(logged, marginals.sd**2, 0.0)
    mean = restored(marginals.mean + variance / 2)
    sd = np.where(logged, mean * np.sqrt(np.expm1(variance)), marginals.sd)
    return Marginals(mean, sd, lambda q: restored(marginals.quantile(q)))


@np.errstate(over="ignore", invalid="ignore")
def of_draws(by_period: "Sequence[np.ndarray] | map") -> Marginals:
    """The marginals of draws, from an array of draws x names for each period.

    Only summaries are kept. An infinite draw counts in its tail, and leaves no finite mean.
    """
    summaries = [
        (draws.mean(axis=0), draws.std(axis=0), _quantiles(np.sort(draws, axis=0)))
        for draws in map(np.asarray, by_period)
    ]
    mean, sd, table = map(np.array, zip(*summaries, strict=True))

    def quantile(q: float) -> np.ndarray:
        position = np.interp(q, _KEPT_QUANTILES, np.arange(len(_KEPT_QUANTILES)))
        below, share = int(position), position % 1
        return _between(table[:, below], table[:, int(np.ceil(position))], share)

    return Marginals(mean, sd, quantile)


def _quantiles(ordered: np.ndarray) -> np.ndarray:
    below, share = np.divmod(_KEPT_QUANTILES[:, None] * (len(ordered) - 1), 1)
    rows = below[:, 0].astype(int)
    return _between(ordered[rows], ordered[np.minimum(rows + 1, len(ordered) - 1)], share)


@np.errstate(invalid="ignore")
def _between(low: np.ndarray, high: np.ndarray, share: Any) -> np.ndarray:
    return np.where(share == 0, low, low * (1 - share) + high * share)


def of_normals(weights: np.ndarray, means: np.ndarray, variances: np.ndarray) -> Marginals:
    """The marginals of Gaussian mixtures, whose moments are periods x components x names."""
    weights, variances = np.asarray(weights)[..., None], np.maximum(variances, 0.0)
    mean, sds = np.sum(weights * means, axis=1), np.sqrt(variances)
    sd = np.sqrt(np.sum(weights * (variances + (means - mean[:, None]) ** 2), axis=1))

    def quantile(q: float) -> np.ndarray:
        by_component = means + special.ndtri(q) * sds
        low, high = by_component.min(axis=1), by_component.max(axis=1)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            below = weights * special.ndtr((middle[:, None] - means) / np.maximum(sds, 1e-150))
            short = below.sum(axis=1) < q
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        return low

    return Marginals(mean, sd, quantile)


class Estimates(Paths):
    """By name, the mean in each period; with the uncertainty around it.

    Attributes:
        sd: The standard deviations, by name.
        diagnostics: From a particle smoother, by period: how many later periods were used (`lag`),
            and the effective number of distinct particles that this left (`ess`). Otherwise None.
        history: Of a forecast, the last rows of the data. Otherwise None.
    """

    def __init__(
        self,
        names: Sequence[str],
        marginals: Marginals,
        index: pd.Index,
        diagnostics: pd.DataFrame | None = None,
        history: pd.DataFrame | None = None,
        smoothed: Callable[[], "Estimates"] | None = None,
    ):
        super().__init__(dict(zip(names, marginals.mean.T, strict=True)), index)
        self._marginals, self.history, self._smoothed = marginals, history, smoothed
        self.sd, self.diagnostics = self._paths(marginals.sd), diagnostics

    @functools.cached_property
    def nowcast(self) -> "Estimates | None":
        """A forecast's smoothed estimates for the ragged edge; None if the data have none.

        That edge is the last rows of `history`, for which some series is not yet known.
        """
        if self._smoothed is None or self.history is None:
            return None
        rows = int(self.history.bfill().isna().any(axis=1).sum())
        if not rows:
            return None
        smoothed = self._smoothed()
        mean, sd, quantile = smoothed._marginals  # noqa: SLF001 (It is this class's own.)
        edge = Marginals(mean[-rows:], sd[-rows:], lambda q: quantile(q)[-rows:])
        return Estimates(list(smoothed), edge, self.history.index[-rows:])

    def fan(
        self, names: Sequence[str], levels: Sequence[float]
    ) -> tuple[pd.DataFrame, dict[float, tuple[pd.DataFrame, ...]]]:
        """A chart's means, and its bands by level. They start with any nowcast."""

        def table(of: Callable[[Estimates], Paths]) -> pd.DataFrame:
            own = of(self).to_frame()[list(names)]
            if self.nowcast is None:
                return own
            edge = of(self.nowcast).to_frame()[list(names)]
            edge.update(self.history)  # What is known has no band.
            return pd.concat([edge, own])

        def ends(level: float) -> tuple[pd.DataFrame, ...]:
            return table(lambda e: e.band(level)[0]), table(lambda e: e.band(level)[1])

        return table(lambda means: means), {level: ends(level) for level in levels}

    def quantile(self, q: float) -> Paths:
        """In each period, the value that the variable is below with probability q."""
        require_number("q", q, "from 0.001 to 0.999", lambda x: 0.001 <= round(x, 12) <= 0.999)
        return self._paths(self._marginals.quantile(q))

    def band(self, level: float = 0.9) -> tuple[Paths, Paths]:
        """The lower and upper ends of the interval with equal tails."""
        require_number("level", level, "from 0 to 0.998", lambda x: 0 <= x <= 0.998)
        return self.quantile((1 - level) / 2), self.quantile((1 + level) / 2)

    def plot(  # type: ignore[override]
        self, names: list[str] | None = None, levels: Sequence[float] = (0.5, 0.7, 0.9)
    ) -> "Figure":
        """The means inside a fan of bands. A forecast follows on from the data and the nowcast."""
        return filtering.fans(*self.fan(self.chosen_names(names), levels), self.history)

    def _repr_html_(self) -> str:
        return page.to_html(
            "", self.to_frame(), "Means. See sd, band() and plot() for their spread."
        )

    def _paths(self, values: np.ndarray) -> Paths:
        return Paths(dict(zip(self, values.T, strict=True)), self.index)


# As a pytree it is its means.
_register: Callable = jax.tree_util.register_pytree_node
_register(
    Estimates,
    lambda result: (list(result.values()), tuple(result)),
    lambda names, values: Paths(dict(zip(names, values, strict=True))),
)
