"""What importing the package does to JAX, and what it leaves alone."""

import ast
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import jaxdsge as jd
from jaxdsge.backend import cores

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
    assert (found["type"], found["devices"], found["least"]) == ("float64", cores.usable(), 0.2)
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
    assert min(found["threads"]) >= min(2, cores.usable())


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/", {"cpu.max": "250000 100000"}, 3),
        ("0::/a/b", {"a/b/cpu.max": "max 100000", "a/cpu.max": "50000 100000"}, 1),
        ("0::/", {"cpu.max": "max 100000"}, 8),
        ("0::/", {"cpu.max": "1600000 100000"}, 8),
        ("2:cpu,cpuacct:/x", {"cpu/cpu.cfs_quota_us": "200", "cpu/cpu.cfs_period_us": "100"}, 2),
        ("2:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100"}, 8),
    ],
)
def test_a_containers_quota_limits_the_cores(tmp_path, monkeypatch, groups, files, expected):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert cores.usable(tmp_path) == expected


def test_type_checkers_see_the_names_that_programs_get():
    tree = ast.parse(Path(jd.__file__).read_text())
    block = next(node for node in tree.body if isinstance(node, ast.If))
    seen = {alias.name: line.module for line in block.body for alias in line.names}
    assert seen == {name: getattr(jd, name).__module__ for name in jd.__all__}
    assert set(jd.__all__) <= set(dir(jd))
    assert not hasattr(jd, "Nothing")
