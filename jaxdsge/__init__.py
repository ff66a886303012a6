"""Solve, estimate and compare nonlinear dynamic equilibrium models with JAX."""

import importlib as _importlib
import importlib.util as _util
import typing as _typing

from jaxdsge.backend.startup import start as _start

_start()  # Before anything can start JAX's backend.

__version__ = "0.1.0"

# By module, its public names. Each is imported at its first use, so that a command starts at once.
_HOMES = {
    "errors": "BoundsWarning ConvergenceWarning DataError "
    "Error ModelError ResultWarning SolveError",
    "examples": "example example_data",
    "filters.gaussian.central_difference": "CentralDifferenceKalman",
    "filters.gaussian.kalman": "ExtendedKalman Kalman",
    "filters.gaussian.smolyak_kalman": "SmolyakKalman",
    "filters.gaussian.smolyak_sum": "SmolyakSum",
    "filters.gaussian.unscented": "UnscentedKalman",
    "filters.inversion.filter": "Inversion",
    "filters.particle.bootstrap": "AuxiliaryParticle BootstrapParticle",
    "filters.particle.mean_shifted": "MeanShiftedParticle",
    "filters.particle.smolyak_particle": "SmolyakParticle",
    "filters.particle.twisted": "TwistedParticle",
    "identification.identify": "identify",
    "likelihood.likelihood": "Likelihood",
    "likelihood.state_space.user_space": "StateSpace",
    "model.model": "Model",
    "model.user_priors": "JointPrior Prior",
    "moment_matching.estimators": "GMM IndirectInference SimulatedMoments",
    "moment_matching.impulses": "ImpulseMatching",
    "moment_matching.var": "VAR",
    "numerics.probability.distributions": "GeneralizedError Laplace Normal StudentT Uniform",
    "optimize.cmaes": "CMAES",
    "optimize.fit": "Fit",
    "optimize.lbfgs": "LBFGS",
    "optimize.maximize": "find_mode maximize",
    "posterior.comparison": "compare",
    "posterior.live.live_run": "LiveRun sample_live",
    "posterior.particle_count": "choose_particles",
    "posterior.posterior": "Posterior",
    "posterior.predictive.prior_predictive": "prior_predictive",
    "posterior.sampling": "load_results resume sample",
    "readers.data": "read_data",
    "readers.model_file": "load parse",
    "samplers.metropolis.independence": "IndependenceMH",
    "samplers.metropolis.parallel_mh": "ParallelMH",
    "samplers.metropolis.prefetching": "PrefetchingMH",
    "samplers.metropolis.random_walk": "RandomWalkMH",
    "samplers.mixture.mixture_mh": "MixtureMH",
    "samplers.nuts": "NUTS",
    "samplers.smc": "SMC",
    "solution.solution": "Solution",
    "solution.solve": "solve",
    "solvers.perturbation.solver": "Perturbation",
    "solvers.projection.grids": "Smolyak Tensor",
    "status": "Status",
}
_MODULE_OF = {name: module for module, names in _HOMES.items() for name in names.split()}
__all__ = sorted(_MODULE_OF)

