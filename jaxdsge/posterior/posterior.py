"""The draws of a run, with their summaries and diagnostics."""

import contextlib
import functools
import math
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from jaxdsge.backend.keys import Key
from jaxdsge.backend.system import processes
from jaxdsge.errors import Error, require_count, require_flag, require_number, suggestion
from jaxdsge.filters.inversion.filter import Inversion
from jaxdsge.likelihood.abstract import AbstractLikelihood
from jaxdsge.likelihood.accuracy import Accuracy, check
from jaxdsge.likelihood.exactness import with_particles
from jaxdsge.likelihood.likelihood import Likelihood
from jaxdsge.posterior import convergence, sections, verdicts
from jaxdsge.posterior.evidence.geweke import geweke
from jaxdsge.posterior.evidence.marginal_likelihood import MarginalLikelihood, of_tempering
from jaxdsge.posterior.evidence.prior_mass import solvable_share
from jaxdsge.posterior.failures import Failures, failures, folding_share
from jaxdsge.posterior.modes import Modes
from jaxdsge.posterior.predictive.implications import Implications
from jaxdsge.posterior.refinement import Refinement, refined
from jaxdsge.posterior.run import Run
from jaxdsge.posterior.storage import archive
from jaxdsge.posterior.storage.recipe import model_from, obstacle
from jaxdsge.report import arviz_data, document, files, plots
from jaxdsge.report.exports import Exports
from jaxdsge.samplers.diagnostics import brooks_gelman, mixing
from jaxdsge.samplers.population.smc import Particles
from jaxdsge.solution.results import ByName
from jaxdsge.solvers.steady_state.system import SteadySystem
from jaxdsge.status import Status

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The inversion filter draws only the initial state, and never resamples, so it needs fewer.
_PARTICLES_FOR_SMOOTHING, _STARTS_FOR_SMOOTHING = 1_000, 100


def for_smoothing(run: Run) -> AbstractLikelihood:
    """The run's likelihood, with more particles if a correction chose few, as smoothing needs."""
    likelihood: Any = run.likelihood
    if not (run.correction and run.correction.outcome == "made"):
        return likelihood
    is_inversion = isinstance(likelihood.filter, Inversion)
    fewest = _STARTS_FOR_SMOOTHING if is_inversion else _PARTICLES_FOR_SMOOTHING
    count = max(likelihood.filter.particles or 0, fewest)
    specification = likelihood.specification._replace(filter_is_default=True)
    return Likelihood.of(with_particles(specification, count))


