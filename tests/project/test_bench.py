"""The command that runs the benchmarks, on scripts that measure nothing."""

import importlib.util
import re
import shutil
import sys

import pytest
from folders import ROOT

BENCH = ROOT / "bench"
SCRIPTS = {
    "good": "table([{'Job': 'a|b', 'Time': 1234.5, 'Peer': SKIPPED}], 'Caption.')",
    "long": "import sys; note(f'Given {sys.argv[1:]}.')",
    "broken": "note('So far.'); raise SystemExit(3)",
    "silent": "",
}
# It imports at once, and says that it compiled for two seconds.
JAX = """
class monitoring:
    def register_event_duration_secs_listener(listen):
        listen("/jax/core/compile/backend_compile_duration", 2.0)
        listen("/jax/another_duration", 5.0)
"""
PAGE = "# Page\n\n<!-- bench {} -->\nOld.\n<!-- end -->\n\nProse.\n"


def imported(name):
    """Without a place on the path, where a benchmark could hide a package of the same name."""
    spec = importlib.util.spec_from_file_location(name, BENCH / f"{name}.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@pytest.fixture
def real(monkeypatch):
    monkeypatch.setitem(sys.modules, "tables", imported("tables"))
    return imported("run")


@pytest.fixture
def run(real, tmp_path):
    real.BENCH = real.DOCS = tmp_path
    shutil.copy(BENCH / "tables.py", tmp_path)
    (tmp_path / "jax.py").write_text(JAX)
    real.NOT_BENCHMARKS.add("jax")
    for name, code in SCRIPTS.items():
        (tmp_path / f"{name}.py").write_text(f"from tables import *\n{code}")
    (tmp_path / "performance.md").write_text(PAGE.format("broken"))
    (tmp_path / "other.md").write_text(PAGE.format("good") + PAGE.format("long --full"))
    return real


def test_a_named_script_rewrites_its_own_section_alone(run, tmp_path):
    assert run.main(["good"]) == run.main(["good.py"]) == 0
    page = (tmp_path / "other.md").read_text()
    table = "Caption.\n\n| Job | Time | Peer |\n|---|---|---|\n| a\\|b | 1,234 | skipped |"
    assert page.count(table) == 1
    assert re.search(r"`python bench/good.py` takes \d+ s \(2 compiling\) and [\d.]+ GB", page)
    assert page.endswith("<!-- end -->\n\nProse.\n" + PAGE.format("long --full"))
    assert (tmp_path / "performance.md").read_text() == PAGE.format("broken")


def test_the_machine_is_named_unless_the_introduction_names_it(run, tmp_path):
    def named():
        assert run.main(["good"]) == 0
        return run.machine() in " ".join((tmp_path / "other.md").read_text().split())

    assert named()
    (tmp_path / "performance.md").write_text(f"{run.machine()}.\n{PAGE.format('broken')}")
    assert not named()


def test_failures_are_reported_and_the_run_goes_on(run, tmp_path, capsys):
    assert run.main([]) == 1
    assert "Failed: broken, silent" in capsys.readouterr().err
    page = (tmp_path / "performance.md").read_text()
    assert "So far.\n\n**This benchmark failed.** Exit status 3." in page
    assert "## Long\n\n<!-- bench long -->\n\nGiven []." in page
    assert "It reported nothing." in page
    assert "Caption." in (tmp_path / "other.md").read_text()


def test_long_versions_run_only_when_asked_for(run, tmp_path):
    assert run.main(["--full"]) == 0
    page = (tmp_path / "other.md").read_text()
    assert page.startswith(PAGE.format("good"))
    assert "Given ['--full']." in page
    with pytest.raises(SystemExit):
        run.main(["--full", "good"])


def test_a_script_that_hangs_is_stopped(run, tmp_path):
    (tmp_path / "broken.py").write_text("import signal; signal.pause()")
    assert run.main(["broken", "--limit", "0.5"]) == 1
    assert "stopped after 0.5 s" in (tmp_path / "performance.md").read_text()


def test_an_interrupted_run_keeps_what_it_has(run, tmp_path):
    real = run.run

    def interrupted(job, limit):
        if job == "long":
            raise KeyboardInterrupt
        return real(job, limit)

    run.run = interrupted
    with pytest.raises(KeyboardInterrupt):
        run.main(["good", "long"])
    assert "Caption." in (tmp_path / "other.md").read_text()


def test_each_section_of_the_docs_stands_once_and_has_its_script(real):
    marked = [job for page in real.pages() for job in real.SECTION.findall(page.read_text("utf-8"))]
    assert len(set(marked)) == len(marked) > 10
    assert [job for job in marked if not (BENCH / f"{job.split()[0]}.py").exists()] == []
