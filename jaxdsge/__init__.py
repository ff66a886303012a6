"""Solve, estimate and compare nonlinear dynamic equilibrium models with JAX."""

from jaxdsge.launch import join_processes as _join_processes
from jaxdsge.runtime import configure as _configure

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
from jaxdsge.filters.bootstrap import AuxiliaryParticle, BootstrapParticle
from jaxdsge.filters.central_difference import CentralDifferenceKalman
from jaxdsge.filters.kalman import ExtendedKalman, Kalman
from jaxdsge.filters.mean_shifted import MeanShiftedParticle
from jaxdsge.filters.smolyak_kalman import SmolyakKalman
from jaxdsge.filters.smolyak_particle import SmolyakParticle
from jaxdsge.filters.smolyak_sum import SmolyakSum
from jaxdsge.filters.twisted import TwistedParticle
from jaxdsge.filters.unscented import UnscentedKalman
from jaxdsge.inference.bayes.comparison import compare
from jaxdsge.inference.bayes.live import LiveRun, sample_live
from jaxdsge.inference.bayes.particles import choose_particles
from jaxdsge.inference.bayes.posterior import Posterior
from jaxdsge.inference.bayes.prior_predictive import prior_predictive
from jaxdsge.inference.bayes.sampling import load_results, resume, sample
from jaxdsge.inference.fitting.cmaes import CMAES
from jaxdsge.inference.fitting.fit import Fit
from jaxdsge.inference.fitting.lbfgs import LBFGS
from jaxdsge.inference.fitting.maximize import find_mode, maximize
from jaxdsge.inference.likelihoods.likelihood import Likelihood
from jaxdsge.inference.likelihoods.user_space import StateSpace
from jaxdsge.inference.moments.estimators import GMM, IndirectInference, SimulatedMoments
from jaxdsge.inference.moments.impulses import ImpulseMatching
from jaxdsge.inference.moments.var import VAR
from jaxdsge.inference.samplers.independence import IndependenceMH
from jaxdsge.inference.samplers.nuts import NUTS
from jaxdsge.inference.samplers.parallel_mh import ParallelMH
from jaxdsge.inference.samplers.prefetching import PrefetchingMH
from jaxdsge.inference.samplers.random_walk import RandomWalkMH
from jaxdsge.inference.samplers.smc import SMC
from jaxdsge.model.model import Model
from jaxdsge.numerics.distributions import GeneralizedError, Laplace, Normal, StudentT, Uniform
from jaxdsge.readers.data import read_data
from jaxdsge.readers.model_file import load, parse
from jaxdsge.solvers.perturbation import Perturbation
from jaxdsge.solvers.smolyak import Smolyak, Tensor
from jaxdsge.solvers.solution import Solution
from jaxdsge.solvers.solve import solve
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
