"""From a Dynare file's declarations and statements to a Model."""

import contextlib
import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import sympy

from jaxdsge.errors import Error, ModelError, warn
from jaxdsge.model import symbols
from jaxdsge.model.calibration import Calibration
from jaxdsge.model.covariances import with_fixed_covariances
from jaxdsge.model.lowering import symbols_within
from jaxdsge.model.model import Model
from jaxdsge.model.powers import positive_bases
from jaxdsge.model.run_defaults import FileOptions
from jaxdsge.model.structure import Equation, SteadyFunction, Structure
from jaxdsge.readers import typeset
from jaxdsge.readers.dynare import manual, steady, trends
from jaxdsge.readers.dynare.declarations import Declarations
from jaxdsge.readers.dynare.external import ExternalFunctions
from jaxdsge.readers.dynare.script import history, refusals, simulation
from jaxdsge.readers.dynare.script.memory import Memory
from jaxdsge.readers.dynare.script.notice import give_notice, unfollowed_options
from jaxdsge.readers.dynare.script.options import Options
from jaxdsge.readers.dynare.script.runner import ESTIMATIONS, STOCHASTIC, Script
from jaxdsge.readers.dynare.script.settings import Command
from jaxdsge.readers.dynare.script.steady_code import start_values, steady_file
from jaxdsge.readers.dynare.script.values import Values, shock_means
from jaxdsge.readers.dynare.timing import ModelBlock
from jaxdsge.readers.scenario import Scenario
from jaxdsge.readers.shock_laws import with_estimated_df
from jaxdsge.readers.syntax import error_at

SteadyState = Callable[..., Mapping[str, Any]]
_WITHOUT_HETEROSKEDASTIC_FILTER = (
    "As in Dynare, heteroskedastic_shocks has no effect on an estimation that lacks the option "
    "heteroskedastic_filter."
)


def parse_mod(
    declared: Declarations, steady_state: SteadyState | None, at_estimation: bool
) -> Model:
    """The model at the file's first stoch_simul or estimation, with one notice of what it skips.

    With `at_estimation`, it is the model at the first estimation, if the file has one.
    """
    script = None
    if at_estimation and any(s.keyword == "estimation" for s in declared.statements):
        script = Script(declared, lambda statement: statement.keyword == "estimation")
    estimating = script is not None and script.chosen is not None
    if script is None or not estimating:
        script = Script(declared, lambda statement: statement.keyword in STOCHASTIC)
    remarks: list[str] = []
    command = script.chosen or _without_a_command(script, remarks)
    is_checked = command.name == "stoch_simul" and not declared.is_first_reading
    if is_checked and (reason := refusals.unknown_option(command)):
        raise error_at(command.line, reason)
    estimation = command if estimating else script.first("estimation") or script.end
    model = model_at(script, command, estimation, steady_state, remarks, from_start=estimating)
    give_notice(script, remarks, estimating)
    if script.simulates or any(s.keyword == "endval" for s in declared.statements):
        return _with_scenario(model, functools.partial(_first_scenario, declared, steady_state))
    # MATLAB's own variables are dropped: they may be large, or hold what cannot be pickled.
    kept = replace(command, state=command.state._replace(variables={}))
    return _with_scenario(model, functools.partial(simulation.from_steady_state, declared, kept))


def _with_scenario(model: Model, read: Callable[[Model, Callable], Scenario]) -> Model:
    return replace(model, file_options=replace(model.file_options, scenario=read))


