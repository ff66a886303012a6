"""Real processes on this machine, joined by jax.distributed."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxdsge as jd
from jaxdsge.launch import join_processes

SCRIPT = Path(__file__).with_name("distributed_script.py")
PATIENCE = 600
pytestmark = pytest.mark.slow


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
            settings = {"JAX_NUM_CPU_DEVICES": "2", "PYTHONHASHSEED": str(index + 1)}
            if len(folders) > 1:
                settings[f"{prefix}_COORDINATOR"] = address
                settings[f"{prefix}_PROCESSES"] = str(len(folders))
                settings[f"{prefix}_PROCESS"] = str(index)
            own.append(
                subprocess.Popen(
                    [sys.executable, *map(str, arguments)],
                    cwd=folder,
                    env=os.environ | settings,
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


def results(processes):
    outputs = [process.communicate(timeout=PATIENCE) for process in processes]
    for process, (_, errors) in zip(processes, outputs, strict=True):
        assert process.returncode == 0, errors
    return [json.loads(output.splitlines()[-1]) for output, _ in outputs]


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    return [tmp_path_factory.mktemp(name) for name in ("writer", "other")]


@pytest.fixture(scope="module")
def pair(start, folders):
    return results(start(folders, SCRIPT, "batches", "draws", "grid", "files", "disagreements"))


@pytest.fixture(scope="module")
def alone(start, tmp_path_factory):
    return results(start([tmp_path_factory.mktemp("alone")], SCRIPT, "batches", "draws", "grid"))[0]


def test_batches_of_any_size_are_shared_and_all_get_all_the_values(pair, alone):
    assert [each["devices"] for each in (*pair, alone)] == [4, 4, 2]
    assert pair[0]["batches"] == pair[1]["batches"]
    for together, single in zip(pair[0]["batches"], alone["batches"], strict=True):
        np.testing.assert_allclose(together, single, rtol=1e-12)
    assert pair[1]["who"] == [0] * 4 + [1] * 3
    assert pair[0]["who in turn"] == [0, 0, 1]


def test_two_processes_make_the_draws_of_one(pair, alone):
    assert pair[0]["draws"] == pair[1]["draws"]
    np.testing.assert_allclose(pair[0]["draws"], alone["draws"], atol=1e-8)


def test_the_grid_is_divided_among_all_the_devices(pair, alone):
    assert pair[0]["grid devices"] == 4
    assert pair[0]["grid"] == pair[1]["grid"]
    np.testing.assert_allclose(pair[0]["grid"], alone["grid"], rtol=1e-11)


def test_one_process_writes_and_all_hear_of_its_errors(pair, folders):
    assert (folders[0] / "run").exists()
    assert not list(folders[1].iterdir())
    assert pair[0]["errors"] == pair[1]["errors"] == ["FileNotFoundError", "DataError"]
    assert pair[1]["nested"] == pair[0]["nested"] == "7 rows here"


@pytest.mark.parametrize("what", ["data", "rows", "count", "equations", "options", "grid"])
def test_processes_that_disagree_all_get_an_error(pair, what):
    for each in pair:
        assert "process 1 has other data" in each["disagreements"][what]


@pytest.mark.thorough
@pytest.mark.parametrize("when", ["before", "after"])
def test_jax_distributed_may_be_started_before_or_after_the_import(start, folders, alone, when):
    for each in results(start(folders, SCRIPT, "batches", prefix=when.upper())):
        assert each["devices"] == 4
        np.testing.assert_allclose(each["batches"][-1], alone["batches"][-1], rtol=1e-12)


@pytest.mark.thorough
def test_two_processes_make_the_nuts_draws_of_one(start, folders):
    (single,) = results(start(folders[:1], SCRIPT, "nuts"))
    for each in results(start(folders, SCRIPT, "nuts")):
        np.testing.assert_allclose(each["nuts"], single["nuts"], atol=1e-6)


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
