"""Solve, estimate and compare nonlinear dynamic equilibrium models with JAX."""

from jaxdsge.runtime import configure as _configure

_configure()  # Before anything can start JAX's backend.

from jaxdsge.errors import (
    BoundsWarning,
    ConvergenceWarning,
    DataError,
    Error,
    ModelError,
    ResultWarning,
    SolveError,
)
from jaxdsge.examples import example, example_data
from jaxdsge.filters.kalman import Kalman
from jaxdsge.filters.smolyak_kalman import SmolyakKalman
from jaxdsge.inference.comparison import compare
from jaxdsge.inference.likelihood import Likelihood
from jaxdsge.inference.parallel_mh import ParallelMH
from jaxdsge.inference.posterior import Posterior, sample
from jaxdsge.model.model import Model
from jaxdsge.readers.data import read_data
from jaxdsge.readers.model_file import load, parse
from jaxdsge.solvers.perturbation import Perturbation
from jaxdsge.solvers.smolyak import Smolyak, Tensor
from jaxdsge.solvers.solution import Solution, solve
from jaxdsge.status import Status

__version__ = "0.1.0"

__all__ = [
    "BoundsWarning",
    "ConvergenceWarning",
    "DataError",
    "Error",
    "Kalman",
    "Likelihood",
    "Model",
    "ModelError",
    "ParallelMH",
    "Perturbation",
    "Posterior",
    "ResultWarning",
    "Smolyak",
    "SmolyakKalman",
    "Solution",
    "SolveError",
    "Status",
    "Tensor",
    "compare",
    "example",
    "example_data",
    "load",
    "parse",
    "read_data",
    "sample",
    "solve",
]