def _first_scenario(
    declared: Declarations, steady_state: SteadyState | None, _: Model, steady: Callable
) -> Scenario:
    """The scenario of the first deterministic simulation.

    The file is run again as far as that one. The function `steady` carries out each `steady`
    command on the way, since later statements may read its results.
    """

    @functools.cache
    def build(script: Script, command: Command) -> Model:
        return model_at(script, command, command, steady_state, [])

    def carry_out(script: Script) -> Mapping[str, float] | None:
        if script.commands[-1].name == "steady" and script.chosen is None:
            # The user's own parameters may have a steady state. If not, the error comes again.
            with contextlib.suppress(Error):
                return steady(build(script, script.commands[-1]))
        return None

    script = Script(declared, lambda s: s.keyword in manual.SIMULATIONS, carry_out)
    command = script.chosen or script.end
    model = build(script, command)
    return simulation.of_command(script, command, model, functools.partial(build, script))


def model_at_place(script: Script, place: int, steady_state: SteadyState | None) -> Model:
    """The model at `script.commands[place]`. At an estimation, it has the starting values."""
    command, remarks = script.commands[place], list[str]()
    model = model_at(script, command, command, steady_state, remarks, command.name in ESTIMATIONS)
    structure, guesses = model.structure, command.settings.unknown_guesses
    needed = [n for n in guesses if n in structure.policies and n not in structure.analytic]
    if needed and not (structure.is_linear or script.declared.is_first_reading):
        raise ModelError(
            f"The search for the steady state starts from a value of {needed[0]} that is not "
            f"known: {guesses[needed[0]]}."
        )
    if remarks:
        warn(" ".join(remarks))
    if command.name not in manual.SIMULATIONS:
        read = functools.partial(simulation.from_steady_state, script.declared, command)
        return _with_scenario(model, read)

    def build(at: Command) -> Model:
        return model_at(script, at, at, steady_state, [])

    return _with_scenario(model, lambda own, _: simulation.of_command(script, command, own, build))


def _without_a_command(script: Script, remarks: list[str]) -> Command:
    """The state to load from a file that has no stoch_simul or estimation.

    It is that of the first deterministic simulation, or else of the end of the file, but with the
    levels from before any endval.
    """
    command = script.first(*manual.SIMULATIONS) or script.end
    if repr(command.state.globals["M_"]) != repr(script.end.state.globals["M_"]):
        remarks.append(f"Values stand as at the simulation on line {command.line}.")
    start = script.before_endval or command
    structs = command.state.globals | {"oo_": start.state.globals["oo_"]}
    settings = replace(command.settings, guesses=start.settings.guesses)
    return Command(None, command.state._replace(globals=structs), settings)


