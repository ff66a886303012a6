"""`sample`, and the posterior as users see it."""

import functools
import warnings
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from tqdm.auto import tqdm

from jaxdsge.errors import (
    ConvergenceWarning,
    DataError,
    Error,
    ResultWarning,
    SolveError,
    require_count,
    warn,
)
from jaxdsge.inference.bayes.geweke import MarginalLikelihood, geweke
from jaxdsge.inference.bayes.posterior_target import PosteriorTarget
from jaxdsge.inference.bayes.refinement import Refinement
from jaxdsge.inference.estimates import Estimates
from jaxdsge.inference.fitting.fit import Fit
from jaxdsge.inference.fitting.lbfgs import LBFGS
from jaxdsge.inference.fitting.maximize import find_mode
from jaxdsge.inference.likelihood import Likelihood
from jaxdsge.inference.samplers.diagnostics import brooks_gelman, r_hat_and_ess
from jaxdsge.inference.samplers.parallel_mh import ParallelMH
from jaxdsge.inference.samplers.sampler import Chains, Sampler
from jaxdsge.numerics.keys import Key, as_generator
from jaxdsge.report import plots
from jaxdsge.solvers.results import ByName
from jaxdsge.solvers.steady_state import SteadySystem
from jaxdsge.status import Status

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_R_HAT_LIMIT, _R_LIMIT, _LEAST_ESS = 1.05, 1.1, 200
# These failures belong to the method and not to the model, so they can cut the posterior short.
_NUMERICAL = (Status.UNDEFINED_ON_GRID, Status.NOT_CONVERGED, Status.UNDEFINED_IN_FILTER)
_TOLERATED_SHARE = 0.01
_OFTEN = 0.25
_PATHS_BY_DRAW = 8


def sample(
    likelihood: Likelihood,
    sampler: Sampler | None = None,
    draws: int = 2_000,
    key: Key = 0,
    *,
    progress: bool | None = None,
    start: Fit | None = None,
) -> "Posterior":
    """Draw from the posterior of the parameters that have priors.

    Args:
        likelihood: Its model supplies the priors.
        sampler: By default `ParallelMH()`.
        draws: For each chain, after burn-in.
        key: An integer or a JAX key.
        progress: Whether to show a progress bar. By default, in a terminal or a notebook.
        start: A fit, around which the chains start and whose covariance shapes their first moves.
    """
    if not isinstance(likelihood, Likelihood):
        raise Error(f"sample takes a jd.Likelihood, not {likelihood!r}.")
    sampler = ParallelMH() if sampler is None else sampler
    if not isinstance(sampler, Sampler):
        raise Error(f"sampler must be like jd.ParallelMH(), not {sampler!r}.")
    require_count("draws", draws, 4)
    generator = as_generator(key)
    target = PosteriorTarget(likelihood, sampler, key, generator)
    if start is None and sampler._uses_gradients:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ResultWarning)  # The draws get their own diagnostics.
            start = find_mode(likelihood, LBFGS(), key=key)
    if start is not None:
        target.follow(start)
    hidden = None if progress is None else not progress
    with tqdm(desc="compiling", unit=" sweeps", disable=hidden) as bar:
        chains = sampler._run(target, draws, generator, bar)
    posterior = Posterior(likelihood, sampler, chains, target, int(generator.integers(2**63)))
    posterior._warn()
    return posterior


