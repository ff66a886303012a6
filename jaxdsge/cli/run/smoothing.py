"""The commands that smooth. Each gives its parts of the report."""

import functools
from collections.abc import Callable

import numpy as np
import pandas as pd

import jaxdsge as jd
from jaxdsge.cli import methods
from jaxdsge.cli.run import blocks
from jaxdsge.cli.run.study import (
    Parts,
    Study,
    Values,
    in_units,
    listed,
    shown_variables,
    without_sizes,
)
from jaxdsge.likelihood.exactness import with_default_filter
from jaxdsge.likelihood.file_estimation import of_file
from jaxdsge.likelihood.smoothing.estimates import Estimates
from jaxdsge.posterior import overview, sections
from jaxdsge.readers.dynare.commands import FileCommand
from jaxdsge.readers.dynare.script.runner import SAMPLE_LENGTH
from jaxdsge.report.document import ExportedTable
from jaxdsge.solvers.steady_state import inspection


def file_likelihood(
    study: Study, command: FileCommand, params: Values, order: int = 1, data: object = None
) -> jd.Likelihood:
    """The likelihood of the data and options that are in force at this command."""
    model, filter = command.model, methods.filter(study.options)
    specification = of_file(model, data, study.solver(command, order), filter, None, params)
    return jd.Likelihood.of(with_default_filter(specification))


def as_modelled(likelihood: jd.Likelihood) -> jd.Likelihood:
    """A copy of the likelihood whose paths stay in logarithms under loglinear, as Dynare's do."""
    specification = likelihood.specification
    if not specification.observation.loglinear:
        return likelihood
    sample = specification.sample._replace(logged=False, in_logs=frozenset())
    return jd.Likelihood.of(specification._replace(sample=sample))


def keep_smoothed(study: Study, model: jd.Model, smooth: Callable[[], Estimates]) -> None:
    """Leave the smoothed paths, in levels, for smoother2histval.

    `smooth` gives them as a likelihood from `as_modelled` does. It is called only if they are
    needed.
    """

    def levels() -> pd.DataFrame:
        paths, logged = smooth().to_frame(), list(model.structure.logged)
        return paths.assign(**np.exp(paths[logged]))

    study.keep(smoothed=levels)


def of_smoother(likelihood: jd.Likelihood, smoothed: Estimates, names: list[str]) -> Parts:
    """The report of the paths that a likelihood from `as_modelled` has smoothed."""
    model, offset = likelihood.model, overview.row_offset(likelihood.specification.sample)
    shocks = sections.of_paths("Smoothed shocks", smoothed, model.shocks, offset=offset)
    if not model.structure.logged:
        return [*shocks, *sections.of_paths("Smoothed variables", smoothed, names, offset=offset)]
    levels = sections.renumbered(np.exp(smoothed.to_frame()[names]), offset)
    return [
        *in_units(model, names),
        *shocks,
        *sections.of_paths("Smoothed logarithms", smoothed, names, offset=offset),
        "In levels, these are their exponentials.",
        ExportedTable("Smoothed variables", levels, folded=True),
    ]


def calib_smoother(study: Study, command: FileCommand) -> Parts:
    likelihood = as_modelled(file_likelihood(study, command, study.params(command)))
    smoothed = likelihood.smoothed(key=study.options.key)
    keep_smoothed(study, likelihood.model, lambda: smoothed)
    study.keep(solved_at=likelihood.base_values)
    study.results[SAMPLE_LENGTH] = len(likelihood.data)
    return of_smoother(likelihood, smoothed, shown_variables(command))


def shock_decomposition(study: Study, command: FileCommand) -> Parts:
    """Decompose at the parameter_set: by default the last estimates, if there are any."""
    params = study.params(command, "posterior_mean", "mle_mode", "posterior_mode")
    likelihood, key = as_modelled(file_likelihood(study, command, params)), study.options.key
    decomposition = likelihood.shock_decomposition(key=key, groups=blocks.shock_groups(command))
    keep_smoothed(study, likelihood.model, functools.partial(likelihood.smoothed, key=key))
    study.keep(solved_at=likelihood.base_values)
    names, offset = shown_variables(command), overview.row_offset(likelihood.specification.sample)
    parts = sections.of_decomposition(decomposition, names, offset)
    return in_units(likelihood.model, names) + parts


def smoother2histval(study: Study, command: FileCommand) -> Parts:
    """Leave the smoothed values of the lags as the histval of later commands.

    A lag that outvars does not name is at its steady state.
    """
    if study.earlier("smoothed") is None:
        raise jd.Error("It needs a smoother before it, such as calib_smoother.")
    model, options, paths = command.model, command.options, study.earlier("smoothed")()
    sources = listed(options.get("invars")) or list(paths)
    targets = listed(options.get("outvars")) or sources
    if len(sources) != len(targets) or not {*sources, *targets} <= set(paths):
        raise jd.ModelError("invars and outvars must name equally many variables or shocks.")
    source_of, period = dict(zip(targets, sources, strict=True)), options.get("period", len(paths))
    at_rest = inspection.levels(model, without_sizes(model, study.params(command)))
    for state in (state for state in model.states if state not in model.shocks):
        stem, _, lag = state.removesuffix(")").partition("(")
        name, date = stem if stem in paths else stem.removeprefix("LOG_"), int(lag) + 1
        if not (isinstance(period, int) and period + date >= 1 and period <= len(paths)):
            raise jd.ModelError(f"period={period} leaves no smoothed value for {state}.")
        smoothed = paths[source_of[name]].iloc[period + date - 1] if name in source_of else None
        study.results[f"{name}({date})"] = at_rest.get(name, 0.0) if smoothed is None else smoothed
    return []