def model_at(
    script: Script,
    command: Command,
    estimation: Command,
    steady_state: SteadyState | None,
    remarks: list[str],
    from_start: bool = False,
) -> Model:
    """The model in force at one of `script.commands`. What deserves a notice goes to `remarks`.

    It has the priors and the sample of `estimation`. With `from_start`, the estimated parameters
    are where that estimation starts.
    """
    declared, memory = script.declared, Memory(script.declared, command.state)
    memory.evaluator.folders = script.memory.evaluator.folders
    options = Options(declared, command)
    takes_a_set = "parameter_set" in manual.TABLE.get(command.name, manual.FIELDS).followed
    estimating = command.name in ("", *ESTIMATIONS) or (
        takes_a_set and options.text("parameter_set") != "calibration"
    )
    values = Values(memory, command.settings, estimation.settings, estimating)
    file_options, no_likelihood = _file_options(script, command, estimation)
    if from_start:
        values.start_estimation(Options(declared, estimation).text("mode_file"))
    remarks += values.remarks
    if estimation.name == "estimation" and estimation.settings.heteroskedastic:
        unasked = not Options(declared, estimation).is_set("heteroskedastic_filter")
        remarks += [_WITHOUT_HETEROSKEDASTIC_FILTER] * unasked

    means = shock_means(memory)
    for path in command.settings.deterministic_shocks if command.name == "forecast" else ():
        if path.shock in declared.deterministic:
            raise error_at(
                path.line, "a forecast that knows this path of a varexo_det is not supported."
            )
    start = functools.cache(functools.partial(start_values, memory, command.settings.guesses))
    block = ModelBlock(
        declared,
        means,
        ExternalFunctions(memory),
        start,
        command.name in manual.SIMULATIONS,
        options.keeps_bounds,
    )
    equations = block.conditions + block.expectations
    expressions = [e.expression for e in equations + block.static_conditions]
    for each in block.constraints:
        expressions += [each.bind, each.relax or each.bind, *(v.bound for v in each.versions)]
    expressions += [trend for _, trend in file_options.observation_trends]
    used = {symbol.name for expression in expressions for symbol in symbols_within(expression)}
    # A steady-state file starts from initval, whatever an earlier `steady` made of it.
    for name in declared.variables:
        memory.set(name, command.settings.guesses.get(name, 0.0))
    function, formulas = _steady_state(script, memory, values, means, used, steady_state, remarks)
    if options.nocheck and (function or formulas):
        formulas = _with_start_values(declared, command, function, formulas)
    read = steady.inputs_of(formulas) | set(function.inputs if function else ())
    given = {formula.name for formula in formulas} - read | set(
        function.outputs if function else ()
    )
    is_complete = given >= set(declared.variables)
    derived = given & set(declared.parameters)
    for parameter in derived & values.priors.keys():
        where = estimation.settings.estimated[parameter].where
        raise where.error(f"'{parameter}' is set by the steady state, so it cannot be estimated.")

    finite = {symbols.current(n): v for n, v in values.calibration.items() if math.isfinite(v)}
    remarks += [
        f"The equation on {equation} has no balanced growth path: check its deflators."
        for equation in trends.unbalanced(block.with_trends, finite)
    ]
    is_relaxed = _ignores_constraints(script, command, options)
    structure = Structure(
        conditions=tuple(block.relaxed_conditions if is_relaxed else block.conditions),
        expectations=tuple(block.expectations),
        transitions=tuple(block.transitions),
        measurements=tuple(
            Equation(n, symbols.current(n), declared.declared_on[n], n) for n in declared.observed
        ),
        euler_errors=(),
        definitions=(),
        analytic_steady_state=(*formulas, *block.steady_formulas),
        policies=tuple(block.policies),
        shocks=tuple(declared.shocks),
        measurement_errors=tuple(values.errors),
        error_loadings=tuple(
            tuple(sympy.Integer(int(o == e)) for e in values.errors) for o in declared.observed
        ),
        parameters=(*declared.parameters, *values.sizes),
        positive=positive_bases((equation.expression for equation in equations), finite),
        declared=tuple(declared.variables),
        static_conditions=tuple(block.static_conditions),
        constraints=() if is_relaxed else block.constraints,
        steady_function=function,
        steady_tolerance=options.steady_tolerance(is_complete) if function or formulas else 0.0,
    )
    guesses, there = command.settings.guesses, Options(declared, estimation)
    file_options = replace(
        file_options,
        histval=history.histval(command.settings, structure, declared, means),
        initial_means=history.initial_means(estimation.settings, structure, declared, means, there),
        unread_mode_file=values.unread_mode_file,
    )
    used.update(s.name for _, mean in file_options.initial_means for s in mean.free_symbols)
    calibration = Calibration(
        structure,
        # A parameter that the steady state sets keeps its value only if that code also reads it.
        {n: value for n, value in values.calibration.items() if n not in derived - read},
        frozenset(derived),
        frozenset(declared.parameters) - read - used - derived,
        values.why_unset,
    )
    model = Model(
        declared.name,
        with_fixed_covariances(calibration, values.covariances, values.priors),
        values.priors,
        steady_state_guess={name: guesses[name] for name in guesses if name in declared.variables},
        initial_values=values.initial,
        no_likelihood=no_likelihood,
        file_options=file_options,
        labels=declared.labels,
        covariances=values.covariances,
        typeset=functools.partial(
            typeset.mod_equations,
            [piece.flat for piece, _ in declared.equations],
            [*declared.variables, *declared.shocks, *declared.deterministic, *declared.trends],
            declared.parameters,
            declared.labels,
        ),
    )
    for noise, (law, where) in command.settings.laws.items():
        try:
            model = model.with_distributions({noise: with_estimated_df(law, where.flat, model)})
        except ModelError as problem:
            raise where.error(str(problem)) from None
    return model


