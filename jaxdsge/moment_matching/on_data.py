"""Matching a statistic that is measured here, on the user's series."""

import copy
from typing import Any

import numpy as np
import pandas as pd

from jaxdsge.backend.keys import Key, as_generator
from jaxdsge.errors import DataError, Error, ModelError, require_count, warn
from jaxdsge.likelihood.data_scale import warn_about_scale
from jaxdsge.likelihood.file_estimation import measurement_options
from jaxdsge.likelihood.state_space.observation import Observation
from jaxdsge.model.calibration import Params
from jaxdsge.model.model import Model
from jaxdsge.model.structure import Structure
from jaxdsge.moment_matching import weights
from jaxdsge.moment_matching.criterion import Prediction
from jaxdsge.moment_matching.matching import Matching, warn_about_persistence
from jaxdsge.moment_matching.simulated import CovarianceSimulator, Noise, Simulated
from jaxdsge.moment_matching.statistics import Statistic
from jaxdsge.readers.observations import Data, observations
from jaxdsge.solvers.solver import Solver

_FEWEST_PERIODS = 10


class OnData(Matching):
    """The base of `GMM`, `SimulatedMoments` and `IndirectInference`.

    It measures a statistic and its covariance on the data. `prediction` is the model's statistic in
    closed form, or the number of samples to simulate for it.
    """

    data: pd.DataFrame
    hac_lags: int | None
    _covariance_caveat = ""  # It is printed with the fit, so that it outlasts its warning.

    def __init__(
        self,
        model: Model,
        data: Data,
        statistic: Statistic,
        solver: Solver,
        prediction: Prediction | int,
        params: Params | None,
        weighting: Any,
        covariance: Any,
        hac_lags: int | None,
        burn_in: int,
        key: Key,
    ):
        if model.no_likelihood:
            raise ModelError(model.no_likelihood)
        if options := measurement_options(model.file_options):
            warn(
                f"The methods of moments do not follow the file's {' and '.join(options)}. They "
                "take the data to be the model's variables as they stand."
            )
        require_count("burn_in", burn_in, 0)
        self.data = observations(data, model.structure, statistic.series)
        super().__init__(model, solver, params)
        _require_thin_tails(model.structure, statistic.degree, solver.degree)
        labels, present = statistic.labels(len(self.data)), self.data.notna().to_numpy()
        target, influence = _measured(statistic, self.data, list(map(str, labels)))
        # The draws come from child streams, so that they differ from those of any data that the
        # user simulated with the same key.
        for_paths, for_covariance = as_generator(key).bit_generator.seed_seq.spawn(2)  # type: ignore[attr-defined]
        self._covariance_simulator = CovarianceSimulator(
            self._source, statistic, present, burn_in, for_covariance
        )
        self._replications = None if isinstance(prediction, Prediction) else prediction
        if isinstance(prediction, Prediction):
            self._set_targets(prediction, None, labels, target)
        else:
            generator = np.random.default_rng(for_paths)
            noise = Noise.draw(self._source, present, prediction, burn_in, generator)
            self._set_targets(Simulated(statistic), noise, labels, target)
            self.inflation = 1 + 1 / prediction
            self._path_bytes = 8 * prediction * len(noise.shocks) * len(model.structure.variables)
        if statistic.takes_weights:
            self.redundant, self._independent_count = weights.redundancy(
                statistic, self.data.to_numpy()
            )
        self._warn_about_scale(statistic)
        self.weigh(weighting, self._first_covariance(covariance, hac_lags, influence))
        if self._covariance_kind == "hac":
            self._warn_about_hac()

    def _first_covariance(
        self, given: Any, lags: int | None, influence: np.ndarray | None
    ) -> np.ndarray:
        """The statistics' covariance before any estimate: given, HAC, or simulated at the start.

        `influence` is as from `weights.measure`, or None for a statistic that has no terms by
        period.
        """
        given = ("model" if influence is None else "hac") if given is None else given
        self._covariance_kind, self.hac_lags = given if isinstance(given, str) else "given", None
        if isinstance(given, str) and given not in ("hac", "model"):
            raise Error(f"covariance must be 'hac', 'model' or a matrix, not {given!r}.")
        if lags is not None and self._covariance_kind != "hac":
            raise Error("hac_lags is for covariance='hac'.")
        if self._covariance_kind == "given":
            return weights.checked_matrix("covariance", given, self.variable_names)
        self.awaits_first_step = self._covariance_kind == "model"
        if influence is None:
            if self._covariance_kind == "hac":
                raise Error(
                    "A statistic of your own has no terms by period, and so no HAC covariance. "
                    "Pass covariance='model', or a matrix."
                )
            return self._simulated_covariance(None)[0]
        lags = weights.automatic_lags(influence) if lags is None else lags
        require_count("hac_lags", lags, 0)
        if lags >= len(influence):
            raise DataError(f"hac_lags must be below the {len(influence)} periods, not {lags}.")
        self.hac_lags = lags if self._covariance_kind == "hac" else None
        return weights.hac(influence, lags)

    def _simulated_covariance(self, params: Params | None) -> tuple[np.ndarray, float]:
        """The covariance over samples of the model, and the share of their start that they keep."""
        row, count = self.parameter_vector(params), len(self.variable_names)
        covariance, persistence = self._covariance_simulator.covariance(
            row, self._model_inputs, count
        )
        is_constant = ~(np.sqrt(np.diag(covariance)) > 1e-13 * np.abs(self.data_statistics))
        if is_constant.any():
            names = weights.listed(self.variable_names, is_constant)
            raise Error(f"{names}: the same in every simulated sample.")
        return covariance, persistence

    def second_step(self, estimates: dict[str, float]) -> Matching:
        """With `covariance="model"`, a copy whose covariance is simulated at these estimates."""
        if not self.awaits_first_step:
            return self
        other, (covariance, persistence) = copy.copy(self), self._simulated_covariance(estimates)
        if not self._replications:  # Otherwise the fit gives this warning for its own simulations.
            warn_about_persistence(persistence, " at the first step")
        other.awaits_first_step = False
        other.weigh(self._weighting, covariance)
        return other

    @property
    def description(self) -> dict[str, str]:
        sources = {"hac": f"HAC with {self.hac_lags} lags", "model": "simulated at the first step"}
        facts = {"periods": f"{len(self.data):,}", **super().description}
        facts["covariance"] = (
            sources.get(self._covariance_kind, self._covariance_kind) + self._covariance_caveat
        )
        return facts | ({"replications": str(self._replications)} if self._replications else {})

    def _warn_about_hac(self) -> None:
        assert self.hac_lags is not None
        # This many independent periods would give as precise a covariance.
        effective_periods = 1.5 * len(self.data) / (self.hac_lags + 1)
        inverted = len(self.variable_names) if self._weighting_name == "two-step" else 1
        if effective_periods < max(2 * inverted, _FEWEST_PERIODS):
            self._covariance_caveat = ", NOT RELIABLE in so short a sample"
            warn(
                f"With {self.hac_lags} lags, the {len(self.data)} periods are worth about "
                f"{effective_periods:.0f} independent ones: too few for the HAC covariance of "
                f"{len(self.variable_names)} statistics. Standard errors will be too small, and "
                "the J test will reject too often. Pass covariance='model', or match fewer moments."
            )

    def _warn_about_scale(self, statistic: Statistic) -> None:
        theta, near = self.parameter_vector(None), self._model_inputs.setup.near
        observation = Observation(prefilter=statistic.ignores_means)
        warn_about_scale(self.model, self.data, observation, theta, near, self.solver.is_linear)


