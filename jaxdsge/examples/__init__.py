"""The bundled models and their data."""

from pathlib import Path

import pandas as pd

from jaxdsge.errors import DataError, ModelError, suggestion
from jaxdsge.model.model import Model
from jaxdsge.readers.data import read_data
from jaxdsge.readers.model_file import load

_FOLDER = Path(__file__).parent
MODELS = {path.stem: path for path in sorted([*_FOLDER.glob("*.dge"), *_FOLDER.glob("*.mod")])}
DATA = {path.stem: path for path in sorted(_FOLDER.glob("*.csv"))}
# A model's own data, and how a filter should start on them.
OWN_DATA = {"growth": "growth_small", "growth_us": "growth_us", "nk_small": "us_quarterly"}
STARTS_AT_STEADY_STATE = {"growth_small", "growth_large"}


def example(name: str) -> Model:
    """A bundled model: "growth", "growth_us", "nk_small" or "sv_open_economy"."""
    if name not in MODELS:
        raise ModelError(f"There is no example model '{name}'.{suggestion(name, MODELS)}")
    return load(MODELS[name])


def example_data(name: str) -> pd.DataFrame:
    """Bundled data: "growth_small", "growth_large", "growth_us" or "us_quarterly"."""
    if name not in DATA:
        raise DataError(f"There are no example data '{name}'.{suggestion(name, DATA)}")
    return read_data(DATA[name])