def _ignores_constraints(script: Script, command: Command, options: Options) -> bool:
    """Whether a command that only finds a steady state takes every tagged constraint as slack.

    Dynare's do, unless solve_algo names a complementarity solver. With the constraints, the search
    could end at another root, such as the deflationary one at a lower bound. A file with neither a
    deterministic simulation nor occbin_constraints keeps its mcp tags, since a global solution may
    have a steady state at which they bind.
    """
    return (
        command.name in ("steady", "perfect_foresight_setup")
        and (script.simulates or bool(script.declared.constraints))
        and not options.has_complementarity_solver
    )


def _file_options(
    script: Script, command: Command, estimation: Command
) -> tuple[FileOptions, str | None]:
    """The options at `command` and `estimation`, and any reason to refuse the likelihood."""
    declared = script.declared
    here, there = Options(declared, command), Options(declared, estimation)
    found = there.of_estimation(tuple(unfollowed_options(script, estimation)))
    order = here.order if command.name in STOCHASTIC else None
    states_order = any("order" in each.options for each in script.commands)
    found = replace(found, solve_order=order, states_order=states_order)
    if estimation.statement is None:
        found = replace(found, has_estimation=False, estimate_order=order, loglinear=False)
    if command.name and here.is_set("partial_information"):
        raise error_at(command.line, "partial_information changes the model, and is not supported.")
    if command.name == "stoch_simul":
        found = replace(
            found, periods=here.count("periods") or None, irf_periods=here.count("irf") or None
        )
        if here.refusals:
            raise ModelError(here.refusals[0])
    return found, refusals.of_likelihood(declared, estimation) or next(iter(there.refusals), None)


def _steady_state(
    script: Script,
    memory: Memory,
    values: Values,
    means: Mapping[str, float],
    used: set[str],
    python_function: SteadyState | None,
    remarks: list[str],
) -> tuple[SteadyFunction | None, list[Equation]]:
    """The steady state that the user gives, as a function or else as formulas.

    A Python function comes before a steady-state file, and that before steady_state_model. The
    block too becomes a function if it calls MATLAB code.
    """
    declared = script.declared
    file = steady_file(declared)
    if python_function is not None:
        function = steady.steady_function(python_function, declared, values.calibration)
    elif file and "param" not in (declared.folder.text(file, ()) or ""):
        try:
            function = steady.translated(memory, file, values, used)
        except ModelError as problem:
            remarks.append(
                f"{file} cannot be run, but sets no parameter, and is skipped: {problem}"
            )
            return None, steady.steady_formulas(declared, means)
    elif file:
        function = steady.translated(memory, file, values, used)
    elif steady.calls_matlab(declared):
        return steady.translated(memory, None, values, used), []
    else:
        return None, steady.steady_formulas(declared, means)
    for piece in declared.steady_formulas[:1]:
        replacement = file if python_function is None else "the Python function"
        script.skip(f"steady_state_model, which {replacement} replaces", piece.line)
    return function, []


def _with_start_values(
    declared: Declarations,
    command: Command,
    function: SteadyFunction | None,
    formulas: list[Equation],
) -> list[Equation]:
    """Add a formula that holds each omitted variable at its start value, as Dynare does.

    This is for nocheck: where the equations need not hold, no search can find those variables.
    """
    given = {formula.name for formula in formulas}.union(function.outputs if function else ())
    levels = {n: command.settings.guesses.get(n, 0.0) for n in declared.variables if n not in given}
    return [*(Equation(n, sympy.Float(level), 0, "") for n, level in levels.items()), *formulas]
