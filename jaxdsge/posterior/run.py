"""A sampling run: what it samples and how far it has come, in memory and in a file."""

import contextlib
import copy
import functools
import hashlib
import importlib.metadata
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxdsge.backend.keys import Key, as_key, split
from jaxdsge.backend.machine import Machine, cpu
from jaxdsge.backend.system import processes
from jaxdsge.errors import DataError, Error, muted
from jaxdsge.filters.filter import Filter
from jaxdsge.likelihood.abstract import AbstractLikelihood
from jaxdsge.likelihood.criterion import Evaluation
from jaxdsge.likelihood.exactness import quasi
from jaxdsge.likelihood.likelihood import Likelihood
from jaxdsge.likelihood.specification import Specification
from jaxdsge.model.priors import PriorDistribution
from jaxdsge.numerics.support import Support
from jaxdsge.optimize.estimated import prior_names
from jaxdsge.optimize.log_density import LogDensity
from jaxdsge.posterior.convergence import FIRST_DRAWS, draws_wanted
from jaxdsge.posterior.evidence.marginal_likelihood import MarginalLikelihood
from jaxdsge.posterior.storage import archive, records
from jaxdsge.posterior.storage.recipe import (
    Recipe,
    first_difference,
    likelihood_from,
    model_from,
    priors_from,
    recipe_of,
)
from jaxdsge.samplers.loop import Loop, Progress
from jaxdsge.samplers.sampler import Draws, Sampler, State
from jaxdsge.solvers.solver import GlobalSolver, Solver

_SAME_DENSITY = 1e-3  # the largest gap in log density at which two likelihoods count as the same


@dataclass(frozen=True)
class Subject:
    """What is sampled, as far as tables need it. Its fields are part of the saved format."""

    model: str
    parameters: tuple[str, ...]
    prior_means: tuple[float, ...]
    bounds: tuple[tuple[float, ...], ...]  # those that the sampler's scale sends to infinity
    data_id: str
    approximation: str | None
    key: np.ndarray
    unsettled: str | None = None  # why a level that was left open is not known to be enough

    @classmethod
    def of(cls, likelihood: AbstractLikelihood, sampler: Sampler, key: Key) -> "Subject":
        """The subject of a new run. A parameter in a joint prior has NaN for its prior mean."""
        model = likelihood.model
        names = prior_names(model)
        marginal = model.marginal_priors
        return cls(
            model.name,
            names,
            tuple(marginal[name].mean if name in marginal else np.nan for name in names),
            tuple(
                p.support if sampler.uses_gradients else p.sampling_bounds
                for p in model.priors.values()
            ),
            data_id(likelihood),
            likelihood.approximation,
            np.asarray(jax.random.key_data(as_key(key))),
        )

    @functools.cached_property
    def support(self) -> Support:
        return Support.of(self.bounds)

    def require_same_problem(self, likelihood: object) -> None:
        """Raise unless this is a likelihood of the same data, which estimates the same names."""
        if not isinstance(likelihood, AbstractLikelihood):
            raise Error(f"likelihood must be a jd.Likelihood, not {likelihood!r}.")
        if data_id(likelihood) != self.data_id:
            raise DataError("This likelihood has other data or moments than the one sampled.")
        if set(likelihood.model.estimated) != set(self.parameters):
            raise Error(
                f"This likelihood must estimate the same parameters: {', '.join(self.parameters)}."
            )

    def density(self, likelihood: AbstractLikelihood, batch_size: int) -> LogDensity:
        """The unnormalised posterior, with all its constants, on the sampler's scale."""
        density = LogDensity.of(likelihood, self.parameters, True, self.key)
        key = density.fixed_key if likelihood.criterion.has_fixed_random_numbers else None
        return replace(density, support=self.support, fixed_key=key, batch_size=batch_size)


@dataclass(frozen=True)
class Correction:
    """How a run with no filter named got from a Gaussian filter's posterior to the exact one.

    Attributes:
        outcome: "pending"; "unneeded" if the draws stand; "made"; or "impossible".
        filter, noise: The exact filter, and the standard deviation of its log-likelihood.
        shift: The most that it moved a mean of the Gaussian filter's draws, in standard deviations.
            It is NaN if the run was corrected before it had such draws.
        log_ratio: What it adds to their log marginal likelihood.
    """

    outcome: str
    filter: str = ""
    noise: float = math.nan
    shift: float = math.nan
    log_ratio: float = 0.0

    def __str__(self) -> str:
        if self.outcome == "unneeded":
            return (
                f"The posterior is exact: {self.filter} moves no mean of the Gaussian filter's "
                f"draws by more than {self.shift:.2f} s.d., so they stand."
            )
        return (
            f"The posterior is exact: the draws follow {self.filter}, whose log-likelihood has an "
            f"s.d. of {self.noise:.2f}."
        ) * (self.outcome == "made")


