"""Translate MATLAB code into a `SteadyProgram`: a steady-state file or block, or one function."""

import math
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from jaxdsge.model.steady_program import SteadyProgram
from jaxdsge.readers.dynare.script.correlations import groups
from jaxdsge.readers.dynare.script.memory import Memory
from jaxdsge.readers.dynare.script.steady_code import run_steady_code
from jaxdsge.readers.dynare.script.values import Values
from jaxdsge.readers.matlab import operators, values
from jaxdsge.readers.matlab.evaluator import MISUSE
from jaxdsge.readers.matlab.terms import SEARCH, Graph, Term, implies, most_decisions, reached
from jaxdsge.readers.matlab.values import Stopped, Unknown

_ROUNDINGS = {"floor", "ceil", "trunc"}
_KINKS = {"abs", "sign", "maximum", "minimum", "take"} | _ROUNDINGS


def translate(
    memory: Memory, file: str | None, given: Values, used: Collection[str]
) -> SteadyProgram:
    """Translate a steady-state file, or steady_state_model if `file` is None.

    `used` holds the parameters that the model's equations need. Raises `Unknown` if the code is
    outside the supported subset of MATLAB.
    """
    try:
        return _translate(memory.fork(), file, given, used)
    except Unknown as reason:
        # Try again, and allow unsupported code in branches in which the file reports failure.
        (memory := memory.fork()).evaluator.graph.gaps = []
        try:
            return _translate(memory, file, given, used)
        except Unknown:
            raise reason from None


def translate_function(
    memory: Memory, name: str, arguments: Sequence[float | None]
) -> tuple[SteadyProgram, bool]:
    """Translate the first output of a MATLAB function, and say whether it has kinks.

    None in `arguments` stands for an argument that varies. The program's inputs are those
    arguments, named by their positions, and then the parameters that the function reads from M_.
    """
    evaluator, graph = memory.evaluator, memory.evaluator.graph
    varying = {str(i): graph.new_input() for i, number in enumerate(arguments) if number is None}
    inputs = varying | {parameter: graph.new_input() for parameter in memory.declared.parameters}
    graph.calibration = dict.fromkeys(inputs.values(), math.nan)
    memory.set_field("M_", "params", values.objects(list(inputs.values())[len(varying) :]))
    changing = Unknown("a function in an equation cannot read oo_, or the shocks' covariance")
    for field in (field for _, *fields in groups(memory.declared) for field in fields):
        memory.set_field("M_", field, changing)
    evaluator.globals["oo_"], before = changing, evaluator.globals["M_"]
    given = [values.as_value(varying.get(str(i), number)) for i, number in enumerate(arguments)]
    try:
        with np.errstate(all="ignore"):
            result = values.entries_of(values.numbers(evaluator.call(name, given, 1)[0]))
    except (Stopped, *MISUSE) as problem:
        raise Unknown(str(problem)) from None
    finally:
        for reason in evaluator.unknown_calls[:1]:
            raise reason
    if len(result) != 1 or evaluator.globals["M_"] is not before:
        raise Unknown("it must give one number, and leave M_ alone")
    if most_decisions([values.known(result[0])]) >= SEARCH:
        raise Unknown(
            "a search that branches on its own guesses, as bisection does, has no derivative. "
            "Finish it with fzero or fsolve"
        )
    results = [*result, *(condition for condition, _ in graph.failures)]
    read = reached(results)
    taken = {n: term for n, term in inputs.items() if n in varying or term in read}
    program = graph.program(list(taken.values()), results)
    failures = tuple(reason for _, reason in graph.failures)
    kinked = any(
        term.operation in _KINKS or (term.operation == "where" and term.operands[0] in graph.lines)
        for term in reached(result)
    )
    return SteadyProgram(name, tuple(taken), (name,), program, failures), kinked


def _is_stepwise(entry: Any) -> bool:
    """Whether a term is constant between tiny jumps, so that its derivative would be wrong."""
    rounded = any(term.operation in _ROUNDINGS for term in reached([entry]))
    return rounded or most_decisions([entry]) >= SEARCH


