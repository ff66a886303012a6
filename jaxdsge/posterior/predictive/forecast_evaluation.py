"""How well a model forecast its own sample, beside an autoregression."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from jaxdsge.errors import DataError
from jaxdsge.likelihood.file_estimation import row_of
from jaxdsge.likelihood.sample import Sample
from jaxdsge.report import page, plots

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Scores(NamedTuple):
    """Errors and log scores, as origins x horizons x observables; NaN without an outcome."""

    errors: np.ndarray  # the outcome less the forecast's mean
    log_scores: np.ndarray

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, outcomes: np.ndarray, moments: np.ndarray) -> "Scores":
        """The scores of a forecast that is an equal mixture of normals.

        `moments` is components x (mean, variance), and then the axes of `outcomes`.
        """
        errors, variances = outcomes - moments[:, 0], moments[:, 1]
        logs = -(errors**2 / variances + np.log(2 * np.pi * variances)) / 2
        return cls(errors.mean(axis=0), special.logsumexp(logs, axis=0) - np.log(len(logs)))


class ForecastEvaluation:
    """The result of `evaluate_forecasts`.

    Attributes:
        errors, log_scores: A row for each origin, and a column for each observable and horizon. An
            error is the outcome less the mean forecast. A score is log p(y_(t+h) | y_1, ..., y_t).
        ar_errors, ar_log_scores: The same, for the autoregression.
        reestimated: Whether the model's parameters were estimated again at each origin.
    """

    def __init__(
        self,
        data: pd.DataFrame,
        origins: np.ndarray,
        model: Scores,
        lags: int,
        reestimated: bool,
        notes: list[str],
    ):
        periods = model.errors.shape[1]
        actual = outcomes(data, origins, periods)
        benchmark = Scores.of(actual, autoregressions(data, origins, periods, lags)[None])
        columns = pd.MultiIndex.from_product(
            [data.columns, range(1, periods + 1)], names=["variable", "horizon"]
        )
        index = data.index[origins].rename("origin")
        self._outcomes, self.errors, self.log_scores, self.ar_errors, self.ar_log_scores = (
            pd.DataFrame(part.swapaxes(1, 2).reshape(len(index), -1), index, columns)
            for part in (actual, *model, *benchmark)
        )
        self.reestimated = reestimated
        self._notes = [
            f"Forecasts from {len(index)} origins, {index[0]} to {index[-1]}. A higher log score "
            f"is better. The AR({lags}) is estimated again at each origin.",
            *notes,
        ]

    def to_frame(self) -> pd.DataFrame:
        """By observable and horizon: averages over the origins whose outcome is known."""
        known = self._outcomes.notna()

        def mean(table: pd.DataFrame) -> pd.Series:
            """A forecast that is lacking leaves no average, so that all cover the same origins."""
            return table.where(known, 0.0).sum(skipna=False) / known.sum()

        columns = {
            "forecasts": known.sum(),
            "mean error": mean(self.errors),
            "rmse": mean(self.errors**2) ** 0.5,
            "ar rmse": mean(self.ar_errors**2) ** 0.5,
            "log score": mean(self.log_scores),
            "ar log score": mean(self.ar_log_scores),
        }
        return pd.DataFrame(columns)

    def plot(self) -> "Figure":
        """Each observable's root mean squared error by horizon, beside the autoregression's."""
        table = self.to_frame()
        model, benchmark = (table[column].unstack(0, sort=False) for column in ("rmse", "ar rmse"))
        return plots.series(model, {"autoregression": benchmark}, "model")

    def __repr__(self) -> str:
        return "\n".join(
            [self.to_frame().to_string(float_format="{:.4g}".format), "", *self._notes]
        )

    def _repr_html_(self) -> str:
        table = page.Table(self.to_frame().reset_index(), labelled=False)
        return page.to_html("", table, " ".join(self._notes))


def origin_rows(sample: Sample, first: Any, last: Any, lags: int) -> np.ndarray:
    """The positions, from 0, of the forecast origins from `first` to `last` in the data."""
    index = sample.data.index
    start, end = row_of("first", first, index, 0), row_of("last", last, index, len(index) - 1)
    if not 1 <= start <= end < len(index):
        raise DataError(
            f"The origins are rows {start} to {end}, but must be in order and before the last of "
            f"the {len(index)} rows, so that there is an outcome to forecast."
        )
    if start < (least := max(_fewest_rows(lags) + lags, sample.presample + 1)):
        raise DataError(
            f"The first origin is row {start}, but the presample and an AR({lags}) need {least}."
        )
    return np.arange(start - 1, end)


def outcomes(data: pd.DataFrame, origins: np.ndarray, periods: int) -> np.ndarray:
    """The data after each origin, as origins x horizons x observables; NaN beyond their end."""
    padded = np.pad(data.to_numpy(), ((0, periods), (0, 0)), constant_values=np.nan)
    return padded[origins[:, None] + 1 + np.arange(periods)]


def autoregressions(data: pd.DataFrame, origins: np.ndarray, periods: int, lags: int) -> np.ndarray:
    """Each series' AR forecasts, as (mean, variance) x origins x horizons x observables."""
    each = [
        [_autoregression(series[: origin + 1], periods, lags) for series in data.to_numpy().T]
        for origin in origins
    ]
    return np.transpose(each, (2, 0, 3, 1))


def _autoregression(series: np.ndarray, periods: int, lags: int) -> np.ndarray:
    """The means and variances of the next values, by least squares with a constant.

    It starts from the last complete set of lags. With too few complete rows, there is no forecast.
    """
    windows = np.lib.stride_tricks.sliding_window_view(series, lags + 1)
    complete = np.flatnonzero(np.isfinite(windows).all(axis=1))
    if len(complete) < _fewest_rows(lags):
        return np.full((2, periods), np.nan)
    regressors = np.column_stack([np.ones(len(complete)), windows[complete, :-1]])
    coefficients = np.linalg.lstsq(regressors, windows[complete, -1])[0]
    residuals = windows[complete, -1] - regressors @ coefficients
    start = np.flatnonzero(np.isfinite(windows[:, 1:]).all(axis=1))[-1]
    means, responses = list(windows[start, 1:]), [0.0] * (lags - 1) + [1.0]
    for _ in range(len(windows) - 1 - start + periods):
        means.append(coefficients[0] + coefficients[1:] @ means[-lags:])
        responses.append(coefficients[1:] @ responses[-lags:])
    variance = residuals @ residuals / (len(complete) - lags - 1)
    variances = variance * np.cumsum(np.square(responses[:-1]))
    return np.array([means[-periods:], variances[-periods:]])


def _fewest_rows(lags: int) -> int:
    """How many complete rows an AR needs: two more than its coefficients."""
    return lags + 3
