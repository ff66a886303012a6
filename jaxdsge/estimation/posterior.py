"""The posterior as users see it, and the loop that samples until there is one."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from jaxdsge.backend.keys import Key, split
from jaxdsge.backend.system import processes
from jaxdsge.estimation import correction, update
from jaxdsge.estimation.checkpoints import EVERY, Checkpoints
from jaxdsge.estimation.level import Say, silently
from jaxdsge.filters.inversion.filter import Inversion
from jaxdsge.likelihood.abstract import AbstractLikelihood
from jaxdsge.likelihood.likelihood import Likelihood
from jaxdsge.posterior.convergence import FEWEST_DRAWS
from jaxdsge.posterior.loading import PathLike, load_posterior
from jaxdsge.posterior.posterior import PosteriorDraws
from jaxdsge.posterior.predictive.across_draws import require_filter
from jaxdsge.posterior.run import Run
from jaxdsge.readers.observations import Data


class Posterior(PosteriorDraws):
    """Draws after burn-in, with their diagnostics. Get one from `jd.sample`.

    Attributes:
        draws: By parameter, an array of chains x draws.
        log_posterior: Log-likelihood plus log prior, chains x draws.
        r_hat, ess, tail_ess: By parameter, the rank-normalised split R-hat, and the effective
            sample size in the bulk and in the tails (Vehtari et al., 2021).
        modes: A row for each mode that holds 1% of the draws: its probability, and the means there.
            Only samplers that search for modes tell them apart.
        brooks_gelman: The multivariate `R`, and the covariance matrices `V` and `W`.
        acceptance: The share of accepted proposals, by chain.
        burn_in: The number of sweeps that were discarded.
        status_counts: What became of the proposals after burn-in, by `Status`.
        divergences: From `NUTS`, how many trajectories of each chain diverged. Otherwise None.
        finished: Whether it has all the draws that were asked for.
        approximation: Why the chains do not follow the exact posterior, or None.
        correction: If no filter was named for a nonlinear model, how the run was made exact: its
            `outcome`, the exact `filter`, that filter's `noise`, and the `shift` that it made.
    """

    def update(
        self,
        data: Data,
        *,
        key: Key = 0,
        first_obs: int | str | None = None,
        error_scales: Any = None,
        shock_scales: Any = None,
        progress: bool | None = None,
        checkpoint: PathLike | None = None,
    ) -> "Posterior":
        """The posterior given these data, usually a longer sample, by tempering from this one.

        The draws are weighted by p(new data | theta) / p(old data | theta), resampled and moved,
        as in `SMC` (Cai and others, 2021). If the data change the posterior too much for that,
        chains run until they have converged, starting from a mixture fitted to the draws.
        Either way the result has diagnostics of its own, and is exact where `jd.sample`'s would be.
        No search is made for new modes, and a global solution keeps its grid.

        Args:
            data, first_obs, error_scales, shock_scales: As in `Likelihood.with_data`. The data are
                the whole sample, and not only its new rows.
            key, progress, checkpoint: As in `jd.sample`.
        """
        checkpoints = Checkpoints(checkpoint, EVERY, False)
        likelihood = require_filter(self._smoother).with_data(
            data, first_obs=first_obs, error_scales=error_scales, shock_scales=shock_scales
        )
        return self._given(likelihood, key, checkpoints, progress)

    def _given(
        self, likelihood: Likelihood, key: Key, checkpoints: Checkpoints, progress: bool | None
    ) -> "Posterior":
        return completed(
            lambda: update.started(self.run, likelihood, self.converged, key), checkpoints, progress
        )

    def _at_origins(self, origins: np.ndarray, key: Key) -> Iterator["Posterior"]:
        """The posterior given the data up to each of these rows, each updated from the last."""
        whole, latest = require_filter(self._smoother), self
        data, observation = whole.specification.sample.original, whole.specification.observation
        # Later rows are left blank, which keeps the data's shape and so the compiled code. They are
        # cut off for the inversion filter, which takes no missing values, and where a trend is
        # demeaned, since blank rows would move its mean.
        is_cut = isinstance(whole.filter, Inversion) or (
            observation.prefilter and observation.trends
        )
        for origin, own_key in zip(origins, split(key, len(origins)), strict=True):
            known = data.iloc[: origin + 1]
            likelihood = whole.with_data(known if is_cut else known.reindex(data.index))
            like = None if is_cut else whole.specification.sample
            likelihood = Likelihood.of(likelihood.specification._replace(compiled_like=like))
            nowhere = Checkpoints(None, EVERY, False)
            latest = latest._given(likelihood, own_key, nowhere, False)
            yield latest


def load_results(path: PathLike, *, likelihood: AbstractLikelihood | None = None) -> Posterior:
    """Open a saved run.

    Args:
        path: From `posterior.save` or `checkpoint=`; or a folder of the command line's.
        likelihood: The one that was sampled, if a file cannot hold it and you need more than the
            draws: one with moment conditions, or with a steady state written in Python.
    """
    return load_posterior(path, likelihood, Posterior)


def completed(
    started: Callable[[], Run],
    checkpoints: Checkpoints,
    progress: bool | None,
    say: Say = silently,
    checked: bool = True,
) -> Posterior:
    """Start a run, and sample until it has finished or the user interrupts it."""
    with _bar(progress) as bar:  # The bar shows while the run starts, too.
        run = started()
        _drive(run, checkpoints, bar, say)
    return concluded(run, checkpoints, checked)


def concluded(run: Run, checkpoints: Checkpoints, checked: bool = True) -> Posterior:
    """Save a run that has stopped sampling, with its marginal likelihood, and give its warnings.

    Without `checked`, the caller shows the estimates first and then calls `warn_about_likelihood`.
    """
    checkpoints.at_the_end(run)  # The draws are saved first, so that no later failure loses them.
    posterior = Posterior(run)
    if checkpoints.path and posterior.keep_evidence_for_file():
        checkpoints.at_the_end(run)
    posterior.warn_about_draws()
    if checked:
        posterior.warn_about_likelihood()
    return posterior


def _bar(progress: bool | None) -> tqdm:
    hidden = None if progress is None else not progress
    return tqdm(desc="starting", unit=" sweeps", disable=hidden if processes.is_writer() else True)


def _drive(run: Run, checkpoints: Checkpoints, bar: tqdm, say: Say) -> None:
    """Advance the run to its end, with its checkpoints and its progress bar.

    Ctrl-C ends the run quietly if there are enough draws to keep. Otherwise, as after any error, a
    checkpoint is written and the exception is raised again.
    """
    loop = run.loop
    try:
        while not run.finished:
            before = loop.progress
            draws = correction.advance(run, before, say)
            checkpoints.if_due(run)
            if draws is None or bar.disable:
                continue
            if before.state.burning != (bar.total is None):
                bar.reset()
                bar.total = None if before.state.burning else loop.wanted
            bar.total = bar.total and loop.wanted
            bar.set_description(before.state.phase, refresh=False)
            bar.set_postfix_str(
                f"log density {np.median(draws.log_density):.1f}, "
                f"acceptance {draws.accepted.mean():.2f}",
                refresh=False,
            )
            bar.update((loop.progress.kept or loop.progress.burn_in) - bar.n)
    except KeyboardInterrupt:
        # The other processes may be in the middle of a step, so there is no going on together.
        if loop.progress.kept < FEWEST_DRAWS or processes.count() > 1:
            checkpoints.now(run)
            raise
    except Exception:
        checkpoints.now(run)
        raise
