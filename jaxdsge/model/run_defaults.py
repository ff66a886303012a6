"""What a file's own commands ask for. `Likelihood.from_file` and the command line follow these."""

from dataclasses import dataclass

import sympy


@dataclass(frozen=True)
class FileOptions:
    """The options of the first stoch_simul and of the first estimation, under Dynare's names."""

    solve_order: int | None = None
    states_order: bool = False  # whether any command does, and does not leave it to Dynare
    periods: int | None = None
    irf_periods: int | None = None

    has_estimation: bool = True  # Without one, the order is that of stoch_simul.
    estimate_order: int | None = None
    data_file: str | None = None
    sheet: str | int | None = None  # a name, or a position from 0
    xls_range: str | None = None
    first_obs: int | str | None = None  # a row number from 1, or a date such as "1960Q1"
    last_obs: int | str | None = None
    initial_period: str | None = None  # from set_time: the date of the first row of undated data
    nobs: int | None = None
    presample: int = 0
    prefilter: bool = False
    logdata: bool = False
    loglinear: bool = False
    lik_init: int = 1  # 1: stationary; 2: ten times the identity; 3: exact diffuse
    # Each observable's trend per period, in the symbols of the parameters.
    observation_trends: tuple[tuple[str, sympy.Expr], ...] = ()
    mode_file: str | None = None
    mh_replic: int | None = None
    tuning: tuple[str, ...] = ()  # options that only tune Dynare's optimiser, sampler or output
