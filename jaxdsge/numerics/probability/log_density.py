"""A log density at rows of points, as optimisers and samplers get it."""

from typing import NamedTuple

import numpy as np


class Densities(NamedTuple):
    log_density: np.ndarray  # -inf on failure, never NaN
    status: np.ndarray


class Gradients(NamedTuple):
    log_density: np.ndarray  # -inf also where the gradient has no value
    status: np.ndarray
    gradient: np.ndarray
    contributions: np.ndarray  # the log-likelihood's, by period
