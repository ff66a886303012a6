"""The bundled models and their data."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from jaxdsge.errors import DataError, Error, ModelError, require_count, suggestion
from jaxdsge.examples import multi_country
from jaxdsge.model.model_text import ModelText
from jaxdsge.readers.model_file import load, reread

if TYPE_CHECKING:
    import pandas as pd

    from jaxdsge.model.model import Model

_FOLDER = Path(__file__).parent
MODELS = {path.stem: path for path in sorted([*_FOLDER.glob("*.dge"), *_FOLDER.glob("*.mod")])}
NAMES = (*MODELS, "multi_country")
DATA = {path.stem: path for path in sorted(_FOLDER.glob("*.csv"))}
# The data set that goes with each model.
OWN_DATA = {"growth": "growth_small", "growth_us": "growth_us", "nk_small": "us_quarterly"}
OWN_DATA |= {"nk_zlb": "nk_zlb_simulated", "sv_interest_rate": "us_quarterly"}
OWN_DATA |= {"nk_zlb_us": "us_1995_2018"}
OWN_DATA |= {"smets_wouters": "us_medium_scale", "medium_nk": "us_medium_scale"}
OWN_DATA |= {"smets_wouters_zlb": "smets_wouters_zlb_simulated"}
OWN_DATA |= {"smets_wouters_zlb_us": "us_1995_2018"}
# These data were simulated from the steady state, so a filter should start there.
STARTS_AT_STEADY_STATE = {"growth_small", "growth_large"}


def example(name: str, *, countries: int | None = None) -> Model:
    """A bundled model, such as "growth", "nk_small" or "nk_zlb". A wrong name lists them all.

    "multi_country" has two states for each of its `countries`, of which there are 2 by default.
    """
    if name not in NAMES:
        raise ModelError(f"There is no example model '{name}'.{suggestion(name, NAMES)}")
    if name in MODELS:
        if countries is not None:
            raise Error(f"countries is an option of 'multi_country', and not of '{name}'.")
        return load(MODELS[name])
    countries = 2 if countries is None else countries
    require_count("countries", countries, 1)
    return reread(ModelText(name, "dge", multi_country.text(countries)))


def example_data(name: str) -> pd.DataFrame:
    """Bundled data, such as "growth_small" or "us_quarterly". A wrong name lists them all."""
    if name not in DATA:
        raise DataError(f"There are no example data '{name}'.{suggestion(name, DATA)}")
    from jaxdsge.readers.data import read_data  # pandas is slow to import.

    return read_data(DATA[name])
