"""The likelihood as users see it."""

import copy
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxdsge.backend.keys import Key
from jaxdsge.errors import Error, ModelError, SolveError, require_count, warn
from jaxdsge.filters.filter import Filter
from jaxdsge.likelihood import accuracy, exactness, filter_checks, overview
from jaxdsge.likelihood.abstract import AbstractLikelihood
from jaxdsge.likelihood.criterion import Criterion, Evaluation, evaluate, run_key
from jaxdsge.likelihood.file_estimation import of_data, of_file
from jaxdsge.likelihood.filter_criterion import FilterCriterion
from jaxdsge.likelihood.new_data import on_data
from jaxdsge.likelihood.smoothing import smoother
from jaxdsge.likelihood.smoothing.conditions import Scenario
from jaxdsge.likelihood.smoothing.decomposition import Decomposer, Decomposition, Groups
from jaxdsge.likelihood.smoothing.estimates import Estimates
from jaxdsge.likelihood.smoothing.forecast import Forecaster
from jaxdsge.likelihood.specification import (
    Specification,
    of_state_space,
)
from jaxdsge.likelihood.state_space.initial_state import Init
from jaxdsge.likelihood.state_space.user_space import Builder, StateSpace
from jaxdsge.model.calibration import Params
from jaxdsge.model.model import Model
from jaxdsge.model.user_priors import Priors
from jaxdsge.readers.model_file import SteadyState, load_estimation
from jaxdsge.readers.observations import Data
from jaxdsge.report import page
from jaxdsge.solution.results import Paths
from jaxdsge.solvers.solver import Solver
from jaxdsge.status import Status


