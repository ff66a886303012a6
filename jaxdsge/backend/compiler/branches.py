"""Branches that stay branches under vmap."""

import jax
from jax import Array


@jax.custom_batching.custom_vmap
def in_any_row(flag: Array) -> Array:
    """`flag`; under vmap, whether it holds anywhere in the batch.

    Given a flag for each row, `lax.cond` runs both branches. Given this, it can skip one.
    """
    return flag


@in_any_row.def_vmap
def _over_the_batch(size: int, batched: list, flags: Array) -> tuple[Array, bool]:
    return in_any_row(flags.any()), False
