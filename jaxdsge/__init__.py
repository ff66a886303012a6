"""Solve, estimate and compare nonlinear dynamic equilibrium models with JAX."""

from jaxdsge.backend.launch import join_processes as _join_processes
from jaxdsge.backend.settings import configure as _configure

_configure()  # Before anything can start JAX's backend.
_join_processes()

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
from jaxdsge.filters.gaussian.central_difference import CentralDifferenceKalman
from jaxdsge.filters.gaussian.kalman import ExtendedKalman, Kalman
from jaxdsge.filters.gaussian.smolyak_kalman import SmolyakKalman
from jaxdsge.filters.gaussian.smolyak_sum import SmolyakSum
from jaxdsge.filters.gaussian.unscented import UnscentedKalman
from jaxdsge.filters.particle.bootstrap import AuxiliaryParticle, BootstrapParticle
from jaxdsge.filters.particle.mean_shifted import MeanShiftedParticle
from jaxdsge.filters.particle.smolyak_particle import SmolyakParticle
from jaxdsge.filters.particle.twisted import TwistedParticle
from jaxdsge.likelihood.likelihood import Likelihood
from jaxdsge.likelihood.user_space import StateSpace
from jaxdsge.model.model import Model
from jaxdsge.moment_matching.estimators import GMM, IndirectInference, SimulatedMoments
from jaxdsge.moment_matching.impulses import ImpulseMatching
from jaxdsge.moment_matching.var import VAR
from jaxdsge.numerics.probability.distributions import (
    GeneralizedError,
    Laplace,
    Normal,
    StudentT,
    Uniform,
)
from jaxdsge.optimize.cmaes import CMAES
from jaxdsge.optimize.fit import Fit
from jaxdsge.optimize.lbfgs import LBFGS
from jaxdsge.optimize.maximize import find_mode, maximize
from jaxdsge.posterior.comparison import compare
from jaxdsge.posterior.live.live_run import LiveRun, sample_live
from jaxdsge.posterior.particle_count import choose_particles
from jaxdsge.posterior.posterior import Posterior
from jaxdsge.posterior.prior_predictive import prior_predictive
from jaxdsge.posterior.sampling import load_results, resume, sample
from jaxdsge.readers.data import read_data
from jaxdsge.readers.model_file import load, parse
from jaxdsge.samplers.metropolis.independence import IndependenceMH
from jaxdsge.samplers.metropolis.parallel_mh import ParallelMH
from jaxdsge.samplers.metropolis.prefetching import PrefetchingMH
from jaxdsge.samplers.metropolis.random_walk import RandomWalkMH
from jaxdsge.samplers.nuts import NUTS
from jaxdsge.samplers.smc import SMC
from jaxdsge.solution.solution import Solution
from jaxdsge.solution.solve import solve
from jaxdsge.solvers.perturbation.solver import Perturbation
from jaxdsge.solvers.projection.grids import Smolyak, Tensor
from jaxdsge.status import Status

__version__ = "0.1.0"

__all__ = [
    "CMAES",
    "GMM",
    "LBFGS",
    "NUTS",
    "SMC",
    "VAR",
    "AuxiliaryParticle",
    "BootstrapParticle",
    "BoundsWarning",
    "CentralDifferenceKalman",
    "ConvergenceWarning",
    "DataError",
    "Error",
    "ExtendedKalman",
    "Fit",
    "GeneralizedError",
    "ImpulseMatching",
    "IndependenceMH",
    "IndirectInference",
    "Kalman",
    "Laplace",
    "Likelihood",
    "LiveRun",
    "MeanShiftedParticle",
    "Model",
    "ModelError",
    "Normal",
    "ParallelMH",
    "Perturbation",
    "Posterior",
    "PrefetchingMH",
    "RandomWalkMH",
    "ResultWarning",
    "SimulatedMoments",
    "Smolyak",
    "SmolyakKalman",
    "SmolyakParticle",
    "SmolyakSum",
    "Solution",
    "SolveError",
    "StateSpace",
    "Status",
    "StudentT",
    "Tensor",
    "TwistedParticle",
    "Uniform",
    "UnscentedKalman",
    "choose_particles",
    "compare",
    "example",
    "example_data",
    "find_mode",
    "load",
    "load_results",
    "maximize",
    "parse",
    "prior_predictive",
    "read_data",
    "resume",
    "sample",
    "sample_live",
    "solve",
]
