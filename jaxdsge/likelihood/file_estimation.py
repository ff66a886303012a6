"""The estimation that a model file describes: its data, sample, order and initial state."""

import os

import numpy as np
import pandas as pd

from jaxdsge.errors import DataError, require_count
from jaxdsge.filters.filter import Filter
from jaxdsge.filters.inversion.filter import Inversion
from jaxdsge.likelihood.sample import Sample
from jaxdsge.likelihood.scales import Scales
from jaxdsge.likelihood.specification import Specification, of_model, require_observables
from jaxdsge.likelihood.state_space.initial_state import NONLINEAR, Init
from jaxdsge.likelihood.state_space.observation import Observation
from jaxdsge.model.calibration import Params
from jaxdsge.model.model import Model
from jaxdsge.model.run_defaults import FileOptions
from jaxdsge.readers.data import read_data
from jaxdsge.readers.observations import Data, as_table, observations
from jaxdsge.solution.solve import default_solver
from jaxdsge.solvers.perturbation.solver import Perturbation
from jaxdsge.solvers.solver import Solver

_BY_LIK_INIT = {1: "stationary", 2: "wide", 3: "diffuse"}
_WORKBOOKS = (".xls", ".xlsx", ".xlsm", ".ods")


def of_file(
    model: Model,
    data: Data | None,
    solver: Solver | None,
    filter: Filter | None,
    init: Init | None,
    params: Params | None,
) -> Specification:
    """The specification that `model.file_options` give. Any argument but None overrides them."""
    require_observables(model)
    order = model.file_options.estimate_order
    return _specified(model, file_sample(model, data), solver, order, filter, init, params)


def of_data(
    model: Model,
    data: Data,
    solver: Solver | None,
    filter: Filter | None,
    init: Init | None,
    params: Params | None,
    presample: int | None,
    prefilter: bool | None,
    first_obs: int | None,
) -> Specification:
    """The specification for data that are the sample already: the file's limits do not cut them.

    The other options follow the file, as in `of_file`.
    """
    require_observables(model)
    options, table = model.file_options, observations(data, model.structure)
    if first_obs is None:
        first_obs = _first_row_of_sample(table.index, options)
    else:
        require_count("first_obs", first_obs, 1)
        table = table.iloc[_sample_rows(table.index, FileOptions(first_obs=first_obs))[0] - 1 :]
    sample = Sample.of(
        table,
        options.presample if presample is None else presample,
        options.prefilter if prefilter is None else prefilter,
        options.loglinear and not options.logdata,
        first_obs,
    )
    # Only an estimation's higher order replaces the default, which is the first.
    order = options.estimate_order if options.has_estimation else None
    return _specified(model, sample, solver, order if order != 1 else None, filter, init, params)


def _specified(
    model: Model,
    sample: Sample,
    solver: Solver | None,
    order: int | None,
    filter: Filter | None,
    init: Init | None,
    params: Params | None,
) -> Specification:
    """Fill in the solver, the filter, the start and the scales from the file's options."""
    options = model.file_options
    if solver is None and order:
        needs_linear = isinstance(filter, Filter) and filter.needs_linear_model
        solver = Perturbation(1) if needs_linear else default_solver(model, params, order)
    if filter is None and options.inversion_filter:
        filter = Inversion()
    if init is None:
        init = "steady_state" if options.conditional_likelihood else _BY_LIK_INIT[options.lik_init]
        if options.nonlinear_filter_initialization and isinstance(solver, Solver):
            init = init if solver.is_linear else NONLINEAR[options.nonlinear_filter_initialization]
    if options.heteroskedastic_shocks:
        sample = sample._replace(scales=file_scales(model, sample, init))
    prefilter = sample.means is not None
    observation = Observation(options.loglinear, prefilter, options.observation_trends)
    return of_model(model, sample, observation, solver, filter, init, params)


