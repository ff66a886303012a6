"""Matrix products whose derivatives stay fast on a CPU.

XLA hands a product whose left factor is transposed to a pool of threads. For small matrices that
costs ten times the arithmetic, and half of the products in a reverse derivative are of that kind.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxdsge.backend.compiler.elementwise import once

_product = Primitive("matrix_product")


def product(left: Array, right: Array) -> Array:
    """`left @ right`, for two matrices."""
    return _product.bind(jnp.asarray(left, dtype=float), jnp.asarray(right, dtype=float))


def transposed(matrix: Array) -> Array:
    """As a copy, which XLA cannot fold into a product."""
    return once(matrix.T)


def _shape(left: Any, right: Any) -> Any:
    if left.shape[1] != right.shape[0]:
        raise TypeError(f"Cannot multiply shapes {left.shape} and {right.shape}.")
    return left.update(shape=(left.shape[0], right.shape[1]), weak_type=False)


def _batched(factors: tuple, axes: tuple) -> tuple[Array, int]:
    return jax.vmap(jnp.matmul, axes)(*factors), 0


_product.def_impl(jnp.matmul)
_product.def_abstract_eval(_shape)
batching.primitive_batchers[_product] = _batched
mlir.register_lowering(_product, mlir.lower_fun(lambda a, b: a @ b, multiple_results=False))
ad.defbilinear(
    _product,
    lambda cotangent, _, right: _product.bind(cotangent, transposed(right)),
    lambda cotangent, left, _: _product.bind(transposed(left), cotangent),
)
