"""LAPACK, one matrix at a time, since a large batch can hang it: see `batching.chunk_for`."""

from collections.abc import Callable
from typing import Any

import jax


def one_at_a_time(function: Callable[..., Any]) -> Callable[..., Any]:
    """Under vmap on a CPU, a loop. It cannot be differentiated in reverse."""
    is_cpu = jax.default_backend() == "cpu"
    return jax.custom_batching.sequential_vmap(function) if is_cpu else function
