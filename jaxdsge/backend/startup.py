"""Configure JAX once, as soon as it is imported. No setting overrides the user's own.

JAX takes most of a second to import, which `--help` and a syntax error should not wait for. So this
file does not import it: if the program has not yet either, the settings wait until it does.
"""

import importlib.util
import os
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType
from typing import Any

from jaxdsge.backend import cores, launch

# Compiles a whole loop into one kernel.
_ONE_KERNEL = "xla_cpu_small_while_loop_byte_threshold=100000000"
# LLVM would write out a loop over a chunk of 16 or 32 vectors, and then not vectorise it.
_NO_UNROLLING = "-unroll-full-max-count=15"
# XLA aborts the process on a flag that it does not know, so each is set only on the JAX releases
# where it was tried. Flag, value, and the newest such release. Of a flag's rows, the first holds.
_XLA_FLAGS = (
    ("--xla_backend_extra_options", f"{_ONE_KERNEL},{_NO_UNROLLING}", (0, 10)),
    ("--xla_backend_extra_options", _ONE_KERNEL, (0, 12)),
    ("--xla_cpu_prefer_vector_width", "512", (0, 12)),
    # Otherwise a device that waits 40 s for another, as on a very large grid, ends the process.
    ("--xla_cpu_collective_call_terminate_timeout_seconds", "86400", (0, 12)),
    ("--xla_cpu_collective_timeout_seconds", "86400", (0, 12)),
    # The older code generator compiles in half the time, and its code is as fast.
    ("--xla_cpu_use_fusion_emitters", "false", (0, 10)),
)
_LEAST_COMPILE_TIME, _JAX_LEAST_COMPILE_TIME = "jax_persistent_cache_min_compile_time_secs", 1.0


def may_configure() -> bool:
    return os.environ.get("JAXDSGE_CONFIGURE") != "0"


def start() -> None:
    if "jax" in sys.modules or launch.is_one_of_several():
        _configure(importlib.import_module("jax"))
        launch.join_processes()
    else:
        sys.meta_path.insert(0, _AfterJax())


class _AfterJax:
    """Finds JAX as the other finders do, and configures it before its import statement returns."""

    _finding = False

    def find_spec(self, name: str, path: Sequence | None, target: Any = None) -> ModuleSpec | None:
        if name != "jax" or self._finding:
            return None
        self._finding = True
        try:
            spec = importlib.util.find_spec(name)
        finally:
            self._finding = False
        if spec is not None and spec.loader is not None:
            self._loader = spec.loader
            spec.loader = self  # type: ignore[assignment]
        return spec

    def create_module(self, spec: ModuleSpec) -> ModuleType | None:
        return self._loader.create_module(spec)

    def exec_module(self, jax: Any) -> None:
        jax.__loader__ = jax.__spec__.loader = self._loader
        self._loader.exec_module(jax)
        sys.meta_path.remove(self)
        _configure(jax)

    def __getattr__(self, name: str) -> Any:
        """Whoever only looks JAX up sees the usual loader's methods."""
        return getattr(self.__dict__.get("_loader"), name)


def _configure(jax: Any) -> None:
    jax.config.update("jax_enable_x64", True)
    if not may_configure():
        return
    _keep_compiled_code(jax.config)
    flags = os.environ.get("XLA_FLAGS", "").strip()
    names_a_file = bool(flags) and not flags.startswith("--")
    if "xla_force_host_platform_device_count" not in (_read(flags) if names_a_file else flags):
        _use_every_core(jax.config)
    if not names_a_file:  # XLA would take anything appended for a part of the file's name.
        for flag, value, newest in _XLA_FLAGS:
            if flag not in flags and jax.__version_info__[:2] <= newest:
                flags = f"{flags} {flag}={value}".strip()
        os.environ["XLA_FLAGS"] = flags
    cores.limit_lapack_threads()


def _read(path: str) -> str:
    try:
        return Path(path).read_text(errors="replace")
    except OSError:
        return ""  # XLA reports it.


def _keep_compiled_code(config: Any) -> None:
    if config.values["jax_compilation_cache_dir"] is not None:
        return
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxdsge"
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return  # A read-only or missing home costs compile time and nothing else.
    config.update("jax_compilation_cache_dir", str(folder))
    untouched = config.values[_LEAST_COMPILE_TIME] == _JAX_LEAST_COMPILE_TIME
    if untouched and _LEAST_COMPILE_TIME.upper() not in os.environ:
        config.update(_LEAST_COMPILE_TIME, 0.2)


def _use_every_core(config: Any) -> None:
    if config.values["jax_num_cpu_devices"] > 0:
        return
    try:
        config.update("jax_num_cpu_devices", cores.usable())
    except RuntimeError:
        return  # The backend has started: work with the devices that it has.
