"""The filters and estimators that `estimate` offers, by name."""

from __future__ import annotations

import argparse
import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import jaxdsge as jd

if TYPE_CHECKING:
    from jaxdsge.filters.filter import Filter
    from jaxdsge.optimize.optimizer import Optimizer
    from jaxdsge.samplers.sampler import Sampler

# The classes go by their names, so that --help need not import them.
FILTERS = {
    "kalman": "Kalman",
    "extended": "ExtendedKalman",
    "unscented": "UnscentedKalman",
    "central-difference": "CentralDifferenceKalman",
    "smolyak-kalman": "SmolyakKalman",
    "smolyak-sum": "SmolyakSum",
    "piecewise-kalman": "PiecewiseKalman",
    "inversion": "Inversion",
    "bootstrap": "BootstrapParticle",
    "auxiliary": "AuxiliaryParticle",
    "mean-shifted": "MeanShiftedParticle",
    "smolyak-particle": "SmolyakParticle",
    "twisted": "TwistedParticle",
}
SAMPLERS = {
    "mixture": "MixtureMH",
    "parallel-mh": "ParallelMH",
    "random-walk": "RandomWalkMH",
    "independence": "IndependenceMH",
    "prefetching": "PrefetchingMH",
    "nuts": "NUTS",
    "smc": "SMC",
}
OPTIMIZERS = {"lbfgs": "LBFGS", "cma": "CMAES"}
FITS = ("ml", "mode")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options that choose the filter, and the sampler or optimiser."""
    add = parser.add_argument
    add(
        "--method",
        choices=[*SAMPLERS, *FITS],
        metavar="NAME",
        help=f"a sampler ({', '.join(SAMPLERS)}), ml for (quasi) maximum likelihood, or mode for "
        "the posterior mode (default: mixture, but ml for a file that has no priors)",
    )
    add(
        "--filter",
        choices=FILTERS,
        metavar="NAME",
        help=f"one of: {', '.join(FILTERS)} (default: a Gaussian one, which a sampler then "
        "corrects to the exact posterior)",
    )
    add("--filter-level", type=int, metavar="LEVEL", help="of a Smolyak filter's quadrature")
    add("--particles", type=int, help="of a particle filter")
    add(
        "--chains",
        type=int,
        help="(default: 32; 8 with gradients; 4 where draws are costly, and for prefetching, nuts "
        "and smc; more on many cores)",
    )
    add(
        "--draws",
        type=int,
        help="by chain, after burn-in; for smc, particles (default: until "
        "converged, but 2000 for any method other than mixture)",
    )
    add(
        "--burn-in",
        type=int,
        metavar="SWEEPS",
        help="(default: until the diagnostics are met, but 500 for nuts)",
    )
    add(
        "--optimizer",
        choices=OPTIMIZERS,
        help="for ml and mode; a sampler then starts at the mode "
        "(default: lbfgs, but cma for a particle filter)",
    )
    add_device(parser)
    add("--starts", type=int, help="how many searches the optimizer makes")


def add_device(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--device",
        choices=["auto", "cpu", "gpu"],
        default="auto",
        help="where a sampler evaluates the likelihood (default: whichever is faster)",
    )


def filter(options: argparse.Namespace) -> Filter | None:
    """The filter that the options ask for, or None to leave it to the library."""
    name = options.filter or (None if options.filter_level is None else "smolyak-kalman")
    chosen = getattr(jd, FILTERS[name])() if name else None
    for flag, field, value in (
        ("--filter-level", "level", options.filter_level),
        ("--particles", "particles", options.particles),
    ):
        if value is not None:
            if not hasattr(chosen, field):
                takers = ", ".join(n for n in FILTERS if hasattr(getattr(jd, FILTERS[n]), field))
                raise jd.Error(f"{flag} needs --filter to be one of: {takers}.")
            chosen = replace(chosen, **{field: value})  # type: ignore[type-var]
    return chosen


def method(options: argparse.Namespace, model: jd.Model) -> str:
    """The value of --method, or its default. As in Dynare, that is ml for a file without priors."""
    return options.method or ("ml" if lacks_priors(model) else "mixture")


def lacks_priors(model: jd.Model) -> bool:
    """Whether the file estimates parameters, but gives them only bounds."""
    priors = model.priors.values()
    return bool(priors) and all(math.isnan(prior.mean) for prior in priors)


def checkpointing(options: argparse.Namespace) -> dict[str, Any]:
    every = options.checkpoint_every
    return {} if every is None else {"checkpoint_every": every}


def sampler(options: argparse.Namespace) -> Sampler | None:
    """The sampler that the options ask for; None for ml and mode, which refuse its options."""
    given = {
        n: getattr(options, n)
        for n in ("chains", "burn_in", "draws")
        if getattr(options, n) is not None
    }
    if options.method == "smc" and (options.optimizer or options.starts or "burn_in" in given):
        raise jd.Error("smc starts from the prior: leave out --burn-in, --optimizer and --starts.")
    if options.method in SAMPLERS:
        given.pop("draws", None)
        return getattr(jd, SAMPLERS[options.method])(**given)
    given |= checkpointing(options)
    if given:
        flag = next(iter(given)).replace("_", "-")
        raise jd.Error(
            f"--{flag} belongs to a sampler, and --method {options.method} draws nothing."
        )
    return None


def optimizer(options: argparse.Namespace, likelihood: jd.Likelihood) -> Optimizer:
    name = options.optimizer or ("cma" if likelihood.criterion.is_random else "lbfgs")
    return getattr(jd, OPTIMIZERS[name])()


def fit(options: argparse.Namespace, likelihood: jd.Likelihood) -> jd.Fit | None:
    """The point estimate. For a sampler it is the mode to start from, or None if not asked for."""
    if options.method in SAMPLERS and options.optimizer is None and options.starts is None:
        return None
    verb = jd.maximize if options.method == "ml" else jd.find_mode
    return verb(likelihood, optimizer(options, likelihood), starts=options.starts, key=options.key)
