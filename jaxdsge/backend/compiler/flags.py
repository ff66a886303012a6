"""The flags that XLA is started with."""

import os

from jaxdsge.errors import warn

# XLA aborts the process on a flag that it does not know, so each is set only on the releases of JAX
# where it was tried. pyproject.toml admits no later one.
NEWEST_JAX = (0, 12)
# Compiles a whole loop into one kernel.
_ONE_KERNEL = "xla_cpu_small_while_loop_byte_threshold=100000000"
# LLVM would write out a loop over a chunk of 16 or 32 vectors, and then not vectorise it.
_NO_UNROLLING = "-unroll-full-max-count=15"
# Each row has a flag, its value, and the newest release for it. Of a flag's rows, the first holds.
_FLAGS = (
    ("--xla_backend_extra_options", f"{_ONE_KERNEL},{_NO_UNROLLING}", (0, 10)),
    ("--xla_backend_extra_options", _ONE_KERNEL, NEWEST_JAX),
    ("--xla_cpu_prefer_vector_width", "512", NEWEST_JAX),
    # Otherwise a device that waits 40 s for another, as on a very large grid, ends the process.
    ("--xla_cpu_collective_call_terminate_timeout_seconds", "86400", NEWEST_JAX),
    ("--xla_cpu_collective_timeout_seconds", "86400", NEWEST_JAX),
    # The older code generator compiles in half the time, and its code is as fast.
    ("--xla_cpu_use_fusion_emitters", "false", (0, 10)),
)


def may_configure() -> bool:
    """Whether the user lets the package set these flags, and JAX's caches and devices."""
    return os.environ.get("JAXDSGE_CONFIGURE") != "0"


def with_our_flags(flags: str, release: tuple[int, ...]) -> str:
    """The user's `XLA_FLAGS`, followed by those of ours that suit this release of JAX."""
    if release > NEWEST_JAX:
        newest, found = (".".join(map(str, each)) for each in (NEWEST_JAX, release))
        warn(
            f"jaxdsge has been tried with JAX up to {newest}, and this is {found}. It sets none of "
            "XLA's flags, so it will be slower, and a long solution on several cores may time out."
        )
    for flag, value, last in _FLAGS:
        if flag not in flags and release <= last:
            flags = f"{flags} {flag}={value}".strip()
    return flags
