"""How many cores this process may use, and how many threads its linear algebra runs on."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

_THREAD_SETTINGS = (
    "OPENBLAS_NUM_THREADS",
    "OPENBLAS_DEFAULT_NUM_THREADS",
    "GOTO_NUM_THREADS",
    "OMP_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
_MOST_BLAS_THREADS = 64  # OpenBLAS's own limit in NumPy's and SciPy's wheels


def usable(root: Path = Path("/")) -> int:
    """The cores that the process may run on, or fewer if a container's CPU quota says so."""
    return min([_allowed(), *(max(math.ceil(quota), 1) for quota in _quotas(root))])


def _allowed() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _quotas(root: Path) -> Iterator[float]:
    """In cores: those of the process's control group and of its parents, in version 1 or 2."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for _, controllers, group in (line.split(":", 2) for line in lines if line.count(":") > 1):
        if controllers and "cpu" not in controllers.split(","):
            continue
        files = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if controllers else ("cpu.max",)
        path = Path(group.lstrip("/"))
        for level in (path, *path.parents):
            folder = root / "sys/fs/cgroup" / ("cpu" if controllers else "") / level
            with contextlib.suppress(OSError, ValueError):  # No such group, or "max".
                quota, period = map(int, " ".join((folder / f).read_text() for f in files).split())
                if quota > 0 and period > 0:
                    yield quota / period


def limit_lapack_threads() -> None:
    """One thread for the BLAS that JAX calls, which is SciPy's, unless the user chose a number.

    On small matrices further threads only wait for work, and spin meanwhile: that takes the cores
    from JAX's other devices and from other processes. NumPy's own copy of BLAS is left alone.
    """
    if _threads_are_chosen():
        return
    import scipy.linalg  # noqa: F401 (It loads the library.)
    import threadpoolctl

    for library in threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers:
        is_numpys = any(part.startswith("numpy") for part in Path(library.filepath).parts[-3:-1])
        # Any other number than OpenBLAS's default was set by the program. MKL's is the cores'.
        untouched = library.num_threads >= min(_allowed(), _MOST_BLAS_THREADS) or (
            library.internal_api == "mkl"
        )
        if untouched and not is_numpys:
            library.set_num_threads(1)


def limit_all_blas_threads() -> None:
    """For a process of our own, before it imports NumPy: no BLAS starts any further threads."""
    if not _threads_are_chosen():
        names = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
        os.environ.update(dict.fromkeys(names, "1"))


def _threads_are_chosen() -> bool:
    return any(os.environ.get(name) for name in _THREAD_SETTINGS)
