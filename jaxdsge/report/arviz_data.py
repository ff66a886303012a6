"""Draws in ArviZ's containers: `InferenceData` before its version 1, and a `DataTree` since."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxdsge.errors import import_extra, warn

_DIMENSIONS = ("chain", "draw")


def to_arviz(
    draws: Mapping[str, np.ndarray],
    log_posterior: np.ndarray,
    divergent: np.ndarray | None,
    approximation: str | None,
) -> Any:
    """The draws in ArviZ's container. Every array is chains x draws."""
    arviz = import_extra("arviz", "arviz", "to_arviz")
    posterior = {}
    for name, values in draws.items():
        free = name
        while free in _DIMENSIONS or (free != name and free in draws):
            free += "_"
        if free != name:
            warn(f"ArviZ keeps the name '{name}' for a dimension, so the parameter is '{free}'.")
        posterior[free] = np.array(values)
    statistics = {"lp": np.array(log_posterior)}
    if divergent is not None:
        statistics["diverging"] = np.array(divergent, bool)
    groups = {"posterior": posterior, "sample_stats": statistics}
    is_old = arviz.__version__.startswith("0.")
    data = arviz.from_dict(**groups) if is_old else arviz.from_dict(groups)
    if approximation:
        data.posterior.attrs["approximation"] = approximation
    return data
