"""Whether JAX is tracing, and whether it still computes in float64."""

import contextlib
from typing import Any

import jax

from jaxdsge.errors import Error


def is_traced(tree: Any) -> bool:
    """Whether any leaf is being traced by jit, vmap or grad, and so has no value to look at."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_tracing() -> bool:
    """Whether a caller is being compiled, so that even constants give traced results."""
    return is_traced(_constant())


def concretely() -> contextlib.AbstractContextManager:
    """Inside, JAX computes values even if a caller is tracing."""
    # Not used needlessly, since it makes tracing several times slower.
    return jax.ensure_compile_time_eval() if is_tracing() else contextlib.nullcontext()


@jax.jit
def _constant() -> int:
    return 0


def require_float64() -> None:
    if not jax.config.read("jax_enable_x64"):
        raise Error("jaxdsge needs float64, but jax_enable_x64 was switched off after its import.")
