"""Run the code that gives a steady state: NAME_steadystate.m, or a steady_state_model block.

With numbers for the parameters, this is what a `steady` command does. With symbolic terms for them,
it records the operations, which is how `translation` compiles the code.
"""

import contextlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxdsge.readers.dynare.declarations import Declarations
from jaxdsge.readers.dynare.script.memory import Memory
from jaxdsge.readers.matlab import values
from jaxdsge.readers.matlab.evaluator import MISUSE
from jaxdsge.readers.matlab.frames import Frame, Jump
from jaxdsge.readers.matlab.statements import clauses
from jaxdsge.readers.matlab.values import Stopped, Unknown, Value, as_value, known


class Outcome(NamedTuple):
    """What steady-state code returns. Each entry is a number, a symbolic term or `Unknown`."""

    variables: dict[str, Any]  # only those that the code sets
    parameters: dict[str, Any]  # all of them
    check: Any = 0.0  # not zero if the code reports that it found no steady state


def steady_file(declared: Declarations) -> str | None:
    """The name of the model's steady-state file, if it has one."""
    name = f"{declared.name}_steadystate.m"
    return name if declared.folder.text(name, ()) is not None else None


def run_steady_code(memory: Memory, use_file: bool) -> Outcome:
    """Run the file, or else the block. Raises `Unknown` or `Stopped` if it gives nothing."""
    try:
        with np.errstate(all="ignore"):
            return _run_file(memory) if use_file else _run_block(memory)
    except (*MISUSE, Jump) as problem:
        raise Unknown(f"it cannot be followed ({problem})") from None


def start_values(memory: Memory, guesses: Mapping[str, float]) -> dict[str, float]:
    """The parameters, and the variables as far as initval or the steady-state code give them."""
    declared = memory.declared
    found = {name: memory.get(name) for name in declared.parameters} | dict(guesses)
    if (file := steady_file(declared)) or declared.steady_formulas:
        with contextlib.suppress(Unknown, Stopped):
            levels, parameters, _ = run_steady_code(memory.fork(), bool(file))
            found |= parameters | levels
    return {name: value for name, value in found.items() if isinstance(value, float)}


def _run_file(memory: Memory) -> Outcome:
    """Call NAME_steadystate.m with the arguments that its signature asks for."""
    evaluator, declared = memory.evaluator, memory.declared
    name = f"{declared.name}_steadystate"
    statements, functions = evaluator.code(name) or ([], {})
    if statements or not functions:
        raise Unknown(f"{name}.m does not begin with a function")
    _, inputs, outputs = next(iter(functions.values())).parts
    # Dynare 4 gives two arguments, and takes two results.
    outputs = outputs[: 2 if len(inputs) < 3 and "param" not in "".join(outputs[1:2]) else 3]
    if len(outputs) < 2:
        raise Unknown(f"{name}.m must return [ys, params, check], or [ys, check] as in Dynare 4")
    exogenous = values.objects(map(memory.get, declared.shocks + declared.deterministic))
    given = [memory.field("oo_", "steady_state"), as_value(exogenous)]
    given += [evaluator.globals["M_"], evaluator.globals["options_"]]
    if len(inputs) == 3:  # as Dynare's own translation of steady_state_model has it
        given[2] = given[2] if inputs[2].startswith("M") else memory.field("M_", "params")
    levels, *returned, check = evaluator.call(name, given[: len(inputs)], len(outputs))
    parameters = returned[0] if returned else memory.field("M_", "params")
    flags = values.entries_of(values.numbers(check))
    return Outcome(
        _by_name(declared.variables, levels, outputs[0]),
        _by_name(declared.parameters, parameters, "params"),
        flags[0] if flags else 0.0,
    )


def _by_name(names: list[str], vector: Value, called: str) -> dict[str, Any]:
    entries = values.entries_of(values.matrix(vector)) if names else []
    if len(entries) < len(names):
        raise Unknown(f"its '{called}' has {len(entries)} entries, and {len(names)} are needed")
    return dict(zip(names, entries, strict=False))


def _run_block(memory: Memory) -> Outcome:
    evaluator, declared = memory.evaluator, memory.declared
    names = declared.parameters + declared.shocks + declared.deterministic
    start = {name: as_value(values.objects([memory.get(name)])) for name in names}
    frame = Frame(start, declared_first=True)
    with evaluator.inside(frame):
        for piece in declared.steady_formulas:
            evaluator.run(clauses(piece.flat, [piece.line]))

    def entry(name: str) -> Any:
        try:
            return values.matrix(known(frame.variables[name])).item()
        except Unknown as reason:
            return reason
        except ValueError:
            return Unknown(f"'{name}' is not one number", declared.steady_formulas[0].line)

    return Outcome(
        {name: entry(name) for name in declared.variables if name in frame.variables},
        {name: entry(name) for name in declared.parameters},
    )
