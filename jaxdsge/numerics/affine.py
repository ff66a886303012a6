"""Whether a function is affine, judged from how it is written and so for all values."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array


def has_constant_slopes(function: Callable[..., Array], *arguments: Array, position: int) -> bool:
    """Whether the slopes on one argument depend on none of the arguments."""
    # vmap refuses out_axes=None for a result that depends on what it maps over.
    slopes = jax.vmap(jax.jacfwd(function, argnums=position), out_axes=None)
    try:
        jax.eval_shape(slopes, *(jnp.stack([argument] * 2) for argument in arguments))
    except ValueError:
        return False
    return True


def is_affine(function: Callable[[Array], Array], argument: Array) -> bool:
    return has_constant_slopes(function, argument, position=0)
