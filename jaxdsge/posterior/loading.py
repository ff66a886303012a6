"""Open a saved run."""

import os
from pathlib import Path
from typing import TypeVar

from jaxdsge.errors import Error
from jaxdsge.likelihood.abstract import AbstractLikelihood
from jaxdsge.posterior.convergence import FEWEST_DRAWS
from jaxdsge.posterior.posterior import PosteriorDraws
from jaxdsge.posterior.run import Run
from jaxdsge.posterior.storage import archive

PathLike = str | os.PathLike
Kind = TypeVar("Kind", bound=PosteriorDraws)


def load_posterior(path: PathLike, likelihood: AbstractLikelihood | None, kind: type[Kind]) -> Kind:
    """The saved run as a posterior of this `kind`, with the warnings that its draws call for."""
    run = read_run(archive.located(archive.as_path(path)), likelihood)
    if run.loop.progress.kept < FEWEST_DRAWS:
        raise Error(
            f"The run in '{path}' has {run.loop.progress.burn_in:,} sweeps of burn-in, but too few "
            "draws yet. Go on with jd.resume."
        )
    posterior = kind(run)
    posterior.warn_about_draws()
    return posterior


def read_run(path: Path, likelihood: AbstractLikelihood | None) -> Run:
    """The saved run. A `likelihood` that is given takes the place of the file's."""
    run = Run.read(path)
    if likelihood is not None:
        run.attach(likelihood)
    return run
