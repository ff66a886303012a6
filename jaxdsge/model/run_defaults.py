"""What a file's own commands ask for. The command line starts from these."""

from dataclasses import dataclass


@dataclass(frozen=True)
class RunDefaults:
    solve_order: int | None = None
    estimate_order: int | None = None
    periods: int | None = None
    irf_periods: int | None = None
    data_file: str | None = None
    sheet: str | int | None = None
    first_obs: int = 1
    nobs: int | None = None
    presample: int = 0
    prefilter: bool = False
    unsupported_start: str | None = None  # a filter start that the file asks for and we lack
