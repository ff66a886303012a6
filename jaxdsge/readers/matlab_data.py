"""Data saved for MATLAB: a .mat file, or an .m file of plain assignments."""

import collections
import os
import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.io

from jaxdsge.errors import DataError, ModelError
from jaxdsge.readers.dynare.folder import Folder
from jaxdsge.readers.dynare.statements import Scanner
from jaxdsge.readers.dynare.workspace import Workspace


def read_mat(path: str | os.PathLike) -> pd.DataFrame:
    try:
        return _series(scipy.io.loadmat(path))
    except NotImplementedError:
        raise DataError("version 7.3 files cannot be read. Save with the option -v7.") from None
    except (OSError, ValueError, IndexError, scipy.io.matlab.MatReadError) as problem:
        raise DataError(f"it cannot be read as a MATLAB file: {problem}") from None


def read_m(text: str, folder: Path) -> pd.DataFrame:
    workspace = Workspace([], Folder(folder))
    block_comment = r"(?ms)^[ \t]*%\{[ \t]*$.*?^[ \t]*%\}[ \t]*$"
    text = re.sub(block_comment, lambda found: "\n" * found[0].count("\n"), text)
    try:
        for statement in Scanner(list(enumerate(text.split("\n"), 1)), lambda name: False):
            piece = statement.whole
            housekeeping = re.match(r"(clear|close|clc)\b", piece.text)
            if statement.keyword or not (housekeeping or workspace.run_matlab(piece)):
                raise piece.error(
                    "this needs MATLAB. Run it there, and save the data as .mat or CSV."
                )
    except ModelError as problem:
        raise DataError(str(problem)) from None
    return _series(workspace.values)


def _series(variables: Mapping[str, object]) -> pd.DataFrame:
    """The numeric vectors of the most common length."""
    vectors = {
        name: value.ravel()
        for name, value in variables.items()
        if isinstance(value, np.ndarray)
        and value.dtype.kind in "fiu"
        and 1 < value.size == max(value.shape)
    }
    if not vectors:
        raise DataError("there is no vector of numbers. Save each series under its own name.")
    length = collections.Counter(map(len, vectors.values())).most_common(1)[0][0]
    return pd.DataFrame({name: vector for name, vector in vectors.items() if len(vector) == length})