class Likelihood(AbstractLikelihood):
    """The log-likelihood of the data as a function of the parameters.

    That is the sum over t of log p(y_t | y_1, ..., y_(t-1)). For each parameter vector the model is
    solved, and a filter gives the terms (Fernandez-Villaverde and Rubio-Ramirez, 2007). An option
    that is left out follows a Dynare file's estimation command, as do `loglinear` and its trends.
    To read that command's data and sample too, use `Likelihood.from_file`.

    Each method takes `params` over the calibration. `key` matters only where something is drawn.

    Args:
        model: A model; or a `StateSpace`, or a function from `params` to one.
        data: A DataFrame with a column for each observable. NaN marks a missing value.
        solver: By default the order of the file's `estimation`, or else the default of
            `jd.solve`; but first order for the Kalman filter.
        filter: By default `Kalman()` for a linear solution, and `SmolyakKalman()` otherwise; but
            `CentralDifferenceKalman()` at order 3 with more than 16 states. With a volatility
            state, or shocks that are not normal, it is an exact one. `jd.sample` gives the exact
            posterior unless you name a filter.
        init: The state before the first row: "stationary" (the default), "steady_state" (known
            exactly), "diffuse" (exact, for unit roots), "wide" (Dynare's lik_init=2), or
            `(mean, covariance)` in the order of `model.states`.
        params: Values that replace the calibration's in every evaluation, unless it gives its own.
        presample: This many first rows inform the state, but do not count in the likelihood.
        prefilter: Take each series' mean out of the data, and its steady state out of the model.
        first_obs: The first row to use, from 1, in place of the limits of the file's sample.
        priors: A `jd.Prior` by name, and a `jd.JointPrior` by a tuple of names. They add to the
            model's, or replace them. They are for `jd.sample` and `jd.find_mode`: no part of the
            likelihood's own value.
        error_scales: By observable, a number for each row that multiplies its measurement error.
        shock_scales: By shock, a number for each row that multiplies its standard deviation, as
            for 2020. It replaces a file's `heteroskedastic_shocks`. Agents do not know the scales.
    """

    data: pd.DataFrame
    criterion: FilterCriterion

    def __init__(
        self,
        model: Model | StateSpace | Builder,
        data: Data,
        solver: Solver | None = None,
        filter: Filter | None = None,
        init: Init | None = None,
        *,
        params: Params | None = None,
        presample: int | None = None,
        prefilter: bool | None = None,
        first_obs: int | None = None,
        priors: Priors | None = None,
        error_scales: pd.DataFrame | Mapping[str, Any] | None = None,
        shock_scales: pd.DataFrame | Mapping[str, Any] | None = None,
    ):
        if isinstance(model, Model):
            model = model if priors is None else model.with_priors(priors)
            options = init, params, presample, prefilter, first_obs
            specification = of_data(model, data, solver, filter, *options)
        elif not (isinstance(model, StateSpace) or callable(model)):
            raise ModelError(
                f"model must come from jd.load, jd.parse, jd.example or jd.StateSpace, "
                f"not be {model!r}."
            )
        elif solver or prefilter or first_obs or str(init) not in ("None", "stationary"):
            raise Error(
                "A StateSpace is solved and has its start: leave out solver, init, prefilter and "
                "first_obs."
            )
        else:
            specification = of_state_space(
                model, data, filter, params, presample or 0, {} if priors is None else priors
            )
        specification = specification.with_scales(error_scales, shock_scales)
        self._build(exactness.with_default_filter(specification))
        specification.warn_about_scale()

    @classmethod
    def from_file(
        cls,
        path: str | os.PathLike,
        *,
        data: Data | None = None,
        solver: Solver | None = None,
        filter: Filter | None = None,
        init: Init | None = None,
        defines: Mapping[str, Any] | None = None,
        params: Params | None = None,
        steady_state: SteadyState | None = None,
        priors: Priors | None = None,
    ) -> "Likelihood":
        """The likelihood that a Dynare file's first `estimation` command describes.

        It follows the file's data and sample, its order, its initial state, `loglinear`,
        `prefilter` and `observation_trends`. The parameters stand where Dynare would start: at the
        `mode_file`, or else at their initial values or prior means.

        Args:
            path: The model file.
            data: A table or a file, in place of `datafile`. The file's sample limits apply to it.
            solver, filter, init: In place of the file's `order`, and of its `lik_init`.
            defines, steady_state: As in `jd.load`.
            params: Values that replace the file's.
            priors: Beside the file's, or in place of them.
        """
        model = load_estimation(path, steady_state=steady_state, defines=defines)
        model = model if priors is None else model.with_priors(priors)
        specification = of_file(model, data, solver, filter, init, params)
        specification.warn_about_scale()
        return cls.of(exactness.with_default_filter(specification))

    @classmethod
    def of(cls, specification: Specification) -> "Likelihood":
        """The likelihood of a specification that has been checked already."""
        likelihood = cls.__new__(cls)
        likelihood._build(specification)  # noqa: SLF001 (It is this class's own.)
        return likelihood

    def _build(self, specification: Specification) -> None:
        self.specification, self.criterion = specification, specification.criterion()
        self.model, self.data = specification.model, specification.sample.data
        self.solver, self.filter = specification.solver, specification.filter
        self.base_values = specification.base_values

    def with_methods(
        self, *, solver: Solver | None = None, filter: Filter | None = None
    ) -> "Likelihood":
        """The same likelihood, by another solver or filter."""
        return self.of(
            exactness.with_default_filter(self.specification.with_methods(solver, filter))
        )

    def with_data(
        self,
        data: Data,
        *,
        first_obs: int | str | None = None,
        error_scales: pd.DataFrame | Mapping[str, Any] | None = None,
        shock_scales: pd.DataFrame | Mapping[str, Any] | None = None,
    ) -> "Likelihood":
        """The same model, methods and options, on other data: usually a longer sample.

        The sample runs to their last row. With `prefilter`, it is their means that are taken out.
        Trends and scales carry over by date. Data without dates begin where the old ones did,
        unless their row numbers and values show that they begin elsewhere.

        Args:
            first_obs: The first row to use, from 1, or its date. By default, rows that the old
                sample's `first_obs` left out stay out.
            error_scales, shock_scales: For all the rows, in place of the old ones. Without them,
                new rows have a scale of 1, or that of the file's `heteroskedastic_shocks`.
        """
        specification = on_data(self.specification, data, first_obs)
        specification.warn_about_scale()
        return self.of(specification.with_scales(error_scales, shock_scales))

    def filtered(self, params: Params | None = None, *, key: Key = 0) -> Estimates:
        """Each variable in each period, given the data up to then, with its uncertainty.

        Here, in `smoothed` and in `forecast`, any mean, trend or logarithm that was taken out is
        put back. So the observables are in the data's units, and the others in the file's.
        """
        return smoother.filtered(self.specification, self._solved(params), key)

    def smoothed(
        self,
        params: Params | None = None,
        *,
        key: Key = 0,
        lag: int | None = None,
        method: str | None = None,
        paths: int | None = None,
    ) -> Estimates:
        """Each variable and shock in each period, given all the data.

        A particle filter traces its particles' ancestors over `lag` later periods; by default as
        many as they can bear. With `method="backward"` it simulates `paths` (1,000) backward
        instead, which uses all the data but needs a transition that has a density.
        """
        if method not in (None, "backward"):
            raise Error(f"method must be 'backward', or be left out, and not be {method!r}.")
        if (lag if method else paths) is not None:
            raise Error("paths goes with method='backward', and lag goes without it.")
        solved = self._solved(params)
        if method:
            return smoother.estimates(
                self.specification, smoother.smooth_backward(self.specification, solved, key, paths)
            )
        return smoother.estimates(
            self.specification, smoother.smooth(self.specification, solved, key, lag)
        )

    def shock_decomposition(
        self, params: Params | None = None, *, key: Key = 0, groups: Groups | None = None
    ) -> Decomposition:
        """What each smoothed shock contributed to each variable: the historical decomposition.

        Args:
            groups: Shocks to take together, such as `{"demand": ["e_b", "e_g"]}`.
        """
        decomposer = Decomposer(self.specification, groups)
        smoothing = smoother.smooth(self.specification, self._solved(params), key)
        return decomposer.named(decomposer.contributions(smoothing))

    def forecast(
        self,
        periods: int = 8,
        params: Params | None = None,
        *,
        draws: int = 4_000,
        key: Key = 0,
        measurement_errors: bool | None = None,
        conditions: Mapping[str, Any] | None = None,
        shocks: Sequence[str] | None = None,
        announced: bool = False,
    ) -> Estimates:
        """Each variable after the last row, from `draws` simulated paths.

        Args:
            measurement_errors: Whether the observables include them, as in `Solution.simulate`.
            conditions: Paths to impose from the first period on, such as `{"r": [0.5, 0.5]}`.
                NaN leaves a period free, and a Series with dates is matched by them. An
                observable's path is in the data's units.
            shocks: Those that meet the conditions. In each period they take the values that do
                so, as surprises, while the other shocks are drawn. The result has the shocks too.
            announced: Whether agents learn the whole path in the first period, and so foresee those
                shocks (Laseen and Svensson, 2011). As other shocks hit, the foreseen ones are
                revised to hold the path. It needs a first-order or piecewise-linear solution.
        """
        scenario = Scenario(conditions, shocks, announced=announced)
        forecaster = Forecaster(
            self.specification, periods, draws, key, measurement_errors, scenario
        )
        params = copy.copy(params)  # The nowcast is computed later, if it is asked for.
        solved = self._solved(params)
        last = smoother.last_state(self.specification, solved, key)
        return forecaster.estimates(
            forecaster.paths(solved, last), lambda: self.smoothed(params, key=key)
        )

    def diagnostics(self, params: Params | None = None, *, key: Key = 0) -> Paths:
        """By period: the "log likelihood" contribution and, for particles, the "ess"."""
        evaluation, terms, _ = filter_checks.by_period(
            self.criterion, self.parameter_vector(params), run_key(self.criterion, key)
        )
        filter_checks.require_success(self.specification, evaluation)
        counted = np.arange(len(self.data)) >= self.criterion.presample
        columns = {"log likelihood": np.where(counted, terms, np.nan)}
        if evaluation.particles is not None:
            columns["ess"] = np.asarray(evaluation.particles.ess)
        return Paths(columns, self.data.index)

    def monte_carlo_error(
        self, params: Params | None = None, *, runs: int = 20, key: Key = 0
    ) -> float:
        """The standard deviation of the log-likelihood over independent runs of the filter."""
        require_count("runs", runs, 2)
        theta = self.parameter_vector(params)
        if not self.filter.is_random:
            filter_checks.require_success(self.specification, evaluate(self.criterion, theta))
            return 0.0
        evaluation = self._evaluate_rows(np.tile(theta, (runs, 1)), key, np.arange(runs))
        worst = Status(evaluation.status.max())
        if worst.failed:
            raise SolveError(
                f"{np.sum(evaluation.status == worst)} of {runs} runs failed. {worst.advice}"
            )
        filter_checks.warn_about_best_vector(evaluation, self.filter, self.data.index)
        return float(evaluation.value.std(ddof=1))

    def check(self, params: Params | None = None, *, key: Key = 0) -> accuracy.Accuracy:
        """How far a more accurate solution and filter move the log-likelihood, with advice.

        The solution is tried at the next level or order. A Gaussian filter is checked by a particle
        filter whose Monte Carlo error is below 1, or else by a higher level, which leaves the
        Gaussian approximation unchecked. A particle filter gets four times the particles. The
        result is `ok` if both changes and the filter's noise are within 1, and under 1% of the
        filtered states are outside the bounds.
        """
        return accuracy.check(self.specification, self.parameter_vector(params), key)

    def slice(
        self,
        parameter: str,
        values: Sequence[float],
        filters: Sequence[Filter] | Mapping[str, Filter] | None = None,
        params: Params | None = None,
        *,
        key: Key = 0,
    ) -> filter_checks.Slices:
        """The log-likelihood along one parameter, for this filter or for each of `filters`."""
        if np.ndim(values) != 1:
            raise Error(f"values must be a list of numbers, not {values!r}.")
        if not isinstance(filters, Mapping):
            several = [filters or self.filter] if isinstance(filters, Filter | None) else filters
            filters = {filter_checks.label(filter): filter for filter in several}
        varied = {**(params or {}), parameter: values}
        lines = {
            name: self.with_methods(filter=other).batch(varied, key=key)
            for name, other in filters.items()
        }
        return filter_checks.Slices(lines, pd.Index(np.asarray(values), name=parameter))

    def with_gaussian_filter(self) -> "Likelihood":
        """This likelihood or, if the default chose a particle filter, its quasi-likelihood."""
        if not (self.filter.is_random and self.specification.filter_is_default):
            return self
        return self.of(self.specification.with_filter(None))

    def cheaper_criteria(self) -> list[Criterion]:
        return [other.criterion() for other in exactness.cheaper_alternatives(self.specification)]

    def solved_at(self, theta: Any) -> Any:
        return self.specification.solved_at(theta)

    def warn_if_doubtful(self, evaluation: Evaluation, where: str = "") -> None:
        filter_checks.warn_if_doubtful(self.specification, evaluation, where)

    @property
    def data_identity(self) -> list[bytes]:
        """The numbers that count, whatever the names and order of their columns."""
        columns = np.nan_to_num(self.data.to_numpy()[self.criterion.presample :].T, nan=np.inf)
        return sorted(column.tobytes() for column in columns)

    @property
    def approximation(self) -> str | None:
        if self.filter.is_random and self.criterion.presample:
            return "a presample biases a particle filter's likelihood"
        return exactness.approximation(self.specification)

    def _solved(self, params: Params | None) -> Any:
        return self.specification.source.extended(self.solved_at(self.parameter_vector(params)))

    def _inspect(self, evaluation: Evaluation, params: Params | None) -> None:
        self.warn_if_doubtful(evaluation)
        if int(evaluation.status) == Status.NOT_STATIONARY:
            self._refuse_a_lasting_unit_root(params)

    def _inspect_batch(self, evaluation: Evaluation, params: Params) -> None:
        statuses = evaluation.status
        clipped = np.count_nonzero(statuses == Status.COVARIANCE_CLIPPED.value)
        if clipped:
            warn(f"For {clipped} of {statuses.size} vectors: {Status.COVARIANCE_CLIPPED.advice}")
        if statuses.size and (statuses == Status.NOT_STATIONARY.value).all():
            self._refuse_a_lasting_unit_root({n: np.ravel(v)[0] for n, v in params.items()})
        filter_checks.warn_about_best_vector(evaluation, self.filter, self.data.index)

    def _refuse_a_lasting_unit_root(self, params: Params | None) -> None:
        """Raise if the unit root persists at nearby parameter values.

        It then belongs to the model, and no vector has a likelihood.
        """
        given = self.model.calibration.checked(params).items()
        for nudge in (0.999, 1.001):
            nearby = {name: value * nudge if value else nudge - 1 for name, value in given}
            theta = self.model.calibration.vector(self.base_values | nearby)
            if int(evaluate(self.criterion, theta).status) != Status.NOT_STATIONARY:
                return
        raise SolveError(f"The model has a unit root. {Status.NOT_STATIONARY.advice}")

    def __repr__(self) -> str:
        methods = ", ".join(str(method) for method in (self.solver, self.filter) if method)
        methods += f", a {exactness.QUASI}" * (exactness.QUASI in (self.approximation or ""))
        return f"<Likelihood of {self.model.name} on {len(self.data)} periods: {methods}>"

    def _repr_html_(self) -> str:
        return page.to_html(f"Likelihood of {self.model.name}", overview.rows(self.specification))
