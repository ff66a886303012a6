"""LAPACK, one matrix at a time, since a large batch can hang it: see `machine.cpu_chunk_for`."""

from collections.abc import Callable
from typing import Any

import jax

from jaxdsge.backend.machine import machine


def one_at_a_time(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, made to run as a loop under vmap on a CPU, where it has no reverse derivative."""
    return function if machine().is_accelerator else jax.custom_batching.sequential_vmap(function)
