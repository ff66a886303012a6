"""What a posterior implies for the states, the shocks and the future."""

import abc
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxdsge.backend.keys import Key
from jaxdsge.backend.machine import require_memory
from jaxdsge.errors import require_count
from jaxdsge.likelihood.abstract import AbstractLikelihood
from jaxdsge.likelihood.smoothing.conditions import Scenario
from jaxdsge.likelihood.smoothing.decomposition import Groups
from jaxdsge.likelihood.smoothing.estimates import Estimates
from jaxdsge.posterior.predictive.across_draws import AcrossDraws
from jaxdsge.posterior.predictive.parameter_draws import ParameterDraws
from jaxdsge.posterior.predictive.sample_statistics import SampleStatistics
from jaxdsge.posterior.predictive.table_bands import DecompositionBands, ShareBands


class Implications(ParameterDraws):
    """Each method takes `draws` of the parameters at random, by `key`."""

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
        return across.variance_decomposition(horizon, hp_filter=hp_filter, band_pass=band_pass)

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
    ) -> Estimates:
        """As `Likelihood.forecast`, with eight paths or more for each draw."""
        scenario = Scenario(conditions, shocks)
        return self.across(draws, key).forecast(periods, measurement_errors, scenario)

    @property
    def _smoother(self) -> AbstractLikelihood:
        """The likelihood whose filter smooths and forecasts."""
        return self.likelihood

    def across(self, draws: int, key: Key) -> AcrossDraws:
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
