"""Solve, estimate and compare nonlinear dynamic equilibrium models with JAX."""

from jaxdsge.runtime import configure as _configure

_configure()  # Before anything can start JAX's backend.

from jaxdsge.errors import (
    BoundsWarning,
    ConvergenceWarning,
    DataError,
    Error,
    ModelError,
    SolveError,
    Warning,
)
from jaxdsge.examples import example, example_data
from jaxdsge.filters.kalman import Kalman
from jaxdsge.filters.smolyak_kalman import SmolyakKalman
from jaxdsge.inference.likelihood import Likelihood
from jaxdsge.model.model import Model
from jaxdsge.readers.data import read_data
from jaxdsge.readers.model_file import load, parse
from jaxdsge.solvers.perturbation import Perturbation
from jaxdsge.solvers.smolyak import Smolyak
from jaxdsge.solvers.solution import Solution, solve
from jaxdsge.status import Status