class Posterior:
    """Draws after burn-in, with their diagnostics. Get one from `jd.sample`.

    Attributes:
        draws: By parameter, an array of chains x draws.
        log_posterior: Log-likelihood plus log prior, chains x draws.
        r_hat, ess: By parameter, the split R-hat and the effective sample size.
        brooks_gelman: The multivariate `R`, and the covariance matrices `V` and `W`.
        acceptance: The share of accepted proposals, by chain.
        burn_in: The number of sweeps that were discarded.
        status_counts: What became of the proposals after burn-in, by `Status`.
        divergences: From `NUTS`, how many trajectories of each chain diverged. Otherwise None.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        sampler: Sampler,
        chains: Chains,
        target: PosteriorTarget,
        seed: int,
    ):
        self.likelihood, self.sampler = likelihood, sampler
        self._chains, self._target, self._seed = chains, target, seed
        names, values = likelihood.model.estimated, target.support.values(chains.points)
        index = pd.MultiIndex.from_product(map(range, values.shape[:2]), names=["chain", "draw"])
        self.draws = ByName(dict(zip(names, np.moveaxis(values, 2, 0), strict=True)), index)
        self.log_posterior = chains.log_density - target.support.log_jacobian(chains.points)
        self.r_hat, self.ess = (
            ByName(dict(zip(names, figures.tolist(), strict=True)))
            for figures in r_hat_and_ess(values)
        )
        self.brooks_gelman = brooks_gelman(values)
        self.acceptance, self.burn_in = chains.acceptance, chains.burn_in
        self.divergences = chains.divergences
        self.status_counts = {
            Status(code): int(n) for code, n in enumerate(chains.status_counts) if n
        }

    @property
    def converged(self) -> bool:
        """Whether all R-hats are below 1.05, R below 1.1, and all effective samples 200 or more."""
        return not self._shortfalls()

    @property
    def best(self) -> dict[str, float]:
        """The draw with the highest posterior density."""
        where = np.argmax(self.log_posterior)
        return {name: float(values.flat[where]) for name, values in self.draws.items()}

    def summary(self) -> pd.DataFrame:
        """A row for each parameter."""
        draws, priors = self.draws.to_frame(), self.likelihood.model._priors
        columns = {
            "prior mean": {name: prior.mean for name, prior in priors.items()},
            "mean": draws.mean(),
            "sd": draws.std(),
            "5%": draws.quantile(0.05),
            "95%": draws.quantile(0.95),
            "best": self.best,
            "r_hat": dict(self.r_hat),
            "ess": dict(self.ess),
        }
        return pd.DataFrame(columns, index=draws.columns)

    def to_frame(self) -> pd.DataFrame:
        """A row for each chain and draw."""
        return self.draws.to_frame().assign(**{"log posterior": self.log_posterior.ravel()})

    def marginal_likelihood(self) -> MarginalLikelihood:
        """Geweke's estimate, as a natural log. It is a float; `.table` has it by p."""
        if not self.converged:
            warn("NOT CONVERGED: this marginal likelihood cannot be trusted.", ConvergenceWarning)
        return self._geweke

    def forecast(
        self,
        periods: int = 8,
        *,
        draws: int = 500,
        key: Key = 0,
        measurement_errors: bool | None = None,
    ) -> Estimates:
        """As `Likelihood.forecast`, across `draws` of the parameters, with eight paths for each."""
        require_count("draws", draws, 1)
        likelihood = self.likelihood
        kernel = likelihood._forecast_kernel(periods, _PATHS_BY_DRAW, measurement_errors)
        rows = np.column_stack([self._vectors(self._chosen(draws, key)), np.arange(draws)])
        run = likelihood._runner(kernel, likelihood._inputs(key, always=True), draws)
        evaluation, paths = run(rows)
        paths[~np.isfinite(evaluation.value)] = np.nan
        return likelihood._forecast_of(np.concatenate(paths, axis=1))

    def refine(self, likelihood: Likelihood, *, draws: int = 2_000, key: Key = 0) -> Refinement:
        """Reweight up to `draws` of the draws, to follow this more accurate likelihood."""
        require_count("draws", draws, 2)
        if not isinstance(likelihood, Likelihood):
            raise Error(f"refine takes a jd.Likelihood, not {likelihood!r}.")
        if likelihood._series != self.likelihood._series:
            raise DataError("This likelihood has other data than the one that was sampled.")
        if set(likelihood.model.estimated) != set(self.draws):
            raise Error(
                f"This likelihood must estimate the same parameters: {', '.join(self.draws)}."
            )
        chosen = self._chosen(min(draws, self.log_posterior.size), key)
        table = self.draws.to_frame().iloc[chosen]
        values = {name: column.to_numpy() for name, column in table.items()}
        new = likelihood.batch(values, key=key) + np.asarray(likelihood.model.log_prior(values))
        if not np.isfinite(new).any():
            raise SolveError(
                f"The new likelihood fails at every draw. {likelihood.status(self.best).advice}"
            )
        if not np.isfinite(new).all():
            warn(
                f"The new likelihood fails at {np.sum(~np.isfinite(new)):,} of {len(new):,} "
                "draws, which get no weight."
            )
        refinement = Refinement(
            table, new - self.log_posterior.ravel()[chosen], self.summary(), self.converged
        )
        refinement._warn()
        return refinement

    def plot(self) -> "Figure":
        """Each parameter's prior, posterior and traces."""
        priors = self.likelihood.model._priors
        return plots.posterior(
            self.draws,
            {name: prior.log_density for name, prior in priors.items()},
            self.log_posterior,
            title=self.likelihood.model.name + ("" if self.converged else ": NOT CONVERGED"),
        )

    def __repr__(self) -> str:
        chains, draws = self.log_posterior.shape
        least_ess = min(self.ess.values())
        verdict = "Converged" if self.converged else "NOT CONVERGED"
        return (
            f"{self.summary().to_string(float_format='{:.5g}'.format)}\n\n"
            f"{verdict}: R-hat at most {max(self.r_hat.values()):.3f}, multivariate R "
            f"{self.brooks_gelman.R:.3f}, effective sample at least {least_ess:,.0f}.\n"
            f"{chains} chains x {draws:,} draws after a burn-in of {self.burn_in:,}; "
            f"acceptance {self.acceptance.mean():.2f}"
            + ("." if self.divergences is None else f"; {self.divergences.sum():,} divergence(s).")
        )

    def _chosen(self, count: int, key: Key) -> np.ndarray:
        """Positions among all draws, at random."""
        total = self.log_posterior.size
        return as_generator(key).choice(total, count, replace=count > total)

    def _vectors(self, chosen: np.ndarray) -> np.ndarray:
        """Every parameter's value, with a row for each of these draws."""
        vectors = np.tile(self.likelihood._vector(None), (len(chosen), 1))
        names = self.likelihood.model._structure.parameters
        for name, values in self.draws.items():
            vectors[:, names.index(name)] = values.ravel()[chosen]
        return vectors

    @functools.cached_property
    def _geweke(self) -> MarginalLikelihood:
        return geweke(self._chains, self._target, np.random.default_rng(self._seed))

    def _shortfalls(self) -> list[str]:
        checks = {
            f"R-hat is not below {_R_HAT_LIMIT} for": [
                f"{name} ({value:.3g})"
                for name, value in self.r_hat.items()
                if value >= _R_HAT_LIMIT
            ],
            f"the effective sample is below {_LEAST_ESS} for": [
                f"{name} ({value:.0f})" for name, value in self.ess.items() if value < _LEAST_ESS
            ],
        }
        found = [f"{problem} {', '.join(names)}" for problem, names in checks.items() if names]
        if not self.brooks_gelman.R < _R_LIMIT:
            found.append(f"the multivariate R is {self.brooks_gelman.R:.3g}, not below {_R_LIMIT}")
        return found

    def _warn(self) -> None:
        cut_short = "Burn-in reached max_burn_in before its diagnostics were met."
        if not self.converged:
            advice = f"{cut_short} Raise it." if self._chains.burn_in_cut_short else "Raise draws."
            warn(
                f"NOT CONVERGED, do not use these draws: {'; '.join(self._shortfalls())}. {advice}",
                ConvergenceWarning,
            )
        elif self._chains.burn_in_cut_short:
            warn(f"{cut_short} The draws pass theirs, but look at the traces.", ConvergenceWarning)
        if self.divergences is not None and self.divergences.any():
            warn(
                f"{self.divergences.sum():,} of {self.log_posterior.size:,} trajectories diverged, "
                "where the posterior bends too sharply for the step. The draws may miss that part. "
                "Raise target_acceptance, or compare with jd.ParallelMH()."
            )
        if self._chains.share_cut_off > _OFTEN:
            share = self._chains.share_cut_off
            warn(f"{share:.0%} of the trajectories reached max_depth, which slows the mixing.")
        searches = bool(SteadySystem(self.likelihood.model._structure).names)
        proposals = sum(self.status_counts.values())
        for status, count in self.status_counts.items():
            numerical = status in _NUMERICAL or (status == Status.NO_STEADY_STATE and searches)
            if numerical and count > _TOLERATED_SHARE * proposals:
                warn(
                    f"{count / proposals:.1%} of the proposals failed. If the cause is numerical, "
                    f"that may cut off part of the posterior. {status.advice}"
                )
            elif status == Status.COVARIANCE_CLIPPED:
                warn(f"For {count:,} of {proposals:,} proposals: {status.advice}")
        evaluation = self._target.objective.evaluation(np.array(list(self.best.values())))
        self.likelihood._warn(evaluation, " at the best draw")
