"""The live monitor, in a JupyterLab that the test starts on localhost, and without its extra."""

import os
import re
import secrets
import socket
import subprocess
import sys
import time

import nbformat
import pytest
from browser import chromium, executable
from playwright.sync_api import expect
from targets import REGRESSION, likelihood

import jaxdsge as jd
from jaxdsge.report import monitor

PATIENCE = 180  # seconds
NAME = "<img src=x> $a$"
START = f"""
import time
import jaxdsge as jd
from jaxdsge.optimize.log_density import LogDensity
from targets import DATA

evaluate = LogDensity.batch  # Slowed, to leave the processor to the browser.
LogDensity.batch = lambda *own: time.sleep(0.015) or evaluate(*own)
likelihood = jd.Likelihood(jd.load("{NAME}.dge"), DATA, jd.Perturbation())
run = jd.sample_live(likelihood, jd.ParallelMH(burn_in=10**6), draws=10**5)
run
"""
ASK = "now = run.snapshot(); print(now.state, *now.settings.values(), len(now.changes))"
WAIT = "print('waiting', flush=True); run.wait()"
COLOURED_PIXELS = """canvas => {
    const data = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height).data;
    return data.filter((red, i) => i % 4 == 0 && data[i + 2] > red + 60).length;
}"""


@pytest.fixture
def lab(tmp_path):
    """The address of a notebook with the cells START, ASK and WAIT."""
    executable()  # Without a browser, no server is started.
    kernel = {"kernelspec": {"name": "python3", "display_name": "Python 3"}}
    cells = [nbformat.v4.new_code_cell(code.strip()) for code in (START, ASK, WAIT)]
    nbformat.write(nbformat.v4.new_notebook(cells=cells, metadata=kernel), tmp_path / "live.ipynb")
    (tmp_path / f"{NAME}.dge").write_text(REGRESSION)
    with socket.create_server(("127.0.0.1", 0)) as free:
        port, token = free.getsockname()[1], secrets.token_hex()
    options = {
        "ServerApp": {"ip": "127.0.0.1", "port": port, "port_retries": 0, "allow_root": True},
        "IdentityProvider": {"token": f"t{token}"},
        "LabApp": {
            "open_browser": False,
            "expose_app_in_browser": True,
            # These three would ask other hosts.
            "news_url": None,
            "check_for_updates_class": "jupyterlab.NeverCheckForUpdate",
            "extension_manager": "readonly",
        },
    }
    flags = [f"--{app}.{key}={own}" for app in options for key, own in options[app].items()]
    folders = ["IPYTHONDIR", "JUPYTER_CONFIG_DIR", "JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR"]
    environment = os.environ | {name: str(tmp_path / name) for name in folders}
    environment["PYTHONPATH"] = os.pathsep.join(sys.path)
    command = [sys.executable, "-m", "jupyterlab", *flags]
    with subprocess.Popen(command, cwd=tmp_path, env=environment) as server:
        try:
            wait_for_port(port, server)
            yield f"http://127.0.0.1:{port}/lab/tree/live.ipynb?token=t{token}"
        finally:
            server.terminate()


def wait_for_port(port, server):
    deadline = time.monotonic() + PATIENCE
    while True:
        try:
            return socket.create_connection(("127.0.0.1", port)).close()
        except ConnectionRefusedError:
            assert server.poll() is None and time.monotonic() < deadline
            time.sleep(0.2)


@pytest.fixture
def page(lab):
    expect.set_options(timeout=1000 * PATIENCE)
    with chromium() as browser:
        page = browser.new_page(viewport={"width": 1400, "height": 1300})
        page.set_default_timeout(1000 * PATIENCE)
        page.goto(lab)
        page.wait_for_function(
            "window.jupyterapp?.shell.currentWidget?.sessionContext?.kernelDisplayStatus == 'idle'"
        )
        yield page
        browser.close()


def run_cell(page, number):
    cell = page.locator(".jp-Notebook .jp-CodeCell").nth(number)
    cell.locator(".cm-content").click()
    page.keyboard.press("Control+Enter")
    return cell.locator(".jp-OutputArea-output")


@pytest.mark.thorough
def test_a_run_is_watched_and_steered_in_jupyterlab(page):
    shown = run_cell(page, 0).locator(".jaxdsge-monitor")
    state, status, changes = (shown.locator(part) for part in (".state", ".status", ".changes"))

    def press(label):
        shown.get_by_role("button", name=label, exact=True).click()

    def drawn(canvas):
        return shown.locator(f"canvas.{canvas}").evaluate("canvas => canvas.toDataURL()")

    expect(status).to_contain_text(re.compile(r"\d\d\d sweeps of burn-in.*acceptance 0.*; R \d"))
    expect(shown.locator(".model")).to_have_text(NAME)
    expect(run_cell(page, 1)).to_contain_text("burn-in")  # The kernel is free.
    assert [own.evaluate(COLOURED_PIXELS) > 20 for own in shown.locator("canvas").all()] == [
        True
    ] * 5

    shown.get_by_label("gamma").fill("0,4")
    press("Apply")
    expect(shown.get_by_role("alert")).to_contain_text(re.compile("gamma must be.*'0,4'"))
    for label, value in {"gamma": "0.4", "innovation": "0.02", "mutation prob": "0.7"}.items():
        shown.get_by_label(label).fill(value)
    press("Apply")
    expect(shown.get_by_role("alert")).to_be_empty()
    for count, by in (("3", "posterior"), ("2", "acceptance")):
        shown.get_by_label("chains to restart").fill(count)
        shown.get_by_label("worst chains by").select_option(by)
        press("Restart")
        expect(changes).to_contain_text(f"restarted {count} by {by}")
    press("End burn-in")
    expect(status).to_contain_text("of 100,000 draws")

    press("Pause")
    expect(state).to_have_text("paused")
    expect(run_cell(page, 1)).to_have_text("paused 0.4 0.02 0.7 4")
    paused, traces, density = status.inner_text(), drawn("traces"), drawn("density")
    shown.get_by_label("Traces of").select_option("b")
    page.wait_for_function(
        "old => document.querySelector('canvas.traces').toDataURL() != old", arg=traces
    )
    assert (status.inner_text(), drawn("density")) == (paused, density)

    press("Resume")
    expect(status).not_to_have_text(paused)
    expect(run_cell(page, 2)).to_contain_text("waiting")
    press("Stop")  # Few kernels hear a click while a cell runs.
    expect(shown).to_contain_text(re.compile("waits for the kernel|stopped"))
    page.evaluate("jupyterapp.commands.execute('notebook:interrupt-kernel')")
    expect(state).to_have_text("stopped")
    expect(shown.get_by_role("button", name="Apply")).to_be_disabled()
    expect(shown.get_by_role("alert")).to_be_empty()
    expect(run_cell(page, 1)).to_contain_text("stopped")


def test_without_the_extra_the_display_names_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "anywidget", None)
    monitor._widget_type.cache_clear()
    run = jd.sample_live(likelihood(REGRESSION), jd.ParallelMH(burn_in=10), draws=20)
    run.wait()
    shown = run._repr_mimebundle_()
    assert set(shown) == {"text/plain", "text/html"}
    assert 'pip install ".[notebook]"' in shown["text/plain"]
    assert "20 of 20 draws" in shown["text/html"] and ".[notebook]" in shown["text/html"]
