"""What importing the package does to JAX, and what it leaves alone."""

import json
import os
import subprocess
import sys
import tomllib

import joblib
import pytest
from folders import ROOT

import jaxdsge as jd
from jaxdsge.backend.compiler.flags import NEWEST_JAX, with_our_flags

REPORT = """
import json, os, threadpoolctl
pools = threadpoolctl.threadpool_info()
print(json.dumps({
    "type": str(jax.numpy.ones(1).dtype),
    "devices": jax.device_count(),
    "flags": os.environ["XLA_FLAGS"],
    "least": jax.config.jax_persistent_cache_min_compile_time_secs,
    "threads": [p["num_threads"] for p in pools if "numpy" not in p["filepath"]],
}))
"""


def printed(code, **settings):
    kept = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(("XLA_", "JAX_")) and not name.endswith("_THREADS")
    }
    return subprocess.check_output([sys.executable, "-c", code], env=kept | settings, text=True)


@pytest.mark.parametrize(
    "imports",
    [
        "import jax, jaxdsge",
        "import jaxdsge, importlib.util; importlib.util.find_spec('jax'); import jax.numpy",
    ],
)
def test_jax_is_configured_in_either_order_of_imports(imports):
    found = json.loads(printed(imports + REPORT))
    assert (found["type"], found["devices"], found["least"]) == ("float64", joblib.cpu_count(), 0.2)
    assert "--xla_cpu_prefer_vector_width=512" in found["flags"]
    assert found["threads"] == [1]


def test_the_users_own_settings_stand(tmp_path):
    path = tmp_path / "flags"
    path.write_text("--xla_force_host_platform_device_count=3\n")
    code = """import jax, scipy.linalg
jax.config.update("jax_persistent_cache_min_compile_time_secs", 7.0)
import jaxdsge"""
    found = json.loads(printed(code + REPORT, XLA_FLAGS=str(path), OPENBLAS_NUM_THREADS="2"))
    assert (found["devices"], found["flags"], found["least"]) == (3, str(path), 7.0)
    assert min(found["threads"]) >= min(2, joblib.cpu_count())


def test_a_release_of_jax_that_has_not_been_tried_gets_no_flags_and_a_warning():
    with pytest.warns(jd.ResultWarning, match="tried with JAX up to"):
        assert with_our_flags("--own", (NEWEST_JAX[0], NEWEST_JAX[1] + 1)) == "--own"
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert f"jax>=0.10,<{NEWEST_JAX[0]}.{NEWEST_JAX[1] + 1}" in project["dependencies"]


def test_every_public_name_can_be_imported():
    assert all(getattr(jd, name).__name__ == name for name in jd.__all__)
    assert {"load", "sample"} <= set(jd.__all__) <= set(dir(jd))
    assert not hasattr(jd, "Nothing")
