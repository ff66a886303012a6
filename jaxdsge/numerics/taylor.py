"""Derivative tensors up to third order, and how they compose."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

# The first, second and third derivatives of a map: outputs x inputs^k. Those left out are zero.
Derivatives = list[Array]


class SparseDerivatives(NamedTuple):
    """Each output's derivatives by the few inputs that it depends on."""

    value: Array
    tensors: Derivatives  # outputs x slots^k
    inputs: np.ndarray  # outputs x slots: the input in each slot. Unused slots have zero tensors.
    jacobian: Array  # dense


def compose(outer: Derivatives | SparseDerivatives, *inner: Derivatives, order: int) -> Derivatives:
    """The derivatives of outer(inner(x)) up to this order, by Faa di Bruno's formula.

    Each inner map gives one block of the outer map's inputs.
    """
    lower = joined(inner, order - 1)
    if isinstance(outer, SparseDerivatives):
        jacobian, tensors, row_axis = outer.jacobian, outer.tensors, "i"
        local = [tensor[outer.inputs] for tensor in lower]
    else:
        jacobian, tensors, row_axis, local = outer[0], outer, "", lower
    result = [jnp.tensordot(jacobian, tensor, 1) for tensor in lower]
    half = jnp.einsum(f"ijk,{row_axis}ja->iak", tensors[1], local[0]) if len(tensors) > 1 else None
    # The highest derivatives are by far the largest, and mostly zero: they are never joined.
    highest = jnp.zeros((len(jacobian), *[lower[0].shape[1]] * order))
    blocks = jnp.split(jacobian, np.cumsum([len(part[0]) for part in inner])[:-1], axis=1)
    for block, part in zip(blocks, inner, strict=True):
        if len(part) >= order:
            highest += jnp.tensordot(block, part[order - 1], 1)
    result.append(highest)
    if half is not None:
        result[1] += jnp.einsum(f"iak,{row_axis}kb->iab", half, local[0])
    if half is not None and order == 3:
        result[2] += three_ways(jnp.einsum(f"iak,{row_axis}kbc->iabc", half, local[1]))
    if len(tensors) > 2 and order == 3:
        cubic = tensors[2]
        for _ in range(3):
            cubic = jnp.einsum(f"ijkl,{row_axis}ja->ikla", cubic, local[0])
        result[2] += cubic
    return result


def three_ways(tensor: Array) -> Array:
    """t[a, b, c] + t[b, a, c] + t[c, a, b] on the last axes, for t symmetric in its last two."""
    return tensor + jnp.swapaxes(tensor, -3, -2) + jnp.moveaxis(tensor, -3, -1)


def joined(maps: Sequence[Derivatives], order: int) -> Derivatives:
    """One map with all the outputs, and with every derivative up to `order` written out."""

    def derivative(derivatives: Derivatives, k: int) -> Array:
        return (
            derivatives[k]
            if k < len(derivatives)
            else jnp.zeros((len(derivatives[0]), *[derivatives[0].shape[1]] * (k + 1)))
        )

    return [
        jnp.concatenate([derivative(derivatives, k) for derivatives in maps]) for k in range(order)
    ]


def padded(tensor: Array, size: int, axes: int) -> Array:
    """The tensor with zeros appended along its last `axes` axes, up to `size`."""
    kept = tensor.ndim - axes
    return jnp.pad(tensor, [(0, 0)] * kept + [(0, size - n) for n in tensor.shape[kept:]])