def _measured(
    statistic: Statistic, data: pd.DataFrame, names: list[str]
) -> tuple[np.ndarray, np.ndarray | None]:
    """The data's statistics and, if they have them, their terms by period. Both are checked."""
    for name, column in data.items():
        if column.nunique() < 2:
            raise DataError(f"Column '{name}' does not vary.")
        if column.hasnans and not statistic.takes_weights:
            raise DataError(
                f"Column '{name}' has missing values, which a statistic of your own cannot take. "
                "Use a stretch without any, jd.VAR or jd.SimulatedMoments."
            )
    target, influence = map(np.asarray, weights.measure(statistic, data.to_numpy()))
    if not np.isfinite(target).all():
        raise DataError(
            f"The data give no value for {weights.listed(names, ~np.isfinite(target))}. Look for "
            "too few complete periods, the logarithm of a number that is not positive, or a series "
            "that follows from the others."
        )
    if not statistic.takes_weights:
        return target, None
    moving = np.sum(np.abs(influence) > 1e-14 * np.abs(target) / len(data), axis=0)
    noisy = np.linalg.norm(influence, axis=0) > 1e-12 * np.abs(target)
    if not (enough := noisy & (moving >= _FEWEST_PERIODS)).all():
        raise DataError(
            f"{weights.listed(names, ~enough)}: the same in any sample, or measured on fewer than "
            f"{_FEWEST_PERIODS} periods."
        )
    return target, influence


def _require_thin_tails(structure: Structure, degree: float, order: int) -> None:
    """Raise if the shocks' tails leave the statistics no mean, and warn if no variance.

    The statistics grow as the power `degree` of the series, and the series as the power `order` of
    the shocks.
    """
    for name, law in structure.distributions:
        needed = degree * (order if name in structure.shocks else 1)
        lacks = f"{name} is {law}, which has no moment of order"
        if needed == np.inf and not law.has_moment(needed):
            raise ModelError(f"{name} is {law}, under which an exponential has no mean.")
        if not law.has_moment(needed):
            raise ModelError(f"{lacks} {needed:g}. The model's statistics need it.")
        if not law.has_moment(2 * needed):
            warn(f"{lacks} {2 * needed:g}. Without it, standard errors and the J test do not hold.")
