"""What a file's own commands ask for. `Likelihood.from_file` and the command line follow these."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import sympy


@dataclass(frozen=True)
class FileOptions:
    """The options of the first stoch_simul and of the first estimation, under Dynare's names."""

    solve_order: int | None = None
    states_order: bool = False  # whether any command has the option order
    periods: int | None = None
    irf_periods: int | None = None
    # Each lag's level where simulations start; or why that is not known; or None without histval.
    histval: tuple[tuple[str, float], ...] | str | None = None
    # A function that reads the file's deterministic simulation as a `Scenario`, on demand. It
    # takes the model, and a function that carries out the command `steady` for any model.
    scenario: Callable[[Any, Callable], Any] | None = field(default=None, compare=False, repr=False)

    has_estimation: bool = True  # Without one, the order is that of stoch_simul.
    estimate_order: int | None = None
    data_file: str | None = None
    sheet: str | int | None = None  # a name, or a position from 0
    xls_range: str | None = None
    first_obs: int | str | None = None  # a row number from 1, or a date such as "1960Q1"
    last_obs: int | str | None = None
    initial_period: str | None = None  # from set_time: the date of the first row of undated data
    nobs: int | None = None
    most_obs: int | None = None  # the length of an earlier command's sample, if nobs is not given
    presample: int = 0
    prefilter: bool = False
    logdata: bool = False
    loglinear: bool = False
    lik_init: int = 1  # 1: stationary; 2: ten times the identity; 3: exact diffuse
    conditional_likelihood: bool = False
    inversion_filter: bool = False  # from occbin_setup
    nonlinear_filter_initialization: int | None = None
    # From filter_initial_state: the means of some of the first period's lags, as formulas.
    initial_means: tuple[tuple[str, sympy.Expr], ...] = ()
    # Each observable's trend per period, in the symbols of the parameters.
    observation_trends: tuple[tuple[str, sympy.Expr], ...] = ()
    # A shock, a row of the data file from 1, "scales" or "values", and the factor on its standard
    # deviation or that deviation itself.
    heteroskedastic_shocks: tuple[tuple[str, int, str, float], ...] = ()
    forecast_periods: int | None = None  # for the report
    listed_variables: tuple[str, ...] = ()  # those after the command, which the report shows
    mode_file: str | None = None
    unread_mode_file: str | None = None  # why that file does not give every estimated parameter
    tuning: tuple[str, ...] = ()  # options that only tune Dynare's optimiser, sampler or output
