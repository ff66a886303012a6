"""MATLAB functions in equations. Each is translated as a steady-state file is."""

import functools
import hashlib
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import sympy
from lark import Token

from jaxdsge.model import symbols
from jaxdsge.model.lowering import External, KinkedExternal
from jaxdsge.model.steady_program import SteadyProgram
from jaxdsge.readers.dynare.script.memory import Memory
from jaxdsge.readers.dynare.translation import translate_function
from jaxdsge.readers.matlab.values import Unknown
from jaxdsge.readers.syntax import error_at

# Dynare needs an external_function for these too, which here may be left out.
_DISTRIBUTIONS = ("logncdf", "lognpdf", "logninv", "norminv", "gamcdf")


class ExternalFunctions:
    """The MATLAB functions that one model's equations may call, in the state of `memory`."""

    def __init__(self, memory: Memory):
        self._memory, self._counts = memory, memory.declared.external_functions
        self._translated: dict[tuple, tuple[SteadyProgram, bool]] = {}

    def __contains__(self, name: str) -> bool:
        return name in self._counts or name in _DISTRIBUTIONS

    def call(self, name: Token, arguments: Sequence[sympy.Expr]) -> sympy.Expr:
        """Build a call as a SymPy function that can be evaluated and differentiated."""
        if len(arguments) != (count := self._counts.get(name, len(arguments))):
            raise error_at(name.line, f"'{name}' is declared with nargs={count}.")
        # A number stays one, since the code may need it for a size or for the length of a loop.
        key = str(name), tuple(float(a) if a.is_number else None for a in arguments)
        try:
            if key not in self._translated:
                self._translated[key] = translate_function(self._memory.fork(), *key)
        except Unknown as reason:
            raise error_at(name.line, f"'{name}' cannot be translated: {reason}.") from None
        program, kinked = self._translated[key]
        inputs = [arguments[int(n)] if n.isdigit() else symbols.current(n) for n in program.inputs]
        return _function(program, kinked, ())(*inputs)


@functools.cache
def _function(program: SteadyProgram, kinked: bool, by: tuple[int, ...]) -> type:
    """The SymPy function of the program, or of its derivative by these inputs."""

    def value(*inputs: Any) -> Any:
        return program(dict(zip(program.inputs, inputs, strict=True)))[program.outputs[0]]

    function: Callable = functools.reduce(jax.jacfwd, by, value)

    def on_arrays(*inputs: Any) -> Any:
        return jnp.vectorize(function)(*(jnp.asarray(each, float) for each in inputs))

    def on_numbers(_: type, *inputs: sympy.Expr) -> sympy.Expr | None:
        if not all(each.is_Number for each in inputs):
            return None
        with jax.ensure_compile_time_eval():
            result = float(function(*(np.float64(each) for each in inputs)))
        return sympy.Float(result) if math.isfinite(result) else sympy.nan

    def fdiff(call: External, argindex: int = 1) -> sympy.Expr:
        return _function(program, kinked, (*by, argindex - 1))(*call.args)

    # Equal programs have equal names, which is all that the caches of compiled code see.
    name = f"{program.file}_{hashlib.sha256(repr((program, by)).encode()).hexdigest()[:24]}"
    members = {
        "__module__": __name__,
        "on_arrays": staticmethod(on_arrays),
        "eval": classmethod(on_numbers),
        "fdiff": fdiff,
    }
    return sympy.FunctionClass(name, (KinkedExternal if kinked else External,), members)
