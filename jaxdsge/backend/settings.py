"""JAX settings, applied once on import. None of them overrides the user's own."""

import contextlib
import os
from pathlib import Path
from typing import Any

import jax

from jaxdsge.errors import Error

# Compiles a whole loop into one kernel.
_ONE_KERNEL = "xla_cpu_small_while_loop_byte_threshold=100000000"
# LLVM would write out a loop over a chunk of 16 or 32 vectors, and then not vectorise it.
_NO_UNROLLING = ",-unroll-full-max-count=15" if jax.__version_info__[:2] <= (0, 10) else ""
# XLA aborts the process on a flag that it does not know, so each is set only on the JAX releases
# where it was tried. Flag: its value, and the newest such release.
_XLA_FLAGS = {
    "--xla_backend_extra_options": (_ONE_KERNEL + _NO_UNROLLING, (0, 12)),
    "--xla_cpu_prefer_vector_width": ("512", (0, 12)),
    # Otherwise a device that waits 40 s for another, as on a very large grid, ends the process.
    "--xla_cpu_collective_call_terminate_timeout_seconds": ("86400", (0, 12)),
    "--xla_cpu_collective_timeout_seconds": ("86400", (0, 12)),
    # The older code generator compiles in half the time, and its code is as fast.
    "--xla_cpu_use_fusion_emitters": ("false", (0, 10)),
}


def configure() -> None:
    jax.config.update("jax_enable_x64", True)
    if not _may_configure():
        return
    _keep_compiled_code()
    _use_every_core()
    given = os.environ.get("XLA_FLAGS", "")
    added = [
        f"{flag}={value}"
        for flag, (value, newest) in _XLA_FLAGS.items()
        if flag not in given and jax.__version_info__[:2] <= newest
    ]
    os.environ["XLA_FLAGS"] = " ".join([given, *added]).strip()


def cache_folder() -> Path | None:
    """Where JAX keeps compiled code, if that is a local folder that we may write in too."""
    folder = jax.config.values["jax_compilation_cache_dir"]
    allowed = _may_configure() and jax.config.values["jax_enable_compilation_cache"]
    return Path(folder) if allowed and folder and "://" not in str(folder) else None


def is_traced(tree: Any) -> bool:
    """Whether any of it is being traced by jit, vmap or grad, and so has no value to look at."""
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


def _may_configure() -> bool:
    return os.environ.get("JAXDSGE_CONFIGURE") != "0"


def _keep_compiled_code() -> None:
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxdsge"
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return  # A read-only or missing home costs compile time and nothing else.
    jax.config.update("jax_compilation_cache_dir", str(folder))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


def _use_every_core() -> None:
    chosen = jax.config.values["jax_num_cpu_devices"] > 0
    if chosen or "xla_force_host_platform_device_count" in os.environ.get("XLA_FLAGS", ""):
        return
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    try:
        jax.config.update("jax_num_cpu_devices", cores or 1)
    except RuntimeError:
        return  # The backend has started: work with the devices that it has.
