"""Operations of our own on each entry of an array, which JAX traces as one step."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

_LANES = 8  # float64 numbers in the widest vector register


def in_lanes(count: int) -> int:
    """`count`, rounded up to whole vector registers, so that a loop has no scalar remainder."""
    return -(-count // _LANES) * _LANES


def elementwise(
    name: str, usual: Callable[[Array], Array], on_cpu: Callable[[Array], Array]
) -> Primitive:
    """A JAX primitive that applies `usual` to each entry. The caller defines its derivative.

    `on_cpu` is the same function, in the form that is compiled for a CPU.
    """
    primitive = Primitive(name)
    primitive.def_impl(usual)
    primitive.def_abstract_eval(lambda x: x)
    batching.defvectorized(primitive)
    mlir.register_lowering(primitive, mlir.lower_fun(usual, multiple_results=False))
    mlir.register_lowering(primitive, mlir.lower_fun(on_cpu, multiple_results=False), "cpu")
    return primitive


def _over_one(x: Array) -> Array:
    # XLA never repeats a division, and cannot see that this one is by 1. LLVM can, and drops it.
    return lax.div(x, lax.select(lax.lt(x, x), lax.full_like(x, 2), lax.full_like(x, 1)))


_once = elementwise("once", lambda x: x, _over_one)
ad.deflinear(_once, lambda cotangent: [_once.bind(cotangent)])


def once(x: Any) -> Array:
    """The float array `x`, marked so that XLA computes it once and keeps it in memory.

    On a CPU, XLA otherwise repeats a chain of sums and products in every loop that reads it.
    """
    return _once.bind(x if isinstance(x, Array) else jnp.asarray(x, dtype=float))


_zero_with_slope = elementwise("zero_with_slope", jnp.zeros_like, jnp.zeros_like)
ad.defjvp(_zero_with_slope, lambda tangent, _: tangent)


def zero_with_slope(x: Array) -> Array:
    """x - stop_gradient(x), for which XLA need not compute `x`."""
    return _zero_with_slope.bind(x)
