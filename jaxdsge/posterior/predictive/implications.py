"""What a posterior implies for the states, the shocks and the future."""

import abc
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jaxdsge.backend.keys import Key
from jaxdsge.backend.machine import require_memory
from jaxdsge.errors import Error, require_count, require_flag
from jaxdsge.likelihood.abstract import AbstractLikelihood
from jaxdsge.likelihood.likelihood import Likelihood
from jaxdsge.likelihood.smoothing.conditions import Scenario
from jaxdsge.likelihood.smoothing.decomposition import Groups
from jaxdsge.likelihood.smoothing.estimates import Estimates
from jaxdsge.posterior.predictive.across_draws import AcrossDraws, require_filter
from jaxdsge.posterior.predictive.forecast_evaluation import (
    ForecastEvaluation,
    Scores,
    origin_rows,
    outcomes,
)
from jaxdsge.posterior.predictive.parameter_draws import ParameterDraws, Setting
from jaxdsge.posterior.predictive.sample_statistics import SampleStatistics
from jaxdsge.posterior.predictive.table_bands import DecompositionBands, ShareBands
from jaxdsge.readers.observations import Data


class Implications(ParameterDraws):
    """The methods that need data as well as draws. Each picks `draws` at random, by `key`."""

    @property
    @abc.abstractmethod
    def likelihood(self) -> AbstractLikelihood: ...

    def smoothed(self, *, draws: int = 200, key: Key = 0) -> Estimates:
        """Each variable and shock given all the data, with the parameters' uncertainty added."""
        return self.across(draws, key).smoothed()

    def shock_decomposition(
        self, *, groups: Groups | None = None, draws: int = 200, key: Key = 0
    ) -> DecompositionBands:
        """As `Likelihood.shock_decomposition`: the mean over the draws, with `band()`."""
        return self.across(draws, key).shock_decomposition(groups)

    def variance_decomposition(
        self,
        horizon: int | None = None,
        *,
        hp_filter: float | None = None,
        band_pass: tuple[float, float] | None = None,
        draws: int = 200,
        key: Key = 0,
    ) -> ShareBands:
        """As that of `Solution.moments`: the `mean` over the draws, with `band()`."""
        across = self.across(draws, key)
        filters = {"hp_filter": hp_filter, "band_pass": band_pass}
        return across.variance_decompositions([horizon], **filters)[0]

    def data_moments(self, *, draws: int = 200, key: Key = 0) -> SampleStatistics:
        """The data's means, spreads and correlations, against those of samples from the model.

        This is a posterior predictive check (Gelman, Meng and Stern, 1996). The samples have the
        data's length and gaps, so the bands hold sampling uncertainty as well as the parameters'.
        """
        return self.across(draws, key).data_moments()

    def forecast(
        self,
        periods: int = 8,
        *,
        draws: int = 500,
        key: Key = 0,
        measurement_errors: bool | None = None,
        conditions: Mapping[str, Any] | None = None,
        shocks: Sequence[str] | None = None,
        announced: bool = False,
    ) -> Estimates:
        """As `Likelihood.forecast`, with eight paths or more for each draw."""
        scenario = Scenario(conditions, shocks, announced=announced)
        return self.across(draws, key).forecast(periods, measurement_errors, scenario)

    def with_data(
        self,
        data: Data,
        *,
        first_obs: int | str | None = None,
        error_scales: Any = None,
        shock_scales: Any = None,
    ) -> "DrawsOnData":
        """The same draws of the parameters, for forecasts and smoothing on other data.

        Nothing is estimated: see `Posterior.update` for that. The arguments are those of
        `Likelihood.with_data`.
        """
        likelihood = require_filter(self._smoother).with_data(
            data, first_obs=first_obs, error_scales=error_scales, shock_scales=shock_scales
        )
        return DrawsOnData(self, likelihood)

    def evaluate_forecasts(
        self,
        first: Any,
        periods: int = 4,
        *,
        last: Any = None,
        reestimate: bool = False,
        lags: int = 2,
        draws: int = 200,
        key: Key = 0,
    ) -> ForecastEvaluation:
        """Errors and log predictive scores by horizon, beside an autoregression's.

        From each origin t, the model forecasts with the data up to t. The score of an outcome is
        the log of the mean over the draws of p(y_(t+h) | y_1, ..., y_t, theta), for one series at a
        time (Del Negro and Schorfheide, 2013). That density is exact under the Kalman filter, and
        otherwise a normal with simulated moments. Under `loglinear`, y is the logarithm.

        Args:
            first, last: The first and last origins, as dates or as rows from 1. An origin is the
                last row that a forecast knows. By default they end one row before the data do.
            periods: The longest horizon.
            reestimate: Whether to `update` the posterior to the data up to each origin. Otherwise
                the draws are those given the whole estimation sample.
            lags: Of the autoregression, which has a constant.
        """
        require_count("periods", periods, 1)
        require_count("lags", lags, 1)
        require_flag("reestimate", reestimate)
        specification = require_filter(self.likelihood).specification
        sample = specification.sample
        origins = origin_rows(sample, first, last, lags)
        actual = outcomes(sample.data, origins, periods)
        if reestimate:
            each, note = [], "The model's parameters were estimated again at each origin."
            for row, then in enumerate(self._at_origins(origins, key)):
                moments = then.across(draws, key).predictive_moments(origins[row, None], periods)
                if sample.means is not None:  # Each origin has taken out means of its own.
                    moments[:, 0] += then.likelihood.specification.sample.means - sample.means
                each.append(Scores.of(actual[row], moments))
            scores = Scores._make(map(np.concatenate, zip(*each, strict=True)))
        else:
            moments = self.across(draws, key).predictive_moments(origins, periods)
            scores, end = Scores.of(actual, moments), self._estimated_on.index[-1]
            note = (
                "The model's parameters were NOT estimated again at each origin: they rest on the "
                f"data up to {end}. Forecasts of dates up to then are in-sample, which flatters it."
            )
        simulated = "The scores take each draw's forecast to be normal, with simulated moments."
        notes = [note] + [simulated] * (not specification.filter.needs_linear_model)
        return ForecastEvaluation(sample.data, origins, scores, lags, reestimate, notes)

    def _at_origins(self, origins: np.ndarray, key: Key) -> Iterator[Any]:
        """The posterior given the data up to each of these rows."""
        raise Error("reestimate needs a posterior of these data. Get one from posterior.update.")

    @property
    def _estimated_on(self) -> Any:
        """The data that the draws are conditional on."""
        return self.likelihood.data

    @property
    def _setting(self) -> Setting:
        likelihood = self.likelihood
        if likelihood.solver is None:
            raise Error("This needs a model's solution, which a StateSpace does not have.")
        return Setting(likelihood.model, likelihood.solver, likelihood.parameter_values(None))

    @property
    def _smoother(self) -> AbstractLikelihood:
        """The likelihood whose filter smooths and forecasts."""
        return self.likelihood

    def across(self, draws: int, key: Key) -> AcrossDraws:
        """This many of the draws, picked at random and filled up with the calibrated values."""
        require_count("draws", draws, 1)
        likelihood = self.likelihood
        structure, periods = likelihood.model.structure, len(getattr(likelihood.data, "index", "."))
        by_draw = periods * len(structure.variables) * (len(structure.shocks) + 8)
        require_memory(f"Results for {draws:,} draws", 8 * draws * by_draw)
        vectors, chosen = (
            np.tile(likelihood.parameter_vector(None), (draws, 1)),
            self._chosen(draws, key),
        )
        for name, values in self.draws.items():
            vectors[:, structure.parameters.index(name)] = values.ravel()[chosen]
        return AcrossDraws(self._smoother, vectors, key)


class DrawsOnData(Implications):
    """A posterior's draws, on other data than those that it rests on. Get one from `with_data`.

    It has the posterior's `forecast`, `smoothed`, `shock_decomposition`, `evaluate_forecasts` and
    the like. It has no marginal likelihood, since it is not the posterior given these data.
    """

    def __init__(self, source: Implications, likelihood: Likelihood):
        self.draws, self._likelihood = source.draws, likelihood
        self._old_data = source._estimated_on  # noqa: SLF001 (Its class is this one's base.)

    @property
    def likelihood(self) -> Likelihood:
        return self._likelihood

    @property
    def _estimated_on(self) -> Any:
        return self._old_data

    def __repr__(self) -> str:
        old, new = self._old_data.index, self._likelihood.data.index
        return (
            f"<Draws of {self._likelihood.model.name} given the data up to {old[-1]}, "
            f"on {len(new)} periods up to {new[-1]}>"
        )
