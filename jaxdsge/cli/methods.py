"""The filters and estimators that `estimate` offers, by name."""

import argparse
from dataclasses import replace

import jaxdsge as jd
from jaxdsge.filters.filter import Filter
from jaxdsge.optimize.optimizer import Optimizer
from jaxdsge.posterior.checkpoints import EVERY
from jaxdsge.samplers.sampler import Sampler

FILTERS: dict[str, type[Filter]] = {
    "kalman": jd.Kalman,
    "extended": jd.ExtendedKalman,
    "unscented": jd.UnscentedKalman,
    "central-difference": jd.CentralDifferenceKalman,
    "smolyak-kalman": jd.SmolyakKalman,
    "smolyak-sum": jd.SmolyakSum,
    "bootstrap": jd.BootstrapParticle,
    "auxiliary": jd.AuxiliaryParticle,
    "mean-shifted": jd.MeanShiftedParticle,
    "smolyak-particle": jd.SmolyakParticle,
    "twisted": jd.TwistedParticle,
}
SAMPLERS: dict[str, type] = {
    "parallel-mh": jd.ParallelMH,
    "random-walk": jd.RandomWalkMH,
    "independence": jd.IndependenceMH,
    "prefetching": jd.PrefetchingMH,
    "nuts": jd.NUTS,
    "smc": jd.SMC,
}
OPTIMIZERS: dict[str, type[Optimizer]] = {"lbfgs": jd.LBFGS, "cma": jd.CMAES}
FITS = ("ml", "mode")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--method",
        choices=[*SAMPLERS, *FITS],
        default="parallel-mh",
        metavar="NAME",
        help=f"a sampler ({', '.join(SAMPLERS)}), ml for (quasi) maximum likelihood, or mode for "
        "the posterior mode (default: %(default)s)",
    )
    add(
        "--filter",
        choices=FILTERS,
        metavar="NAME",
        help=f"one of: {', '.join(FILTERS)} (default: kalman if linear, else smolyak-kalman)",
    )
    add("--filter-level", type=int, metavar="LEVEL", help="of a Smolyak filter's quadrature")
    add("--particles", type=int, help="of a particle filter")
    add("--chains", type=int, help="(default: 32, but 4 for prefetching, nuts and smc)")
    add("--draws", type=int, help="by chain, after burn-in; for smc, particles (default: 2000)")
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
    add("--starts", type=int, help="how many searches the optimizer makes")


def filter(options: argparse.Namespace) -> Filter | None:
    name = options.filter or (None if options.filter_level is None else "smolyak-kalman")
    chosen = FILTERS[name]() if name else None
    for flag, field, value in (
        ("--filter-level", "level", options.filter_level),
        ("--particles", "particles", options.particles),
    ):
        if value is not None:
            if not hasattr(chosen, field):
                takers = ", ".join(name for name, kind in FILTERS.items() if hasattr(kind, field))
                raise jd.Error(f"{flag} needs --filter to be one of: {takers}.")
            chosen = replace(chosen, **{field: value})  # type: ignore[type-var]
    return chosen


def sampler(options: argparse.Namespace) -> Sampler | None:
    given = {
        n: getattr(options, n)
        for n in ("chains", "burn_in", "draws")
        if getattr(options, n) is not None
    }
    if options.method == "smc" and (options.optimizer or options.starts or "burn_in" in given):
        raise jd.Error("smc starts from the prior: leave out --burn-in, --optimizer and --starts.")
    if options.method in SAMPLERS:
        return SAMPLERS[options.method](**{n: value for n, value in given.items() if n != "draws"})
    if options.checkpoint_every != EVERY:
        given["checkpoint_every"] = options.checkpoint_every
    if given:
        flag = next(iter(given)).replace("_", "-")
        raise jd.Error(
            f"--{flag} belongs to a sampler, and --method {options.method} draws nothing."
        )
    return None


def optimizer(options: argparse.Namespace, likelihood: jd.Likelihood) -> Optimizer:
    return OPTIMIZERS[options.optimizer or ("cma" if likelihood.is_random else "lbfgs")]()


def fit(options: argparse.Namespace, likelihood: jd.Likelihood) -> jd.Fit | None:
    """The estimate, or the mode from which a sampler was asked to start."""
    if options.method in SAMPLERS and options.optimizer is None and options.starts is None:
        return None
    verb = jd.maximize if options.method == "ml" else jd.find_mode
    return verb(likelihood, optimizer(options, likelihood), starts=options.starts, key=options.key)
