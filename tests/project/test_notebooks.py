"""The notebooks run, at a reduced size, and are stored fit to be read."""

import re

import nbformat
import pytest
from folders import ROOT
from marks import thoroughly
from nbclient import NotebookClient

FOLDER = ROOT / "notebooks"
SHORT_RUN = """
sampler, draws = jd.ParallelMH(burn_in=200), 100
warnings.simplefilter("ignore", jd.ConvergenceWarning)
"""
# Compiling the gradient and Hessian of the notebook's own model takes longer than all the rest.
SMALL_MODEL = """
model = jd.parse('''
    $ModelSpec X_f = rho * X + 0.1 * X^2 + Ex; Y = X + My;
    $Parameters rho = 0.6;
    $ShockDist Ex: NORMAL, MEAN=0, SIGMA=0.5; My: NORMAL, MEAN=0, SIGMA=0.2;
    $SteadyStatesAnalytic X := 0;
    $Priors rho: UNIFORM, LBOUND=0, UBOUND=1;
''')
periods, start, states = 50, {"rho": 0.4}, ["X"]
"""
# What follows the cell that is tagged "parameters".
REDUCED = {
    "1-getting-started": SHORT_RUN,
    "2-linear-against-nonlinear": SHORT_RUN,
    "3-quasi-maximum-likelihood": SMALL_MODEL,
    "4-uncertainty-shocks": "periods = 200",
    "5-live-monitor": SHORT_RUN,
    "6-large-batches": "points = 12",
}
STRICT = 'import warnings\nwarnings.simplefilter("error", jd.ResultWarning)\n'
each_notebook = pytest.mark.parametrize(
    "path", sorted(FOLDER.glob("*.ipynb")), ids=lambda p: p.stem
)


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def pictures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


@pytest.mark.slow
@each_notebook
@pytest.mark.parametrize("size", ["reduced", thoroughly("full")])
def test_a_notebook_runs_and_draws_its_pictures(path, size, monkeypatch, tmp_path):
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    notebook = nbformat.read(path, 4)
    stored = pictures(notebook)
    (sizes,) = (cell for cell in notebook.cells if "parameters" in cell.metadata.get("tags", []))
    sizes.source += f"\n{STRICT}" + REDUCED[path.stem] * (size == "reduced")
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
