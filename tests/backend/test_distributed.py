"""Real processes on this machine, joined by jax.distributed."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import distributed_script as script
import numpy as np
import pytest

import jaxdsge as jd
from jaxdsge.backend.system.launch import join_processes

SCRIPT = Path(__file__).with_name("distributed_script.py")
PATIENCE = 600
pytestmark = pytest.mark.thorough


def free_address():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{listener.getsockname()[1]}"


@pytest.fixture(scope="module")
def start():
    """Starts a command once for each folder, as if each were another machine's disk."""
    started = []

    def start(folders, *arguments, prefix="JAXDSGE"):
        address, own = free_address(), []
        for index, folder in enumerate(folders):
            folder.mkdir(exist_ok=True)
            settings = {
                "JAX_NUM_CPU_DEVICES": "2",
                "PYTHONHASHSEED": str(index + 1),
                f"{prefix}_COORDINATOR": address,
                f"{prefix}_PROCESSES": str(len(folders)),
                f"{prefix}_PROCESS": str(index),
            }
            own.append(
                subprocess.Popen(
                    [sys.executable, *map(str, arguments)],
                    cwd=folder,
                    env=os.environ | settings | {"PYTHONPATH": os.pathsep.join(sys.path)},
                    stdout=subprocess.PIPE,
                    stderr=subprocess.PIPE,
                    text=True,
                )
            )
        started.extend(own)
        return own

    yield start
    for process in started:
        process.kill()
        process.communicate()


def ended(processes):
    with ThreadPoolExecutor() as readers:  # All at once: a full pipe would stop every process.
        outputs = list(readers.map(lambda own: own.communicate(timeout=PATIENCE), processes))
    return [
        subprocess.CompletedProcess(process.args, process.returncode, *output)
        for process, output in zip(processes, outputs, strict=True)
    ]


def last_line(process):
    assert process.stdout, process.stderr
    return [json.loads(line) for line in process.stdout.splitlines()][-1]  # Nothing else prints.


def results(processes):
    processes = ended(processes)
    for process in processes:
        assert process.returncode == 0, process.stderr
    return list(map(last_line, processes))


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    return [tmp_path_factory.mktemp(name) for name in ("writer", "other")]


@pytest.fixture(scope="module")
def crashed(start, folders):
    """One pair of processes does it all, since each start takes time."""
    parts = "batches", "shares", "draws", "grid", "files", "disagreements", "crash"
    return ended(start(folders, SCRIPT, *parts))


@pytest.fixture(scope="module")
def pair(crashed):
    assert crashed[1].returncode == -signal.SIGKILL, crashed[1].stderr
    return list(map(last_line, crashed))


@pytest.fixture(scope="module")
def alone():
    return script.run("batches", "draws", "grid")


def test_batches_of_any_size_are_shared_and_all_get_all_the_values(pair, alone):
    assert [each["devices"] for each in pair] == [4, 4]
    assert pair[0]["batches"] == pair[1]["batches"]
    for together, single in zip(pair[0]["batches"], alone["batches"], strict=True):
        np.testing.assert_allclose(together, single, rtol=1e-12)
    assert pair[1]["who"] == [0] * 4 + [1] * 3
    assert pair[0]["who in turn"] == [0, 0, 1]


@pytest.mark.parametrize("name", [type(sampler).__name__ for sampler in script.SAMPLERS])
def test_two_processes_make_the_draws_of_one(pair, alone, name):
    assert pair[0][name] == pair[1][name]
    np.testing.assert_allclose(pair[0][name], alone[name], atol=1e-8)


def test_a_run_resumes_after_one_process_is_killed(start, folders, crashed, pair):
    assert crashed[0].returncode != 0
    assert "Lost contact with another process" in crashed[0].stderr
    with pytest.warns(jd.ResultWarning):
        broken = jd.load_results(folders[0] / "broken")
    assert broken.draws["rho"].shape[1] == script.DRAWS // 2
    for each in results(start(folders, SCRIPT, "resume")):
        assert each["resumed"] == pair[0]["ParallelMH"]


def test_the_grid_is_divided_among_all_the_devices(pair, alone):
    assert pair[0]["grid devices"] == 4
    assert pair[0]["grid"] == pair[1]["grid"]
    np.testing.assert_allclose(pair[0]["grid"], alone["grid"], rtol=1e-11)


def test_one_process_writes_and_all_hear_of_its_errors(pair, folders):
    assert {file.name for file in folders[0].iterdir()} == {"run", "summary.csv", "broken"}
    assert not list(folders[1].iterdir())
    assert pair[0]["errors"] == pair[1]["errors"] == ["FileNotFoundError", "DataError", "Error"]
    assert pair[1]["nested"] == pair[0]["nested"] == "7 rows here"


@pytest.mark.parametrize("what", ["data", "rows", "count", "equations", "grid"])
def test_processes_that_disagree_all_get_an_error(pair, what):
    for each in pair:
        assert "process 1 has other data" in each["disagreements"][what]


@pytest.mark.parametrize("when", ["before", "after"])
def test_jax_distributed_may_be_started_before_or_after_the_import(start, folders, alone, when):
    for each in results(start(folders, SCRIPT, "batches", prefix=when.upper())):
        assert each["devices"] == 4
        np.testing.assert_allclose(each["batches"][-1], alone["batches"][-1], rtol=1e-12)


def test_two_processes_make_the_nuts_draws_of_one(start, folders):
    single = script.run("nuts")
    for each in results(start(folders, SCRIPT, "nuts")):
        np.testing.assert_allclose(each["nuts"], single["nuts"], atol=1e-6)


def test_the_command_line_resumes_after_its_writer_is_killed(start, tmp_path):
    model, data, run = tmp_path / "asset.dge", tmp_path / "data.csv", Path("out", "run.jaxdsge")
    model.write_text(script.TEXT)
    data.write_text("Price\n1.0\n0.5\n-2.0\n")
    folders = [tmp_path / "writer", tmp_path / "other"]
    options = "--order 1 --chains 14 --burn-in 60 --draws 600 --checkpoint-every 0 --output out"
    first = start(folders, "-m", "jaxdsge", "estimate", model, data, *options.split())
    while not (folders[0] / run).exists():
        assert first[0].poll() is None, first[0].stderr.read()
        time.sleep(0.05)
    first[0].kill()
    assert all(process.returncode != 0 for process in ended(first))
    assert not (folders[0] / "out" / "draws.csv").exists()

    writer, other = ended(start(folders, "-m", "jaxdsge", "resume", "out", "--json"))
    assert (writer.returncode, other.returncode) == (0, 0), writer.stderr + other.stderr
    assert json.loads(writer.stdout)["draws"] == 600
    assert not other.stdout
    assert not list(folders[1].iterdir())
    unbroken = jd.sample(script.likelihood(), jd.MixtureMH(14, burn_in=60), 600)
    resumed = jd.load_results(folders[0] / run)
    np.testing.assert_allclose(resumed.draws["rho"], unbroken.draws["rho"], atol=1e-8)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (("", "2", "0"), "also set JAXDSGE_COORDINATOR"),
        (("localhost", "2", "0"), "host and a port"),
        (("localhost:1234", "2", "2"), "from 0 to one less"),
        (("localhost:1234", "two", "0"), "'two'"),
    ],
)
def test_bad_settings_are_refused(settings, message, monkeypatch):
    for name, value in zip(("COORDINATOR", "PROCESSES", "PROCESS"), settings, strict=True):
        monkeypatch.setenv(f"JAXDSGE_{name}", value)
    with pytest.raises(jd.Error, match=message):
        join_processes()
