"""Derivative tensors up to third order: finding them sparsely, and composing them."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsge.backend.compiler.stacking import stack, unstack
from jaxdsge.numerics.colouring import colours_of

# The first, second and third derivatives of a map: outputs x inputs^k. Those left out are zero.
Derivatives = list[Array]


class SparseDerivatives(NamedTuple):
    """Each output's derivatives by the few inputs that it depends on."""

    tensors: Derivatives  # outputs x slots^k
    inputs: np.ndarray  # outputs x slots: the input in each slot. Unused slots have zero tensors.
    jacobian: Array  # dense


def sparse_derivatives(
    function: Callable[[Any, Array], Array],
    constants: Any,
    point: Array,
    depends: np.ndarray,
    order: int,
) -> SparseDerivatives:
    """The derivatives of `function(constants, point)` by the point, up to this order.

    `depends` is boolean, outputs x inputs. Inputs that share no output can move together, so the
    cost grows with the largest equation and not with the model. Derivatives that are equal by
    symmetry are found once.
    """
    colours = colours_of(depends)
    slots = colours.max(initial=0) + 1
    inputs = np.zeros((len(depends), slots), dtype=int)
    rows, columns = np.nonzero(depends)
    inputs[rows, colours[columns]] = columns

    choices = np.array(list(itertools.combinations_with_replacement(range(slots), order)))
    directions = [1.0 * jnp.equal(colours[:, None], chosen) for chosen in choices.T]
    # Each choice gets its own copy of all that is read. Whatever they shared would cost a sum over
    # them in a gradient, which XLA compiles apart: hundreds of kernels, and twice the time.
    # The scalars are copied as one vector, so that one sum serves them all.
    leaves, tree = jax.tree.flatten(constants)
    scalars = stack([leaf for leaf in leaves if not np.ndim(leaf)])
    copies = [
        jnp.broadcast_to(jnp.asarray(array)[..., None], (*np.shape(array), len(choices)))
        for array in (point, scalars, *filter(np.ndim, leaves))
    ]

    def along(copies: list[Array], directions: list[Array]) -> list[Array]:
        entries, arrays = iter(unstack(copies[1])), iter(copies[2:])
        own = [next(arrays if np.ndim(leaf) else entries) for leaf in leaves]
        return _along(function, jax.tree.unflatten(tree, own), copies[0], directions)

    found = jax.vmap(along, -1, -1)(copies, directions)[1:]
    tensors = [each[:, _positions(choices[:, :k], slots)] for k, each in enumerate(found, 1)]
    return SparseDerivatives(tensors, inputs, jnp.where(depends, tensors[0][:, colours], 0.0))


def _along(
    function: Callable, constants: Any, point: Array, directions: list[Array]
) -> list[Array]:
    """The value, its derivative in the first direction, that one's in the second, and so on."""
    if not directions:
        return [function(constants, point)]
    lower = functools.partial(_along, function, constants, directions=directions[:-1])
    found, changes = jax.jvp(lower, (point,), (directions[-1],))
    return [*found, changes[-1]]


def _positions(choices: np.ndarray, slots: int) -> np.ndarray:
    """For each index of a symmetric tensor, a row of `choices` that holds it in rising order."""
    shape = (slots,) * choices.shape[1]
    rows = np.zeros(shape, dtype=int)
    rows[tuple(choices.T)] = np.arange(len(choices))
    return rows[tuple(np.sort(np.indices(shape), axis=0))]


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
