"""What a likelihood is made of, for a notebook."""

import pandas as pd

from jaxdsge.likelihood.exactness import approximation
from jaxdsge.likelihood.filter_checks import label
from jaxdsge.likelihood.specification import Specification
from jaxdsge.likelihood.state_space.observation import Observation
from jaxdsge.report.page import Rows


def rows(specification: Specification) -> Rows:
    """The labelled facts that a notebook shows for a likelihood. Empty ones are left out."""
    data, presample = specification.sample.data, specification.sample.presample
    periods = [f"{len(data):,}"]
    if not isinstance(data.index, pd.RangeIndex):
        periods.append(f"from {data.index[0]} to {data.index[-1]}")
    if presample:
        periods.append(f"of which the first {presample:,} do not count")
    missing = int(data.isna().to_numpy().sum())
    facts = {
        "series": ", ".join([*map(str, data), *_transformations(specification.observation)]),
        "periods": ", ".join(periods),
        "missing values": f"{missing:,}" if missing else "",
        "solver": label(specification.solver) if specification.solver else "",
        "filter": label(specification.filter),
        "approximate": approximation(specification),
        "initial state": _start(specification) if specification.solver else "",
        "with priors": ", ".join(specification.model.estimated),
    }
    return Rows([(name, fact) for name, fact in facts.items() if fact])


def _transformations(observation: Observation) -> list[str]:
    applied = {
        "in logarithms": observation.loglinear,
        "less their means": observation.prefilter,
        "less their trends": observation.trends,
    }
    return [text for text, holds in applied.items() if holds]


def _start(specification: Specification) -> str:
    init = specification.init
    return init.replace("_", " ") if isinstance(init, str) else "the given mean and covariance"
