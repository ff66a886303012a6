"""What a likelihood is made of, for a notebook."""

from typing import TYPE_CHECKING

import pandas as pd

from jaxdsge.likelihood.filter_checks import label
from jaxdsge.report.page import Rows

if TYPE_CHECKING:
    from jaxdsge.likelihood.likelihood import Likelihood


def rows(likelihood: "Likelihood") -> Rows:
    data, presample = likelihood.data, likelihood.kernel.presample
    periods = [f"{len(data):,}"]
    if not isinstance(data.index, pd.RangeIndex):
        periods.append(f"from {data.index[0]} to {data.index[-1]}")
    if presample:
        periods.append(f"of which the first {presample:,} do not count")
    missing = int(data.isna().to_numpy().sum())
    facts = {
        "series": ", ".join(map(str, data)) + ", less their means" * likelihood.prefilter,
        "periods": ", ".join(periods),
        "missing values": f"{missing:,}" if missing else "",
        "solver": label(likelihood.solver) if likelihood.solver else "",
        "filter": label(likelihood.filter),
        "initial state": _start(likelihood) if likelihood.solver else "",
        "with priors": ", ".join(likelihood.model.estimated),
    }
    return Rows([(name, fact) for name, fact in facts.items() if fact])


def _start(likelihood: "Likelihood") -> str:
    init = likelihood.init
    return init.replace("_", " ") if isinstance(init, str) else "the given mean and covariance"
