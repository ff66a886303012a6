"""Configure JAX once, as soon as it is imported. No setting overrides the user's own.

JAX takes most of a second to import, which `--help` and a syntax error should not wait for. So this
file does not import it: if the program has not yet either, the settings wait until it does.
"""

import contextlib
import os
from pathlib import Path
from typing import Any

import platformdirs
import wrapt

from jaxdsge.backend.compiler import cache
from jaxdsge.backend.compiler.flags import may_configure, with_our_flags
from jaxdsge.backend.system import launch

_LEAST_COMPILE_TIME, _JAX_LEAST_COMPILE_TIME = "jax_persistent_cache_min_compile_time_secs", 1.0


def start() -> None:
    """Arrange for JAX to be configured, and join any other processes of this run."""
    wrapt.register_post_import_hook(_configure, "jax")
    if launch.is_one_of_several():
        launch.join_processes()


def _configure(jax: Any) -> None:
    jax.config.update("jax_enable_x64", True)
    if not may_configure():
        return
    _keep_compiled_code(jax.config)
    cache.replace_damaged_entries(jax.config)
    flags = os.environ.get("XLA_FLAGS", "").strip()
    if os.path.isfile(flags):  # XLA would take anything appended for a part of the file's name.
        flags = Path(flags).read_text(errors="replace")
    else:
        os.environ["XLA_FLAGS"] = with_our_flags(flags, jax.__version_info__[:2])
    if "xla_force_host_platform_device_count" not in flags:
        _use_every_core(jax.config)
    if not any(name.endswith("_NUM_THREADS") for name in os.environ):
        _use_one_blas_thread()


def _keep_compiled_code(config: Any) -> None:
    """Turn on JAX's persistent cache in the user's cache folder, unless a folder is already set."""
    if config.values["jax_compilation_cache_dir"] is not None:
        return
    try:
        folder = platformdirs.user_cache_dir("jaxdsge", appauthor=False, ensure_exists=True)
    except OSError:
        return  # A read-only home costs compile time and nothing else.
    config.update("jax_compilation_cache_dir", folder)
    cache.trim(Path(folder))
    untouched = config.values[_LEAST_COMPILE_TIME] == _JAX_LEAST_COMPILE_TIME
    if untouched and _LEAST_COMPILE_TIME.upper() not in os.environ:
        config.update(_LEAST_COMPILE_TIME, 0.2)


def _use_every_core(config: Any) -> None:
    import joblib

    if config.values["jax_num_cpu_devices"] <= 0:
        with contextlib.suppress(RuntimeError):  # The backend has started with its own number.
            config.update("jax_num_cpu_devices", joblib.cpu_count())


def _use_one_blas_thread() -> None:
    """Limit SciPy's BLAS, which JAX calls, to one thread.

    On small matrices further threads only wait for work, and spin meanwhile: that takes the cores
    from JAX's other devices and from other processes. NumPy's own copy is left alone, since the
    user's code runs on it.
    """
    import scipy.linalg  # noqa: F401 (It loads the library.)
    import threadpoolctl

    pools = threadpoolctl.ThreadpoolController()
    ours = [pool["filepath"] for pool in pools.info() if "numpy" not in pool["filepath"]]
    pools.select(filepath=ours).limit(limits=1, user_api="blas")
