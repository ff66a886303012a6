"""The commands that follow given shocks: perfect foresight and OccBin."""

import pandas as pd

import jaxdsge as jd
from jaxdsge.cli.run.study import Parts, Study
from jaxdsge.readers.dynare.commands import FileCommand
from jaxdsge.report import charts, page
from jaxdsge.report.document import ExportedTable


def setup(study: Study, command: FileCommand) -> Parts:
    """The reader keeps what is in force here for the solver."""
    return []


def perfect_foresight(study: Study, command: FileCommand) -> Parts:
    path = jd.perfect_foresight(command.model, params=study.params(command)).to_frame()
    return ["Solved under perfect foresight.", *_of_paths(path)]


def _of_paths(path: pd.DataFrame) -> Parts:
    path = page.without_noise(path.T).T
    first, last = (f"period {period}" for period in path.index[[0, -1]])
    columns = {first: path.iloc[0], "lowest": path.min(), "highest": path.max()}
    outline = pd.DataFrame(columns | {last: path.iloc[-1]})
    return [
        ExportedTable("The paths in outline", outline, ".6g"),
        charts.fans(path, {}),
        ExportedTable("Paths", path, ".6g", folded=True),
    ]