if _typing.TYPE_CHECKING:  # The same names, for editors and type checkers.
    from jaxdsge.errors import BoundsWarning as BoundsWarning
    from jaxdsge.errors import ConvergenceWarning as ConvergenceWarning
    from jaxdsge.errors import DataError as DataError
    from jaxdsge.errors import Error as Error
    from jaxdsge.errors import ModelError as ModelError
    from jaxdsge.errors import ResultWarning as ResultWarning
    from jaxdsge.errors import SolveError as SolveError
    from jaxdsge.examples import example as example
    from jaxdsge.examples import example_data as example_data
    from jaxdsge.filters.gaussian.central_difference import (
        CentralDifferenceKalman as CentralDifferenceKalman,
    )
    from jaxdsge.filters.gaussian.kalman import ExtendedKalman as ExtendedKalman
    from jaxdsge.filters.gaussian.kalman import Kalman as Kalman
    from jaxdsge.filters.gaussian.smolyak_kalman import SmolyakKalman as SmolyakKalman
    from jaxdsge.filters.gaussian.smolyak_sum import SmolyakSum as SmolyakSum
    from jaxdsge.filters.gaussian.unscented import UnscentedKalman as UnscentedKalman
    from jaxdsge.filters.inversion.filter import Inversion as Inversion
    from jaxdsge.filters.particle.bootstrap import AuxiliaryParticle as AuxiliaryParticle
    from jaxdsge.filters.particle.bootstrap import BootstrapParticle as BootstrapParticle
    from jaxdsge.filters.particle.mean_shifted import MeanShiftedParticle as MeanShiftedParticle
    from jaxdsge.filters.particle.smolyak_particle import SmolyakParticle as SmolyakParticle
    from jaxdsge.filters.particle.twisted import TwistedParticle as TwistedParticle
    from jaxdsge.identification.identify import identify as identify
    from jaxdsge.likelihood.likelihood import Likelihood as Likelihood
    from jaxdsge.likelihood.state_space.user_space import StateSpace as StateSpace
    from jaxdsge.model.model import Model as Model
    from jaxdsge.model.user_priors import JointPrior as JointPrior
    from jaxdsge.model.user_priors import Prior as Prior
    from jaxdsge.moment_matching.estimators import GMM as GMM
    from jaxdsge.moment_matching.estimators import IndirectInference as IndirectInference
    from jaxdsge.moment_matching.estimators import SimulatedMoments as SimulatedMoments
    from jaxdsge.moment_matching.impulses import ImpulseMatching as ImpulseMatching
    from jaxdsge.moment_matching.var import VAR as VAR
    from jaxdsge.numerics.probability.distributions import GeneralizedError as GeneralizedError
    from jaxdsge.numerics.probability.distributions import Laplace as Laplace
    from jaxdsge.numerics.probability.distributions import Normal as Normal
    from jaxdsge.numerics.probability.distributions import StudentT as StudentT
    from jaxdsge.numerics.probability.distributions import Uniform as Uniform
    from jaxdsge.optimize.cmaes import CMAES as CMAES
    from jaxdsge.optimize.fit import Fit as Fit
    from jaxdsge.optimize.lbfgs import LBFGS as LBFGS
    from jaxdsge.optimize.maximize import find_mode as find_mode
    from jaxdsge.optimize.maximize import maximize as maximize
    from jaxdsge.posterior.comparison import compare as compare
    from jaxdsge.posterior.live.live_run import LiveRun as LiveRun
    from jaxdsge.posterior.live.live_run import sample_live as sample_live
    from jaxdsge.posterior.particle_count import choose_particles as choose_particles
    from jaxdsge.posterior.posterior import Posterior as Posterior
    from jaxdsge.posterior.predictive.prior_predictive import prior_predictive as prior_predictive
    from jaxdsge.posterior.sampling import load_results as load_results
    from jaxdsge.posterior.sampling import resume as resume
    from jaxdsge.posterior.sampling import sample as sample
    from jaxdsge.readers.data import read_data as read_data
    from jaxdsge.readers.model_file import load as load
    from jaxdsge.readers.model_file import parse as parse
    from jaxdsge.samplers.metropolis.independence import IndependenceMH as IndependenceMH
    from jaxdsge.samplers.metropolis.parallel_mh import ParallelMH as ParallelMH
    from jaxdsge.samplers.metropolis.prefetching import PrefetchingMH as PrefetchingMH
    from jaxdsge.samplers.metropolis.random_walk import RandomWalkMH as RandomWalkMH
    from jaxdsge.samplers.mixture.mixture_mh import MixtureMH as MixtureMH
    from jaxdsge.samplers.nuts import NUTS as NUTS
    from jaxdsge.samplers.smc import SMC as SMC
    from jaxdsge.solution.solution import Solution as Solution
    from jaxdsge.solution.solve import solve as solve
    from jaxdsge.solvers.perturbation.solver import Perturbation as Perturbation
    from jaxdsge.solvers.projection.grids import Smolyak as Smolyak
    from jaxdsge.solvers.projection.grids import Tensor as Tensor
    from jaxdsge.status import Status as Status
else:

    def __getattr__(name: str) -> _typing.Any:
        if name in _MODULE_OF:
            module = _importlib.import_module(f"{__name__}.{_MODULE_OF[name]}")
            globals()[name] = getattr(module, name)
            return globals()[name]
        if name.isidentifier() and name[0] != "_" and _util.find_spec(f"{__name__}.{name}"):
            return _importlib.import_module(f"{__name__}.{name}")
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
