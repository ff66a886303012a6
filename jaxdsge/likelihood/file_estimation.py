"""The estimation that a model file describes: its data, sample, order and initial state."""

import os

import pandas as pd

from jaxdsge.errors import DataError, warn
from jaxdsge.filters.filter import Filter
from jaxdsge.likelihood.sample import Sample
from jaxdsge.likelihood.specification import Specification, of_model, require_observables
from jaxdsge.likelihood.state_space.initial_state import Init
from jaxdsge.likelihood.state_space.observation import Observation
from jaxdsge.model.calibration import Params
from jaxdsge.model.model import Model
from jaxdsge.model.run_defaults import FileOptions
from jaxdsge.readers.data import read_data
from jaxdsge.readers.observations import Data, as_table, observations
from jaxdsge.solution.solve import default_solver
from jaxdsge.solvers.perturbation.solver import Perturbation
from jaxdsge.solvers.solver import Solver

_INIT_BY_NUMBER = {1: "stationary", 2: "wide", 3: "diffuse"}  # Dynare's lik_init
_WORKBOOKS = (".xls", ".xlsx", ".xlsm", ".ods")


def of_file(
    model: Model,
    data: Data | None,
    solver: Solver | None,
    filter: Filter | None,
    init: Init | None,
    params: Params | None,
) -> Specification:
    """By `model.file_options`. Each argument that is not None overrides them."""
    options = model.file_options
    require_observables(model)
    sample = file_sample(model, data)
    if solver is None and options.estimate_order:
        needs_linear = isinstance(filter, Filter) and filter.needs_linear_model
        solver = (
            Perturbation(1)
            if needs_linear
            else default_solver(model, params, options.estimate_order)
        )
    observation = Observation(options.loglinear, options.prefilter, options.observation_trends)
    init = _INIT_BY_NUMBER[options.lik_init] if init is None else init
    return of_model(model, sample, observation, solver, filter, init, params)


def file_sample(model: Model, data: Data | None) -> Sample:
    options = model.file_options
    table = _table(data, options, model.observables)
    if options.initial_period and isinstance(table.index, pd.RangeIndex):
        table = table.set_axis(pd.period_range(_period(options.initial_period), periods=len(table)))
    first, last = _sample_rows(table.index, options)
    return Sample.of(
        observations(table.iloc[first - 1 : last], model.structure),
        options.presample,
        options.prefilter,
        options.loglinear and not options.logdata,
        first,
    )


def measurement_options(options: FileOptions) -> list[str]:
    """Those that change what the data are taken to measure."""
    return ["loglinear"] * options.loglinear + ["observation_trends"] * bool(
        options.observation_trends
    )


def warn_about_unfollowed(specification: Specification, order_given: bool) -> None:
    """For a likelihood that was built without the file's options."""
    options, sample = specification.model.file_options, specification.sample
    left = measurement_options(options)
    if options.prefilter and sample.means is None:
        left.append("prefilter")
    if options.presample and not sample.presample:
        left.append(f"presample={options.presample}")
    if (
        options.lik_init != 1
        and isinstance(specification.init, str)
        and specification.init == "stationary"
    ):
        left.append("diffuse_filter" if options.lik_init == 3 else "lik_init=2")
    if options.has_estimation and (options.estimate_order or 1) > 1 and not order_given:
        left.append(f"order={options.estimate_order}")
    if not _is_cut(sample.data.index, options):
        limits = {"first_obs": options.first_obs, "last_obs": options.last_obs}
        limits["nobs"] = options.nobs
        left += [f"{name}={value}" for name, value in limits.items() if value not in (None, 1)]
    if left:
        warn(
            f"The file's estimation has options that jd.Likelihood(model, data) does not follow: "
            f"{', '.join(left)}. So this is not the file's likelihood. To get that, use "
            "jd.Likelihood.from_file(path)."
        )


def _is_cut(index: pd.Index, options: FileOptions) -> bool:
    """Whether the data seem to be the file's sample already."""
    if options.nobs is not None:
        return len(index) == options.nobs and (
            options.first_obs in (None, 1) or not (index.dtype.kind == "i" and index[0] == 0)
        )
    if isinstance(options.first_obs, int) and index.dtype.kind == "i":
        ends_there = options.last_obs in (None, index[-1] + 1)
        return bool(index[0] + 1 == options.first_obs and ends_there)
    ends = (options.first_obs, str(index[0])), (options.last_obs, str(index[-1]))
    return all(limit in (None, 1, label) for limit, label in ends)


def _table(data: Data | None, options: FileOptions, names: tuple[str, ...]) -> pd.DataFrame:
    if data is None and options.data_file is None:
        raise DataError("The model file names no datafile. Pass the data as data=.")
    data = options.data_file if data is None else data
    if not isinstance(data, str | os.PathLike):
        return as_table(data, names)
    # The sheet and its range describe a workbook, and so not a text file that replaces it.
    if not os.fspath(data).lower().endswith(_WORKBOOKS):
        return read_data(data)
    return read_data(data, sheet=options.sheet, cells=options.xls_range)


def _sample_rows(index: pd.Index, options: FileOptions) -> tuple[int, int]:
    """The first and the last row, counted from 1."""
    first = _row("first_obs", options.first_obs, index, 1)
    last = _row("last_obs", options.last_obs, index, len(index))
    if options.nobs is not None:
        if options.last_obs is not None and last != first + options.nobs - 1:
            raise DataError(
                f"nobs={options.nobs} and last_obs={options.last_obs} disagree: from first_obs, "
                f"the latter leaves {last - first + 1} rows."
            )
        last = first + options.nobs - 1
    if not 1 <= first <= last <= len(index):
        raise DataError(f"The sample is rows {first} to {last}, but the data have {len(index)}.")
    return first, last


def _row(option: str, limit: int | str | None, index: pd.Index, default: int) -> int:
    if not isinstance(limit, str):
        return default if limit is None else limit
    if isinstance(index, pd.RangeIndex):
        raise DataError(
            f"{option}={limit} is a date, but the data have no dates. Give them a column of dates, "
            "or give a row number."
        )
    period = _period(limit)
    if isinstance(index, pd.PeriodIndex | pd.DatetimeIndex):
        times = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
        inside = times.tz_localize(None).to_period(period.freq) == period
    else:
        inside = index.astype(str) == str(period)
    if inside.sum() != 1:
        found = f"{inside.sum()} rows" if inside.any() else "no row"
        raise DataError(
            f"{option}={limit}: the data have {found} for that date. They run from {index[0]} to "
            f"{index[-1]}."
        )
    return int(inside.argmax()) + 1


def _period(date: str) -> pd.Period:
    """From Dynare's forms: 1990Y or 1990A, 1990Q1, 1990M1."""
    try:
        return pd.Period(date.upper().removesuffix("Y").removesuffix("A").replace("M", "-"))
    except ValueError:
        raise DataError(f"'{date}' is not a date such as 1990Y, 1990Q1 or 1990M1.") from None
