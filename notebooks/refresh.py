"""Run notebooks, and store their outputs: python notebooks/refresh.py [NOTEBOOK ...]"""

import base64
import io
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image

FOLDER = Path(__file__).parent
WIDGET = "application/vnd.jupyter.widget-view+json"


def refresh(path: Path) -> None:
    notebook = nbformat.read(path, 4)
    options = {"record_timing": False, "store_widget_state": False, "timeout": None}
    NotebookClient(notebook, resources={"metadata": {"path": FOLDER}}, **options).execute()
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = [_tidied(own) for own in cell.outputs if not _is_progress_bar(own)]
    notebook.metadata.language_info = {"name": "python"}
    nbformat.write(notebook, path)


def _is_progress_bar(output: nbformat.NotebookNode) -> bool:
    return output.output_type == "display_data" and WIDGET in output.data


def _tidied(output: nbformat.NotebookNode) -> nbformat.NotebookNode:
    data = output.get("data", {})
    data.pop(WIDGET, None)  # It is dead without its kernel.
    if "text/html" in data:
        data.pop("text/latex", None)
    if "image/png" in data:  # With a palette it takes a third of the room.
        picture = Image.open(io.BytesIO(base64.b64decode(data["image/png"]))).convert("RGB")
        small = io.BytesIO()
        picture.quantize(96, Image.Quantize.MAXCOVERAGE).save(small, "png", optimize=True)
        data["image/png"] = base64.b64encode(small.getvalue()).decode()
    return output


if __name__ == "__main__":
    for each in map(Path, sys.argv[1:] or sorted(FOLDER.glob("*.ipynb"))):
        refresh(each)
