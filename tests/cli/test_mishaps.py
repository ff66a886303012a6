"""A second command, a kill, a full disk, a damaged cache and a narrow encoding lose nothing."""

import errno
import json
import os
import subprocess
import sys

import filelock
import pytest
from models import ASSET

import jaxdsge as jd
from jaxdsge.backend.compiler import cache
from jaxdsge.backend.system import disk
from jaxdsge.cli import main
from jaxdsge.cli.folder import Folder

ESTIMATE = ["estimate", "asset.dge", "prices.csv", "--order=1", "--draws=200", "--output=out"]
QUICKLY = ["--no-check", "--no-report"]


@pytest.fixture(autouse=True)
def out(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "asset.dge").write_text(ASSET + "$Priors rho: BETA, MEAN=0.5, SIGMA=0.2;")
    (tmp_path / "prices.csv").write_text("Price\n1\n0.5\nNA\n-2\n0.3\n")
    return tmp_path / "out"


def test_a_folder_is_reused_after_an_early_kill_and_locked_while_in_use(out, capsys):
    out.mkdir()
    (out / "report.txt").write_text("somebody's own\n")
    assert main([*ESTIMATE, *QUICKLY]) == 2
    lock = filelock.FileLock(disk.lock_of(out / "run.jaxdsge"))
    with lock:
        assert main([*ESTIMATE, *QUICKLY]) == 2
        assert "Another jaxdsge is working" in capsys.readouterr().err
    disk.lock_of(out / "run.jaxdsge").touch()  # The system frees a killed process's lock.
    assert main([*ESTIMATE, *QUICKLY]) == 0
    assert not list(out.glob(".*"))

    saved = (out / "run.jaxdsge").read_bytes()
    with lock:
        assert main(["resume", "out", "--draws=300", *QUICKLY]) == 2
        with pytest.raises(jd.Error, match="Another jaxdsge is working"):
            jd.resume(out, 300)
    assert (out / "run.jaxdsge").read_bytes() == saved


@pytest.mark.parametrize("files", [2, 4])
def test_on_a_full_disk_the_estimates_are_printed_with_a_way_on(out, files, monkeypatch, capsys):
    written = []

    def fsync(descriptor):
        written.append(descriptor)
        if len(written) > files:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        patch.setattr("jaxdsge.backend.compiler.traces.cache_folder", lambda: None)
        assert main([*ESTIMATE, *QUICKLY, "--json"]) == 2
    printed = json.loads(capsys.readouterr().out)
    assert 0 < printed["summary"]["rho"]["mean"] < 1 and "No space left" in printed["error"]
    assert ("jaxdsge resume out" in printed["error"]) == (files == 4)
    if files == 4:
        assert main(["resume", "out", *QUICKLY]) == 0 and (out / "summary.csv").exists()
    else:
        assert main([*ESTIMATE, *QUICKLY]) == 0


def test_windows_gets_its_own_quotes_and_any_name_can_be_printed(tmp_path, monkeypatch):
    (tmp_path / "φ_model.dge").write_text(ASSET)
    command = [sys.executable, "-m", "jaxdsge", "solve", "φ_model.dge", "--order=1"]
    done = subprocess.run(
        command, capture_output=True, env=os.environ | {"PYTHONIOENCODING": "cp1252"}
    )
    assert done.returncode == 0 and b"_model: " in done.stdout
    folder = Folder(tmp_path / "my run", "")
    monkeypatch.setattr(sys, "platform", "win32")
    assert folder._command == f'jaxdsge resume "{tmp_path / "my run"}"'


def test_a_damaged_cache_entry_is_replaced(tmp_path):
    script = """if True:
        import jaxdsge, jax, warnings
        warnings.simplefilter("error")
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        assert jax.jit(lambda x: 2 * x)(3.0) == 6"""
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache")}
    subprocess.run([sys.executable, "-c", script], env=environment, check=True)
    (entry,) = (tmp_path / "cache").glob("*lambda*-cache")
    entry.write_bytes(entry.read_bytes()[:50])
    subprocess.run([sys.executable, "-c", script], env=environment, check=True)
    assert entry.stat().st_size > 50


def test_the_cache_is_cut_to_what_was_used_last(tmp_path):
    (tmp_path / "cache/traces").mkdir(parents=True)
    for age, name in enumerate(["new", "traces/recent", "old", "traces/oldest"]):
        (tmp_path / "cache" / name).write_bytes(bytes(10))
        os.utime(tmp_path / "cache" / name, (1000 - age, 1000 - age))
    cache.trim(tmp_path / "cache", limit=25)
    assert {path.name for path in (tmp_path / "cache").rglob("*")} == {"new", "traces", "recent"}
