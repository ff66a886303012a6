import gc
import os
from pathlib import Path

import jax
import pytest

import jaxdsge as jd
from jaxdsge.backend.compiler import housekeeping

# The tests share many small programs, between processes too.
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
# For the workers and other child processes. BLAS threads would only spin against each other's.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

housekeeping.most_kept = 10**6  # The tests share compiled models; the fixture below makes room.
gc.set_threshold(50_000)  # Tracing makes millions of objects, and few of them are garbage.

# The thorough tests of these files compile for far longer than they run. The files' quick tests,
# and all other files, run the optimised machine code that users get.
UNOPTIMISED = {
    "test_accuracy",
    "test_announced_forecasts",
    "test_batching",
    "test_constraints",
    "test_data_scale",
    "test_domains",
    "test_errors_by_period",
    "test_forecasting_round",
    "test_gaussian_filters",
    "test_gradients",
    "test_identify",
    "test_inversion",
    "test_linear_likelihood",
    "test_perturbation",
    "test_piecewise",
    "test_piecewise_filters",
    "test_proposals",
    "test_pruned",
    "test_run_files",
    "test_saved_runs",
    "test_shock_scales",
    "test_smoothing_and_forecasts",
    "test_starts",
    "test_uncertain_start",
}


@pytest.fixture(autouse=True)
def unoptimised_where_listed(request):
    listed = request.path.stem in UNOPTIMISED and request.node.get_closest_marker("thorough")
    jax.config.update("jax_disable_most_optimizations", bool(listed))
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture(autouse=True)
def room_for_compiled_code():
    """Each compiled kernel maps memory, and Linux allows a process some 65,000 such maps."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(scope="session")
def growth():
    return jd.example("growth")


@pytest.fixture(scope="session")
def growth_us():
    return jd.example("growth_us")


@pytest.fixture(scope="session")
def large():
    return jd.example_data("growth_large")


@pytest.fixture(scope="session")
def small():
    return jd.example_data("growth_small")


@pytest.fixture(scope="session")
def us():
    return jd.example_data("growth_us")