class PosteriorDraws(Implications, Exports):
    """All that a `jd.Posterior` does without sampling again. See that for the attributes."""

    def __init__(self, run: Run):
        progress, kept = run.loop.read()
        assert kept is not None
        self.run, self._state, self._kept, subject = run, progress.state, kept, run.subject
        self.sampler, self.burn_in = progress.sampler, progress.burn_in
        self.finished, self.correction, self._is_checked = run.finished, run.correction, False
        reasons = filter(None, [subject.approximation, subject.unsettled])
        self.approximation = "; and ".join(reasons) or None
        names, values = subject.parameters, subject.support.values(kept.points)
        index = pd.MultiIndex.from_product(map(range, values.shape[:2]), names=["chain", "draw"])
        self.draws = ByName(dict(zip(names, np.moveaxis(values, 2, 0), strict=True)), index)
        self.log_posterior = kept.log_density - subject.support.log_jacobian(kept.points)
        found, self._modes = mixing(values), Modes.of(progress.state, kept.points)
        self.r_hat, self.ess, self.tail_ess = (
            ByName(dict(zip(names, figures.tolist(), strict=True))) for figures in found
        )
        self.brooks_gelman = brooks_gelman(values)
        self.modes = self._modes.table(names, values, self.log_posterior)
        standard = convergence.UNTIL_CONVERGED if run.until_converged else convergence.FIXED_LENGTH
        self.assessment = convergence.Assessment(
            convergence.shortfalls(
                names, found, self._modes, self.brooks_gelman.R, standard, progress.state
            ),
            self._modes.described(names, values) if len(self.modes) > 1 else "",
        )
        self.acceptance = kept.accepted.mean(axis=1)
        self.divergences = None if kept.divergent is None else kept.divergent.sum(axis=1)
        counts = np.bincount(kept.status.ravel())
        self.status_counts = {Status(code): int(n) for code, n in enumerate(counts) if n}

    @property
    def likelihood(self) -> AbstractLikelihood:
        """The likelihood that was sampled. A saved run builds it from the file, on first use."""
        return self.run.likelihood

    @property
    def converged(self) -> bool:  # type: ignore[override]
        """Whether every R-hat is at most 1.01, and every effective sample at least 400.

        For a fixed number of draws the limits are 1.05, and 200 in the bulk. Either way the
        multivariate R must be below 1.1, and the chains must move between the modes.
        """
        return not self.assessment.shortfalls

    @functools.cached_property
    def failures(self) -> Failures:
        """The shares of the proposals that had `no_equilibrium`, and that were `not_solved`.

        If a global solver failed on over 1%, up to 24 such proposals are solved with shocks that
        grow from zero. The share of them whose solution folds back counts as having no equilibrium.
        """
        return failures(
            self.status_counts,
            bool(SteadySystem(self.likelihood.model.structure).names),
            self.run.machine.in_use()(
                lambda: folding_share(
                    self.run.analysis_key, self.likelihood, self.run.density, self._kept.points
                )
            ),
        )

    @property
    def best(self) -> dict[str, float]:
        """The draw with the highest posterior density."""
        where = np.argmax(self.log_posterior)
        return {name: float(values.flat[where]) for name, values in self.draws.items()}

    def summary(self, *, hdi: bool = False) -> pd.DataFrame:
        """A row for each parameter; with `hdi`, the 90% highest-density interval too."""
        draws = self.draws.to_frame()
        columns = {
            "prior mean": dict(zip(self.draws, self.run.subject.prior_means, strict=True)),
            "mean": draws.mean(),
            "sd": draws.std(),
            "5%": draws.quantile(0.05),
            "95%": draws.quantile(0.95),
            **(self.hdi().add_prefix("hdi ").to_dict() if hdi else {}),
            "best": self.best,
            "r_hat": dict(self.r_hat),
            "ess": dict(self.ess),
        }
        return pd.DataFrame(columns, index=draws.columns)

    def hdi(self, level: float = 0.9) -> pd.DataFrame:
        """For each parameter, the shortest interval that holds this share of the draws.

        That is the highest-density interval (Chen and Shao, 1999), which Dynare calls HPD.
        """
        require_number("level", level, "in (0, 1)", lambda x: 0 < x < 1)
        ordered = np.sort(self.draws.to_frame().to_numpy(), axis=0)
        span, columns = math.ceil(level * len(ordered)) - 1, np.arange(len(self.draws))
        first = np.argmin(ordered[span:] - ordered[: len(ordered) - span], axis=0)
        ends = {"lower": ordered[first, columns], "upper": ordered[first + span, columns]}
        return pd.DataFrame(ends, index=list(self.draws))

    def to_frame(self) -> pd.DataFrame:
        """A row for each chain and draw."""
        return self.draws.to_frame().assign(**{"log posterior": self.log_posterior.ravel()})

    def marginal_likelihood(
        self, method: Literal["geweke", "smc"] | None = None
    ) -> MarginalLikelihood:
        """As a natural log: by default `SMC`'s own, and Geweke's for any other sampler.

        Geweke's (1999) estimate of 1 / p(y) is the posterior mean of f / (likelihood x prior),
        where f is a normal density cut to the mass p. The result is a float with a `standard_error`
        and a `table` over p = 0.1 ... 0.9. The prior is not rescaled for bounds, or for values at
        which the model has no solution.

        Args:
            method: "geweke", or after `SMC` also "smc".
        """
        # An update's particles do not start from a distribution whose integral is known.
        is_tempered = (
            isinstance(self._state, Particles) and not np.isnan(self._state.log_evidence).any()
        )
        methods = ("smc", "geweke") if is_tempered else ("geweke",)
        if method not in (None, *methods):
            raise Error(f"This run has no estimate by {method!r}.{suggestion(method, methods)}")
        evidence = self._evidence(method or methods[0])
        verdicts.warn_about_evidence(evidence, self.converged)
        return evidence

    @functools.cached_property
    def solvable_share(self) -> float:
        """The share of the prior that is within its bounds and has a unique stable solution.

        Subtracting its logarithm from the marginal likelihood rescales the prior to that region. It
        is NaN under a joint prior, and if a saved run does not hold the model.
        """
        recipe = self.run.recipe
        if "likelihood" in vars(self.run) and self.likelihood.solver is not None:
            return solvable_share(self.likelihood.model, recipe["params"], self.run.analysis_key)
        source = recipe["model"]["source"]
        if source is None or source["external_steady_state"] or recipe.get("joint_priors"):
            return math.nan
        return solvable_share(model_from(recipe), recipe["params"], self.run.analysis_key)

    def refine(self, likelihood: Likelihood, *, draws: int = 2_000, key: Key = 0) -> Refinement:
        """Reweight up to `draws` of the draws, to follow this more accurate likelihood.

        The importance weight of a draw is the ratio of the new likelihood to the old.
        """
        require_count("draws", draws, 2)
        self.run.subject.require_same_problem(likelihood)
        table = self.to_frame().iloc[self._chosen(min(draws, self.log_posterior.size), key)]
        return refined(table, likelihood, key, self.summary(), self.converged)

    def save(self, path: str | os.PathLike, *, overwrite: bool = False) -> None:
        """Write one file, for `jd.load_results` and `jd.resume`."""
        require_flag("overwrite", overwrite)
        file = archive.as_path(path)
        processes.from_writer(lambda: archive.require_writable(file, overwrite))
        self.keep_evidence_for_file()
        processes.from_writer(lambda: self.run.write(file, overwrite))

    def to_csv(self, path: files.FilePath, *, draws: bool = False, overwrite: bool = False) -> None:
        """Write the table of estimates or, with `draws`, a row for each chain and draw."""
        require_flag("draws", draws)
        if draws:
            files.write_csv(self.with_caveats(self.to_frame()), path, overwrite)
        else:
            super().to_csv(path, overwrite=overwrite)

    def to_html(
        self,
        path: files.FilePath,
        *,
        variables: Sequence[str] | None = None,
        draws: int = sections.DRAWS,
        key: Key = 0,
        overwrite: bool = False,
    ) -> None:
        """Write the whole estimation as one page, which needs no other file and no network.

        Args:
            variables: Those whose responses, decompositions and forecasts are shown. By default
                those listed after the file's estimation, or else the observables.
            draws: How many draws of the parameters the bands rest on.
        """
        require_flag("overwrite", overwrite)
        across = self.across(draws, key)
        parts = sections.of_posterior(self, verdicts.evidence_in_words(self)[1])
        if isinstance(self.likelihood, Likelihood):
            parts["Accuracy"] = sections.of_accuracy(self.accuracy(key))
        parts |= sections.begin_implications(across, variables)()
        document.write(self._title, parts, path, overwrite)

    def accuracy(self, key: Key = 0) -> Accuracy:
        """`Likelihood.check` at the best draw. A correction has checked the filter already."""
        assert isinstance(self.likelihood, Likelihood)
        specification = self.likelihood.specification
        is_corrected = self.correction is not None and self.run.subject.approximation is None
        if is_corrected:  # A particle filter's noise would hide the solution's error.
            specification = specification.with_filter(None)
        theta = self.likelihood.parameter_vector(self.best)
        known = None if specification.filter.is_random else self.run.evaluated(specification, theta)
        return check(specification, theta, key, not is_corrected, known)

    @property
    def _smoother(self) -> AbstractLikelihood:
        return for_smoothing(self.run)

    @property
    def _title(self) -> str:
        return ": ".join([self.run.subject.model, *self.caveats])

    def to_arviz(self) -> Any:
        """The draws as ArviZ's `InferenceData` or, from its version 1, as a `DataTree`.

        Its `sample_stats` has `lp` and, from `NUTS`, `diverging`. It needs the extra `arviz`.
        """
        return arviz_data.to_arviz(
            self.draws, self.log_posterior, self._kept.divergent, self.approximation
        )

    def plot(self) -> "Figure":
        """Each parameter's prior, posterior and traces."""
        return plots.posterior(
            self.draws,
            {name: prior.log_density for name, prior in self.run.marginal_priors.items()},
            self.log_posterior,
            title=self._title,
        )

    def __repr__(self) -> str:
        table = self.summary().to_string(float_format="{:.5g}".format)
        return "\n".join([table, "", *verdicts.summary_lines(self)])

    def _table(self) -> pd.DataFrame:
        table, draws = self.summary(), self.draws.to_frame()
        for name, extreme in {"min": draws.min(), "max": draws.max()}.items():
            table.insert(table.columns.get_loc("best"), name, extreme)
        return table

    def _for_matlab(self) -> dict[str, Any]:
        arrays = {"draws": self.draws, "log_posterior": self.log_posterior}
        return arrays | {"finished": self.finished, "approximation": self.approximation or ""}

    @property
    def caveats(self) -> list[str]:
        return verdicts.caveats(self)

    def _evidence(self, method: str) -> MarginalLikelihood:
        """The marginal likelihood by this method, without warnings. Geweke's is kept in the run."""
        known, correction = self.run.evidence, self.correction
        # Draws that needed no correction still have the Gaussian filter's log densities.
        gap = correction.log_ratio if correction and correction.outcome == "unneeded" else 0.0
        if method == "smc":
            assert isinstance(self._state, Particles)
            return of_tempering(self._state.log_evidence + gap)
        if method not in known:
            with self.run.machine.in_use():
                run, labels = self.run, self._modes.labels
                known[method] = geweke(run.analysis_key, self._kept, run.density, labels).plus(gap)
        return known[method]

    def keep_evidence_for_file(self) -> bool:
        """Compute the marginal likelihood now if a saved run could not rebuild the likelihood.

        Returns whether the run has gained an estimate.
        """
        known = len(self.run.evidence)
        if obstacle(self.run.recipe):
            with contextlib.suppress(Error):  # Asking for it will say why there is none.
                self._evidence("geweke")
        return len(self.run.evidence) > known

    def warn_about_draws(self) -> None:
        verdicts.warn_about_draws(self, self._state, self._kept)

    def warn_about_likelihood(self) -> None:
        """Give the warnings that need evaluations of the likelihood, unless that was done."""
        if not self._is_checked:
            self._is_checked = True
            verdicts.warn_about_likelihood(self, self._kept)