def file_scales(model: Model, sample: Sample, init: Init) -> Scales:
    """The sample's scales, with those of the shocks taken from the file's heteroskedastic_shocks.

    As in Dynare, the first row keeps the usual sizes where `init` gives its whole distribution.
    """
    shape = len(sample.data), len(model.structure.shocks)
    tables = {"scales": np.ones(shape), "values": np.full(shape, np.nan)}
    first = int(isinstance(init, str) and init in _BY_LIK_INIT.values())
    for shock, row, kind, number in model.file_options.heteroskedastic_shocks:
        if first <= row - sample.first_row < len(sample.data):
            tables[kind][row - sample.first_row, model.structure.shocks.index(shock)] = number
    return sample.scales._replace(shock_scales=tables["scales"], shock_stderrs=tables["values"])


def dated(table: pd.DataFrame, options: FileOptions) -> pd.DataFrame:
    """The table with the dates of the file's set_time, if it has no dates of its own."""
    if options.initial_period and isinstance(table.index, pd.RangeIndex):
        return table.set_axis(pd.period_range(_period(options.initial_period), periods=len(table)))
    return table


def file_sample(model: Model, data: Data | None) -> Sample:
    """The rows that the file's estimation uses, from `data` or else from its datafile."""
    options = model.file_options
    table = dated(_table(data, options, model.observables), options)
    first, last = _sample_rows(table.index, options)
    return Sample.of(
        observations(table.iloc[first - 1 : last], model.structure),
        options.presample,
        options.prefilter,
        options.loglinear and not options.logdata,
        first,
    )


def measurement_options(options: FileOptions) -> list[str]:
    """The names of the file's options that change what the data are taken to measure."""
    return ["loglinear"] * options.loglinear + ["observation_trends"] * bool(
        options.observation_trends
    )


def _first_row_of_sample(index: pd.Index, options: FileOptions) -> int:
    """The row of the data file, counted from 1, in which these data begin.

    Data that may or may not have been cut to the file's sample are refused.
    """
    if not options.has_estimation:
        return 1
    counts_rows = options.observation_trends or options.heteroskedastic_shocks
    # If first_obs is a date, its row in the data file is unknown.
    if not _is_cut(index, options) or (isinstance(options.first_obs, str) and counts_rows):
        limits = {name: getattr(options, name) for name in ("first_obs", "last_obs", "nobs")}
        given = ", ".join(f"{name}={x}" for name, x in limits.items() if x not in (None, 1))
        raise DataError(
            f"The file's estimation has {given}, and these {len(index)} rows may not be that "
            "sample. To cut it out of them, use jd.Likelihood.from_file(path, data=data). To use "
            "all of them, pass first_obs=1."
        )
    return options.first_obs if isinstance(options.first_obs, int) else 1


def _is_cut(index: pd.Index, options: FileOptions) -> bool:
    """Whether the data seem to be the file's sample already."""
    if options.nobs is not None:
        return len(index) == options.nobs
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
    first = row_of("first_obs", options.first_obs, index, 1)
    last = row_of("last_obs", options.last_obs, index, len(index))
    if options.nobs is not None:
        if options.last_obs is not None and last != first + options.nobs - 1:
            raise DataError(
                f"nobs={options.nobs} and last_obs={options.last_obs} disagree: from first_obs, "
                f"the latter leaves {last - first + 1} rows."
            )
        last = first + options.nobs - 1
    elif options.most_obs and options.last_obs is None:
        last = min(last, first + options.most_obs - 1)
    if not 1 <= first <= last <= len(index):
        raise DataError(f"The sample is rows {first} to {last}, but the data have {len(index)}.")
    return first, last


def row_of(option: str, limit: object, index: pd.Index, default: int) -> int:
    """The row, counted from 1, that `limit` names by its number or by its date."""
    if limit is None or isinstance(limit, int | np.integer):
        return default if limit is None else int(limit)
    limit = str(limit)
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
