"""The notebooks run without warnings, and are stored fit to be read."""

import re

import nbformat
import pytest
from folders import ROOT
from nbclient import NotebookClient

FOLDER = ROOT / "notebooks"
STRICT = 'import warnings\nwarnings.simplefilter("error", jd.ResultWarning)\n'
# These take minutes in full. A short run does not converge, so it may warn.
SHORTENED = {
    "2-linear-against-nonlinear": "sampler, draws = jd.MixtureMH(burn_in=100), 100\n"
    'warnings.simplefilter("ignore", jd.ResultWarning)',
    # With more chains than parameters, even a few draws span enough for a marginal likelihood.
    "7-lower-bound": "sampler, draws, check = jd.ParallelMH(20, burn_in=5), 12, False\n"
    "filter = jd.TwistedParticle(50)",
    "9-estimating-uncertainty": "months, bands, filter = 8, 4, jd.BootstrapParticle(64)\n"
    "sampler, draws = jd.SMC(2, max_moves=1), 50\n"
    'import warnings\nwarnings.simplefilter("ignore", jd.ResultWarning)',
}
each_notebook = pytest.mark.parametrize(
    "path", sorted(FOLDER.glob("*.ipynb")), ids=lambda p: p.stem
)


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def pictures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


@pytest.mark.thorough
@each_notebook
def test_a_notebook_runs_and_draws_its_pictures(path, monkeypatch, tmp_path):
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    notebook = nbformat.read(path, 4)
    stored = pictures(notebook)
    (sizes,) = (cell for cell in notebook.cells if "parameters" in cell.metadata.get("tags", []))
    sizes.source += f"\n{SHORTENED.get(path.stem, STRICT)}"
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": FOLDER}}).execute()
    assert pictures(notebook) == stored > 0
    assert not [own.text for own in outputs(notebook) if "Warning" in own.get("text", "")]


@each_notebook
def test_a_notebook_is_stored_whole_small_and_clean(path):
    notebook, text = nbformat.read(path, 4), path.read_text("utf-8")
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1))
    assert len(text) < 400_000
    assert not [own for own in outputs(notebook) if own.get("name") == "stderr" or "ename" in own]
    assert not re.search(r"[\s\"'(]/(tmp|home|root|work|Users)/|NOT CONVERGED|widget-view", text)
    for link in re.findall(r"\]\((\.\./[\w./-]+)", text):
        assert (FOLDER / link).exists()
    assert path.name in (FOLDER.parent / "docs/notebooks.md").read_text("utf-8")