def _translate(
    memory: Memory, file: str | None, given: Values, used: Collection[str]
) -> SteadyProgram:
    """Run the code on symbolic parameters, and keep the operations that its results need."""
    declared, graph = memory.declared, memory.evaluator.graph
    calibration = given.starting_point | given.calibration
    inputs = {name: graph.new_input() for name in declared.parameters}
    graph.calibration = {term: calibration.get(name, math.nan) for name, term in inputs.items()}
    graph.switches = {inputs[n] for n in inputs.keys() & calibration.keys() - given.priors.keys()}
    memory.set_field("M_", "params", values.objects(inputs.values()))
    memory.evaluator.base.variables |= {
        name: values.as_value(term) for name, term in inputs.items()
    }
    noise = {name: memory.field("M_", name) for _, *fields in groups(declared) for name in fields}
    try:
        variables, parameters, check = run_steady_code(memory, use_file=file is not None)
    except Stopped as stop:
        raise Unknown(str(stop)) from None
    finally:  # Whatever else went wrong may only follow from this.
        for reason in memory.evaluator.unknown_calls[:1]:
            raise reason
    if any(memory.field("M_", name) is not value for name, value in noise.items()):
        raise Unknown(
            "changing the covariance of the shocks in a steady-state file is not supported"
        )
    outputs = {name: values.known(entry) for name, entry in (variables | parameters).items()}
    failed = graph.any_of([check, *(condition for condition, _ in graph.failures)])
    for condition, why in graph.gaps or ():
        if not implies(condition, failed):
            raise why
    outputs = _where_check_is_zero(graph, check, outputs, file)
    outputs = {name: entry for name, entry in outputs.items() if entry is not inputs.get(name)}
    flags = [condition for condition, _ in graph.failures]
    with np.errstate(all="ignore"):
        found = dict(zip(outputs, graph.at_calibration(list(outputs.values())), strict=True))
    # A switch among the parameters may leave some of them unset, and then nothing needs those.
    needed = [name for name in outputs if name in variables or name in used]
    if complete := all(math.isfinite(found[name]) for name in needed):
        outputs = {name: entry for name, entry in outputs.items() if math.isfinite(found[name])}
    read = set(reached([*outputs.values(), *flags]))
    taken = {
        name: term
        for name, term in inputs.items()
        if term in read
        and (name in calibration or not complete or (name in used and name not in outputs))
    }
    return SteadyProgram(
        file or "steady_state_model",
        tuple(taken),
        tuple(outputs),
        graph.program(list(taken.values()), [*outputs.values(), *flags]),
        tuple(reason for _, reason in graph.failures),
        tuple(name for name, entry in outputs.items() if _is_stepwise(entry)),
    )


def _where_check_is_zero(
    graph: Graph, check: Any, outputs: dict[str, Any], file: str | None
) -> dict[str, Any]:
    """Record a nonzero `check` as a failure, and simplify the outputs to where it is zero.

    Otherwise a parameter that is only handed back would seem to be set by the file.
    """
    side_taken: dict[Term, int] = {}
    while isinstance(check, Term) and check.operation == "where":
        condition, *sides = check.operands
        failing = [not isinstance(side, Term) and side != 0 for side in sides]
        if sum(failing) != 1:
            break
        side_taken[condition], check = 1 + failing[0], sides[failing[0]]
        reason = f"line {graph.lines.get(condition, '?')}: this test makes the file set check"
        graph.fail(reason, condition if failing[0] else graph.logic("logical_not", condition))
    if isinstance(check, Term):
        graph.fail(f"{file} sets check", operators.apply("not_equal", check, 0.0))
    elif check != 0:
        graph.fail(f"{file} sets check")

    def stripped(entry: Any) -> Any:
        while (
            isinstance(entry, Term)
            and entry.operation == "where"
            and entry.operands[0] in side_taken
        ):
            entry = entry.operands[side_taken[entry.operands[0]]]
        return entry

    return {name: stripped(entry) for name, entry in outputs.items()}
