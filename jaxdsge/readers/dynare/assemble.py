"""From a Dynare file's text to a Model."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import sympy

from jaxdsge.errors import ModelError
from jaxdsge.model import symbols
from jaxdsge.model.calibration import Calibration
from jaxdsge.model.model import Model
from jaxdsge.model.powers import positive_bases
from jaxdsge.model.structure import Equation, Structure
from jaxdsge.readers import typeset
from jaxdsge.readers.dynare import steady
from jaxdsge.readers.dynare.folder import Folder
from jaxdsge.readers.dynare.macro import Macros
from jaxdsge.readers.dynare.mode_file import saved_mode
from jaxdsge.readers.dynare.notice import give_notice
from jaxdsge.readers.dynare.options import run_defaults
from jaxdsge.readers.dynare.script import Script
from jaxdsge.readers.dynare.timing import ModelBlock
from jaxdsge.readers.dynare.workspace import UnknownValue


def parse_mod(
    text: str,
    name: str,
    folder: Folder,
    steady_state: Callable[..., Mapping[str, Any]] | None,
    defines: Mapping[str, Any],
    at_estimation: bool = False,
) -> Model:
    # With this macro variable, a file can hide from Dynare what only jaxdsge reads.
    macros, script = Macros(folder, {"JAXDSGE": True, **defines}), Script(folder)
    for option in macros.take_first_line(text):
        script.skip(f"the option {option}", 1)
    source = macros.expand(text)
    script.run(source)
    if at_estimation and script.estimation and not script.estimates_first:
        script = Script(folder, waits_for_estimation=True)
        script.run(source)
    if not script.equations:
        raise ModelError("The file has no model block.")
    for line in macros.echoes:
        script.skip("macro output", line)
    defaults = run_defaults(script)
    errors = _measurement_errors(script)
    sizes = list(map(symbols.stderr_name, script.shocks + errors))
    sizes += [symbols.corr_name(*pair) for pair in script.noise.correlations.pairs]
    priors = {name: entry.prior for name, entry in script.estimated.entries.items()}
    for group in (script.shocks, errors):
        script.remarks += script.noise.correlations.settle(group, priors, script.estimates_first)
    calibration, why_unset, initial = _values(script, sizes, priors)
    if at_estimation and script.estimation:
        if mode := script.estimation.options.get("mode_file"):
            raw = folder.binary(mode) or folder.binary(f"{mode}.mat")
            initial |= saved_mode(raw, list(priors), script.observed) if raw else {}
        calibration |= {n: p.mean for n, p in priors.items() if math.isfinite(p.mean)} | initial

    shock_means = _shock_means(script)
    block = ModelBlock(script, shock_means)
    if steady_state is None:
        function, formulas = None, steady.steady_formulas(script, shock_means)
        read, assigned = steady.inputs_of(formulas), {formula.name for formula in formulas}
        derived = (assigned - read) & set(script.parameters)
    else:
        function, formulas = steady.steady_function(steady_state, script, calibration), []
        read, derived = set(function.inputs), set(function.outputs) & set(script.parameters)
        for piece in script.steady_formulas[:1]:
            script.skip("steady_state_model, which the Python function replaces", piece.line)
    for parameter in derived & priors.keys():
        where = script.estimated.entries[parameter].where
        raise where.error(f"'{parameter}' is set by the steady state, so it cannot be estimated.")

    equations = block.conditions + block.expectations
    observed = [Equation(n, symbols.current(n), script.declared_on[n], n) for n in script.observed]
    structure = Structure(
        conditions=tuple(block.conditions),
        expectations=tuple(block.expectations),
        transitions=tuple(block.transitions),
        measurements=tuple(observed),
        euler_errors=(),
        definitions=(),
        analytic_steady_state=(*formulas, *block.steady_formulas),
        policies=tuple(block.policies),
        shocks=tuple(script.shocks),
        measurement_errors=tuple(errors),
        error_loadings=tuple(
            tuple(sympy.Integer(int(o == e)) for e in errors) for o in script.observed
        ),
        parameters=(*script.parameters, *sizes),
        positive=positive_bases(
            (equation.expression for equation in equations),
            {
                symbols.current(parameter): value
                for parameter, value in calibration.items()
                if math.isfinite(value)
            },
        ),
        declared=tuple(script.variables),
        static_conditions=tuple(block.static_conditions),
        steady_function=function,
    )
    read |= {s.name for e in equations + block.static_conditions for s in e.expression.free_symbols}
    read |= {s.name for _, trend in defaults.observation_trends for s in trend.free_symbols}
    external = f"{name}_steadystate.m"
    give_notice(script, external if steady_state is None and folder.find(external) else None)
    model = Model(
        name,
        Calibration(
            structure,
            # A function may read a parameter before it sets it; a formula that does has not.
            {n: value for n, value in calibration.items() if n not in derived - read},
            frozenset(derived),
            frozenset(script.parameters) - read - derived,
            why_unset,
        ),
        priors,
        steady_state_guess={
            n: v
            for n, v in script.guesses.items()
            if isinstance(v, float) and n in script.variables
        },
        initial_values=initial,
        no_likelihood=script.no_likelihood,
        file_options=defaults,
        labels=script.labels,
        typeset=functools.partial(
            typeset.mod_equations,
            [piece.flat for piece in script.equations],
            script.variables + script.shocks,
            script.parameters,
            script.labels,
        ),
    )
    for noise, (law, where) in script.noise.laws.items():
        try:
            model = model.with_distributions({noise: law})
        except ModelError as problem:
            raise where.error(str(problem)) from None
    return model


def _measurement_errors(script: Script) -> list[str]:
    for name, where in script.noise.sized.items():
        if name in script.variables and name not in script.observed:
            raise where.error(f"'{name}' has a measurement error, but is not in varobs.")
    return [name for name in script.observed if name in script.noise.sized]


def _shock_means(script: Script) -> dict[str, float]:
    """initval can give an exogenous variable a level, around which it is then shocked."""
    means = {}
    for name in script.shocks:
        value = script.guesses.get(name, 0.0)
        if not isinstance(value, float):
            raise ModelError(f"initval gives '{name}' a value that is unknown: {value}.")
        if value:
            means[name] = value
    return means


def _values(
    script: Script, sizes: list[str], priors: Mapping[str, Any]
) -> tuple[dict[str, float], dict[str, str], dict[str, float]]:
    """The calibration, the reasons for what it lacks, and the initial values for estimation."""
    values = {n: v for n, v in script.workspace.values.items() if n in script.parameters + sizes}
    initial = {n: e.initial for n, e in script.estimated.entries.items() if e.initial is not None}
    if script.estimated.start_from_calibration:
        initial = {
            n: v for n, v in values.items() if n in priors and isinstance(v, float)
        } | initial
    for name in sizes:
        # No shocks block gave this size. An estimation would begin at its initial value.
        estimates = name in priors and script.estimates_first
        start = initial.get(name, priors[name].mean) if estimates else 0.0
        values.setdefault(name, start if math.isfinite(start) else 0.0)
    calibration = {name: value for name, value in values.items() if isinstance(value, float)}
    return (
        calibration,
        {n: str(v) for n, v in values.items() if isinstance(v, UnknownValue)},
        initial,
    )