class Run:
    """A sampler's loop, with what it samples. One from a file builds its likelihood when asked."""

    def __init__(self, subject: Subject, loop: Loop):
        self.subject, self.loop = subject, loop
        self.machine: Machine = cpu()  # on which it evaluates the density
        self.until_converged = False  # False if it runs to a fixed number of draws.
        self.correction: Correction | None = None
        # This waits until the exact filter, which compiles in the background, is ready.
        self.wait_for_exact_filter: Callable[[], object] = lambda: None
        # This is called when the correction has ended, whether or not it changed the filter.
        self.after_correction: Callable[[], object] = lambda: None
        self.evidence: dict[str, MarginalLikelihood] = {}  # by method
        # The latest points and their log densities, by which a likelihood can be recognised.
        self.last_draws: tuple[np.ndarray, np.ndarray] | None = None

    @property
    def awaits_correction(self) -> bool:
        return self.correction is not None and self.correction.outcome == "pending"

    @property
    def finished(self) -> bool:
        return self.loop.finished and not self.awaits_correction

    def switch(
        self, likelihood: AbstractLikelihood, density: LogDensity, sampler: Sampler, state: State
    ) -> None:
        """Go on under another likelihood. The draws so far become burn-in."""
        self.loop.start_again(
            sampler, state, FIRST_DRAWS // 2 if self.until_converged else self.loop.wanted
        )
        self.likelihood, self.density, self.last_draws = likelihood, density, None
        self.recipe = recipe_of(likelihood)

    def conclude(self, correction: Correction, approximation: str | None) -> None:
        """Record how the correction to the exact posterior ended."""
        self.subject = replace(self.subject, approximation=approximation)
        self.correction, self.evidence, self.wait_for_exact_filter = correction, {}, lambda: None

    def go_until_converged(self) -> None:
        """From now on, let the stopping rule say how many draws are wanted."""
        self.until_converged = True
        self.loop.stopping_rule = functools.partial(draws_wanted, self.subject.support)

    def go_until(self, draws: int) -> None:
        """From now on, aim for this fixed number of draws in each chain."""
        progress, kept = self.loop.read()
        self.loop, self.until_converged = Loop(progress, draws, kept), False

    def advance(self, before: Progress) -> Draws | None:
        """Take the sampler's next step from `before`, and return any draws that it made."""
        if self.evidence:
            self.evidence = {}  # The marginal likelihood rests on the draws, which now change.
        with self.machine.in_use():
            draws = self.loop.advance(before, self.density)
        if draws is not None:
            self.last_draws = draws.points[:, -1], draws.log_density[:, -1]
        return draws

    def frozen(self) -> "Run":
        """A copy that stays as this run is now, while the run goes on."""
        other, (progress, kept) = copy.copy(self), self.loop.read()
        other.loop, other.evidence = Loop(progress, self.loop.wanted, kept), {}
        return other

    @property
    def analysis_key(self) -> np.ndarray:
        """A key for work on the draws, independent of those of the sampler's sweeps."""
        return split(self.loop.progress.key, 1, -1)[0]

    @functools.cached_property
    def recipe(self) -> Recipe:
        """The plain values from which a saved run builds its likelihood again."""
        return recipe_of(self.likelihood)

    @functools.cached_property
    def likelihood(self) -> AbstractLikelihood:
        with muted() if self.correction else contextlib.nullcontext():  # The run chose its filter.
            return likelihood_from(self.recipe)

    @property
    def marginal_priors(self) -> dict[str, PriorDistribution]:
        """The priors of the parameters that are in no joint prior. No likelihood is built."""
        is_unbuilt = "likelihood" not in vars(self)
        priors = priors_from(self.recipe) if is_unbuilt else self.likelihood.model.priors
        joint = self.recipe.get("joint_priors", ())
        return {name: prior for name, prior in priors.items() if name not in joint}

    @functools.cached_property
    def density(self) -> LogDensity:
        """The log posterior on the sampler's scale.

        If the run has draws and the density has no noise, this raises unless it still gives the
        last draws the values that they had.
        """
        batch_size = self.loop.progress.sampler.batch_size(self.loop.wanted)
        density = self.subject.density(self.likelihood, batch_size)
        if self.last_draws is not None and not density.is_noisy:
            points, saved = self.last_draws
            with self.machine.in_use():
                gap = np.abs(density.batch(points).value - saved).max()
            if not gap < _SAME_DENSITY:
                raise Error(
                    f"The log posterior at the run's last draws is now {gap:.3g} away from the "
                    "saved one, so this is not the likelihood and prior that were sampled."
                )
        return density

    def evaluated(self, specification: Specification, theta: Any) -> Evaluation:
        """The log-likelihood of a deterministic filter at `theta`, a vector of all parameters.

        It goes through the sampler's batch, whose code the run may have compiled already.
        """
        batch_size = self.loop.progress.sampler.batch_size(self.loop.wanted)
        density = self.subject.density(Likelihood.of(specification), batch_size)
        own_scale = Support.identity(density.dimension)
        density = replace(density, support=own_scale, with_prior=np.False_)
        return density.details(np.asarray(theta)[list(density.positions)])

    def attach(self, likelihood: AbstractLikelihood) -> None:
        """Use the caller's likelihood in place of the file's, if it is the same."""
        self.subject.require_same_problem(likelihood)
        if isinstance(likelihood, Likelihood):  # The run may have chosen what the user left open.
            asked, methods = likelihood.specification.requested_solver, dict[str, Any]()
            if self.correction:
                methods["filter"] = records.options_from(self.recipe["filter"], Filter)
            if isinstance(asked, GlobalSolver):
                saved = records.options_from(self.recipe["solver"], Solver)
                is_ours = asked.level_is_open or getattr(saved, "level", None) == asked.level
                if type(saved) is type(asked) and is_ours:
                    methods["solver"] = saved
            with muted():
                likelihood = likelihood.with_methods(**methods)
        self.likelihood = likelihood
        # A noisy density cannot be checked by its values, so its settings are compared instead.
        if self.density.is_noisy and (part := first_difference(recipe_of(likelihood), self.recipe)):
            raise Error(f"This likelihood differs from the saved run's in its {part}.")

    def write(self, path: Path, overwrite: bool) -> None:
        """Save the run. Of several processes, only the writer may call this."""
        progress, kept = self.loop.read()
        draws, support = records.plain(kept), self.subject.support
        if kept is not None:
            draws["values"] = support.values(kept.points)
            draws["log_posterior"] = kept.log_density - support.log_jacobian(kept.points)
        document = {
            "written_by": _version(),
            "subject": records.plain(self.subject),
            "likelihood": self.recipe,
            "sampler": records.of_options(progress.sampler),
            "wanted": self.loop.wanted,
            "until_converged": self.until_converged,
            "correction": records.plain(self.correction),
            "burn_in": progress.burn_in,
            "draws": draws,
            "marginal_likelihood": {
                name: estimate.to_record() for name, estimate in self.evidence.items()
            },
            "state": records.plain(progress.state),
            "key": progress.key,
            "last_draws": self.last_draws,
        }
        archive.write(path, document, overwrite)

    @classmethod
    def read(cls, path: Path) -> "Run":
        """Read a saved run. Every process gets the writer's bytes, so they need share no disk."""
        document = archive.parse(
            processes.from_writer(lambda: archive.read_bytes(path)) or b"", path
        )
        with archive.damage_reported(path):
            subject = records.restored(Subject, document["subject"])
            sampler = records.options_from(document["sampler"], Sampler)
            kept = records.restored(Draws | None, document["draws"])
            count = 0 if kept is None else kept.points.shape[1]
            if kept and kept.points.shape != (sampler.chains, count, len(subject.parameters)):
                raise ValueError("its draws do not match its settings")
            state = records.restored(sampler.state_type, document["state"])
            progress = Progress(sampler, state, document["key"], document["burn_in"], count)
            run = cls(subject, Loop(progress, document["wanted"], kept))
            run.recipe, run.last_draws = document["likelihood"], document["last_draws"]
            run.correction = records.restored(Correction | None, document["correction"])
            if document["format"] < 3 and subject.approximation is None:
                run.subject = replace(subject, approximation=_unrecorded_quasi(run.recipe))
            if document["until_converged"]:
                run.go_until_converged()
            for method, record in document["marginal_likelihood"].items():
                run.evidence[method] = MarginalLikelihood.from_record(record)
        return run


def _unrecorded_quasi(recipe: Recipe) -> str | None:
    """Why an old run is approximate, if a Gaussian filter made it so.

    Formats 1 and 2 did not record that.
    """
    if recipe["kind"] != "likelihood":
        return None
    filter = records.options_from(recipe["filter"], Filter)
    if filter.is_random or filter.is_exact:
        return None
    is_normal = all(law["kind"] == "Normal" for law in recipe["model"]["distributions"].values())
    is_linear = filter.needs_linear_model or (recipe["solver"]["options"] or {}).get("order") == 1
    if not is_linear and recipe["model"]["source"] is not None:
        is_linear = model_from(recipe).structure.is_linear
    return None if is_linear and is_normal else quasi(filter)


def data_id(likelihood: AbstractLikelihood) -> str:
    """A hash of the data, which is equal for runs whose marginal likelihoods can be compared."""
    parts = (hashlib.sha256(series).digest() for series in likelihood.data_identity)
    return hashlib.sha256(b"".join(parts)).hexdigest()


def _version() -> str:
    try:
        return f"jaxdsge {importlib.metadata.version('jaxdsge')}"
    except importlib.metadata.PackageNotFoundError:
        return "jaxdsge"
