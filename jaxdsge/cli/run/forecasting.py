"""The commands that forecast. Each gives its parts of the report."""

import jaxdsge as jd
from jaxdsge.cli.run import blocks, smoothing
from jaxdsge.cli.run.study import Parts, Study, in_units, is_size, listed, shown_variables
from jaxdsge.likelihood.smoothing import smoother
from jaxdsge.likelihood.smoothing.conditions import Scenario
from jaxdsge.likelihood.smoothing.estimates import Estimates
from jaxdsge.likelihood.smoothing.forecast import Forecaster, without_data
from jaxdsge.posterior import overview, sections
from jaxdsge.readers.dynare.commands import FileCommand

# A simulation's periods carry over to a forecast, which then makes do with fewer paths.
_PATHS, _MOST_VALUES, _FEWEST_PATHS = 5_000, 50_000_000, 100


def forecast(study: Study, command: FileCommand) -> Parts:
    """Forecast without data. As in Dynare, by the last decision rules and today's shock sizes."""
    model, periods = command.model, command.options.get("periods") or 5
    unread = model.calibration.derived | model.calibration.unused
    solved_at = (study.earlier("solved_at") or {}).items()
    params = {n: float(x) for n, x in solved_at if not is_size(n) and n not in unread}
    solution = study.solution(command, 1, params | study.params(command), for_paths=True)
    draws = min(_PATHS, max(_MOST_VALUES // (periods * len(model.policies)), _FEWEST_PATHS))
    return _without_data(study, command, solution, periods, draws, Scenario())


def conditional_forecast(study: Study, command: FileCommand) -> Parts:
    """Impose the conditional_forecast_paths.

    As in Dynare, the forecast starts from the data's end if its parameters are a parameter_set
    other than the calibration, and otherwise from histval or the steady state.
    """
    options, key = command.options, study.options.key
    shocks = listed(options.get("controlled_varexo"))
    scenario = Scenario(blocks.conditional_paths(command), shocks, paired=True)
    periods, draws = options["periods"], max(options["replic"], 2)
    params = study.params(command, "posterior_mode", "mle_mode")
    if not study.results:  # The parameters are the calibration's.
        solution = study.solution(command, 1, params, for_paths=True)
        return _without_data(study, command, solution, periods, draws, scenario)
    likelihood = smoothing.as_modelled(smoothing.file_likelihood(study, command, params))
    specification = likelihood.specification
    forecaster = Forecaster(specification, periods, draws, key, None, scenario)
    solved = specification.source.extended(likelihood.solved_at(likelihood.parameter_vector(None)))
    paths = forecaster.paths(solved, smoother.last_state(specification, solved, key))
    study.keep(solved_at=likelihood.base_values)
    return after_data(command, likelihood, forecaster.estimates(paths))


def _without_data(
    study: Study,
    command: FileCommand,
    solution: jd.Solution,
    periods: int,
    draws: int,
    scenario: Scenario,
) -> Parts:
    start = "steady_state" if command.model.file_options.histval is None else "histval"
    paths = without_data(solution, start, periods, draws, study.options.key, scenario)
    return _of_forecast(command, solution.model, paths, start.replace("steady_", "the steady "))


def after_data(command: FileCommand, likelihood: jd.Likelihood, paths: Estimates) -> Parts:
    """The report of a forecast that starts where the likelihood's data end."""
    offset = overview.row_offset(likelihood.specification.sample)
    return _of_forecast(command, likelihood.model, paths, "the data's end", offset)


def _of_forecast(
    command: FileCommand, model: jd.Model, paths: Estimates, start: str, offset: int = 0
) -> Parts:
    names, level = shown_variables(command), command.options.get("conf_sig", 0.9)
    shown = [*names, *listed(command.options.get("controlled_varexo"))]
    table = sections.of_paths(
        "Forecasts", paths, shown, offset=offset, simulated=True, folded=False, level=level
    )
    return [f"Simulated from {start}.", *in_units(model, names), *table]
