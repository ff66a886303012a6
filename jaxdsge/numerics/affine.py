"""Whether a function is affine, judged from how it is written and so for all values."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core

# These primitives make step functions, as comparisons and casts to integers do. Slopes miss them.
_STEPS = {"sign", "floor", "ceil", "round", "rem", "stop_gradient"}


def enters_linearly(function: Callable[..., Array], *arguments: Array, position: int) -> bool:
    """Whether the function is a constant matrix times one argument, plus a term in the others."""
    # vmap refuses out_axes=None for a result that depends on what it maps over.
    slopes = jax.vmap(jax.jacfwd(function, argnums=position), out_axes=None)
    try:
        jax.eval_shape(slopes, *(jnp.stack([argument] * 2) for argument in arguments))
    except ValueError:
        return False
    program = jax.make_jaxpr(function)(*arguments).jaxpr
    return not _steps_in(program, [program.invars[position]])


def is_affine(function: Callable[[Array], Array], argument: Array) -> bool:
    return enters_linearly(function, argument, position=0)


def _steps_in(program: Any, inputs: Sequence[Any]) -> bool:
    """Whether anything computed from these inputs of a jaxpr passes through a step function."""
    moving = set(inputs)
    for equation in program.eqns:
        reached = [
            isinstance(variable, core.Var) and variable in moving for variable in equation.invars
        ]
        if not any(reached):
            continue
        moving.update(equation.outvars)
        inner = list(core.jaxprs_in_params(equation.params))
        for call in inner:
            plain = equation.primitive.name in ("jit", "pjit")  # A loop passes values on.
            inner_inputs = (
                [v for v, on in zip(call.invars, reached, strict=True) if on]
                if plain
                else call.invars
            )
            if _steps_in(call, inner_inputs):
                return True
        whole = any(not jnp.issubdtype(v.aval.dtype, jnp.inexact) for v in equation.outvars)
        if not inner and (whole or equation.primitive.name in _STEPS):
            return True
    return False
