"""Draw the manual's pictures: python docs/scripts/pictures.py [NAME ...] [--results FOLDER]

The screenshots need the `test` extra and Chromium.
"""

import argparse
import contextlib
import io
import shutil
import tempfile
from importlib import resources
from pathlib import Path

from PIL import Image
from playwright.sync_api import sync_playwright

import jaxdsge as jd
from jaxdsge import cli
from jaxdsge.report.monitor import Monitor

IMAGES = Path(__file__).resolve().parents[1] / "images"
# The widget's own script, with a stand-in for the notebook's kernel.
SHOW_MONITOR = """async ([script, view]) => {
    const widget = await import(URL.createObjectURL(new Blob([script], {type: "text/javascript"})));
    for (const [name, bytes] of Object.entries(view.arrays))
        view.arrays[name] = new DataView(Uint8Array.from(bytes).buffer);
    const state = {view, parameter: 0, seconds: 1};
    widget.default.render({model: {get: (name) => state[name], on() {}}, el: document.body});
}"""


def smets_wouters(results: Path | None) -> None:
    """Follow the tutorial. Its `py` example needs a whole estimation, so no test runs it."""
    tutorial = (IMAGES.parent / "tutorial.md").read_text("utf-8")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        if results is None:
            assert cli.main(["estimate", "smets_wouters"]) == 0
        else:
            shutil.copytree(results, "smets_wouters-results")
        exec(tutorial.split("```py\n")[1].split("```")[0], {})
        for path in Path().glob("*.png"):
            store(path.stem, path.read_bytes())
        with browser_page() as page:
            page.goto(Path("smets_wouters-results/report.html").resolve().as_uri())
            charts = (
                page.locator("section", has_text="The HPD interval is").locator(".charts").first
            )
            clip = charts.bounding_box() | {"height": 305}  # two rows
            store("report", page.screenshot(clip=clip, full_page=True))


def volatility(_: object) -> None:
    solution = jd.solve(jd.example("sv_open_economy"), jd.Perturbation(order=3))
    draw("volatility", solution.irf("u_vol_spread", periods=40, start="mean").plot(["c", "i", "y"]))


def lower_bound(_: object) -> None:
    solution = jd.solve(jd.example("nk_zlb"), jd.Smolyak(level=3))
    draw("lower-bound", solution.plot(["int_obs", "infl_obs", "y"], over="b"))


def monitor(_: object) -> None:
    likelihood = jd.Likelihood(jd.example("nk_small"), jd.example_data("us_quarterly"))
    run = jd.sample_live(likelihood, jd.ParallelMH(), draws=5_000)
    while not run.wait(timeout=0.1) and run.snapshot().kept < 500:
        pass
    shown = Monitor(run.snapshot, {})
    shown.bundle("")
    view = shown.widget.view
    run.stop()
    view = view | {"arrays": {name: list(own) for name, own in view["arrays"].items()}}
    folder = resources.files("jaxdsge.report")
    with browser_page() as page:
        page.add_style_tag(content=(folder / "monitor.css").read_text("utf-8"))
        page.evaluate(SHOW_MONITOR, [(folder / "monitor.js").read_text("utf-8"), view])
        store("monitor", page.locator(".jaxdsge-monitor").screenshot())


@contextlib.contextmanager
def browser_page():
    with sync_playwright() as playwright:
        chromium = shutil.which("chromium") or shutil.which("chromium-browser")
        browser = playwright.chromium.launch(executable_path=chromium)
        yield browser.new_page(viewport={"width": 1000, "height": 800})
        browser.close()


def draw(name: str, figure) -> None:
    figure.savefig(picture := io.BytesIO(), dpi=110)
    store(name, picture.getvalue())


def store(name: str, png: bytes) -> None:
    """With a palette, it takes a third of the room."""
    picture = Image.open(io.BytesIO(png)).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE)
    picture.save(IMAGES / f"{name}.png", optimize=True)


if __name__ == "__main__":
    known = {own.__name__: own for own in (smets_wouters, volatility, lower_bound, monitor)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=", ".join(known))
    parser.add_argument(
        "--results", type=Path, help="of `jaxdsge estimate smets_wouters`, to reuse"
    )
    options = parser.parse_args()
    for name in options.names or known:
        known[name](options.results and options.results.resolve())
