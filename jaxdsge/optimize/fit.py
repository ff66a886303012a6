"""A point estimate as users see it."""

import math
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxdsge.errors import ConvergenceWarning, Error, suggestion, warn
from jaxdsge.likelihood.abstract import AbstractLikelihood
from jaxdsge.likelihood.exactness import QUASI
from jaxdsge.optimize.estimated import unbounded_priors
from jaxdsge.optimize.log_density import LogDensity
from jaxdsge.optimize.optimizer import Optimizer, ParameterBounds, SearchResult
from jaxdsge.optimize.search import Mode, highest
from jaxdsge.report import fitting
from jaxdsge.report.exports import Exports
from jaxdsge.solution.results import ByName

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_KINDS = ("sandwich", "hessian", "outer_product")
_AT_A_POLE = 1e-3  # in prior standard deviations
_PLOTTED_POINTS = 21


class Fit(Exports):
    """The result of `jd.maximize` or `jd.find_mode`.

    Attributes:
        params: The estimates, by name.
        value: The log-likelihood there; for a mode, plus the log prior.
        converged: Whether this is a local maximum.
        on_bound: The parameters that ended on a bound. The others' errors take them as known.
        flat: For each direction that the data do not determine, the parameters in it.
        starts: A table of where each search ended.
    """

    def __init__(
        self,
        likelihood: AbstractLikelihood,
        optimizer: Optimizer,
        density: LogDensity,
        box: ParameterBounds,
        mode: Mode,
        searches: list[SearchResult],
    ):
        self.likelihood, self.optimizer = likelihood, optimizer
        names, is_mode = density.prior.names, bool(density.with_prior)
        self._density, self._box, self.is_mode, self._mode = density, box, is_mode, mode
        self._is_smooth = not density.criterion.is_random
        self.params = dict(zip(names, mode.values.tolist(), strict=True))
        self._poles = unbounded_priors(likelihood.model, self.params, _AT_A_POLE) if is_mode else []
        self.value, self.converged = float(mode.log_density), mode.converged and not self._poles
        self.on_bound = self._named(mode.on_bound)
        self.flat = self._directions(mode.curvature.flat) if mode.curvature else ()
        self._best_search = highest(searches)
        rows = [[end.log_density, end.evaluations, *end.values] for end in searches]
        self.starts = pd.DataFrame(rows, columns=["value", "evaluations", *names]).rename_axis(
            "start"
        )

    @property
    def stderr(self) -> ByName:
        """From the sandwich; for a mode, from the Hessian. NaN where there is none."""
        return ByName(dict(zip(self.params, self._errors(None).tolist(), strict=True)))

    @property
    def laplace(self) -> float:
        """Laplace's approximation to the log marginal likelihood, at a posterior mode.

        It is value + (d / 2) log(2 pi) - log det(H) / 2, for d parameters and the negative Hessian
        H (Tierney and Kadane, 1986). It is NaN if the mode is on a bound, flat or not converged.
        """
        if not self.is_mode:
            raise Error("The Laplace approximation needs the posterior mode: use jd.find_mode.")
        hessian = self._mode.curvature
        if hessian is None or self.on_bound or self.flat or not self.converged:
            warn("There is no Laplace approximation, which needs a smooth peak inside the bounds.")
            return math.nan
        volume = (
            np.linalg.slogdet(hessian.axes)[1] + np.sum(np.log(math.tau / hessian.curvatures)) / 2
        )
        return self.value + float(volume)

    def covariance(self, kind: str | None = None) -> pd.DataFrame:
        """By "sandwich", "hessian" or "outer_product". The default is that of `stderr`."""
        kinds = self._kinds
        kind = kinds[0] if kind is None else kind
        if kind not in kinds:
            raise Error(f"This fit has no covariance of kind {kind!r}.{suggestion(kind, kinds)}")
        return pd.DataFrame(self._covariance(kind), list(self.params), list(self.params))

    def summary(self) -> pd.DataFrame:
        """A row for each parameter, with each kind of standard error."""
        flat = {name for direction in self.flat for name in direction}
        notes = [
            "on a bound" if n in self.on_bound else "flat" if n in flat else "" for n in self.params
        ]
        errors = {f"se {kind}": self._errors(kind) for kind in self._shown_kinds}
        columns = {
            "mode" if self.is_mode else "estimate": self._mode.values,
            **errors,
            "note": notes,
        }
        return pd.DataFrame(columns, index=list(self.params))

    to_frame = summary

    def plot(self) -> "Figure":
        """The objective along each parameter, with the others held at their estimates."""
        mode, box, lines = self._mode, self._box, {}
        reach = np.full(len(mode.values), np.nan)
        if mode.curvature is not None:
            with np.errstate(divide="ignore", invalid="ignore"):
                curvatures = np.linalg.pinv(mode.curvature.axes).T ** 2 @ mode.curvature.curvatures
                reach = np.where(mode.on_bound, np.nan, 3 / np.sqrt(curvatures))
        reach = np.where(reach < box.sizes, reach, 0.1 * box.sizes)
        for i, name in enumerate(self.params):
            rows = np.tile(mode.values, (_PLOTTED_POINTS, 1))
            rows[:, i] += np.linspace(-reach[i], reach[i], _PLOTTED_POINTS)
            rows = rows[box.holds(rows) | (rows[:, i] == mode.values[i])]
            evaluate = self._density.gradients if self._is_smooth else self._density.batch
            lines[name] = pd.Series(evaluate(rows).value - self.value, rows[:, i])
        return fitting.peaks(
            lines, self.params, f"{self._objective_name}, less its value at the estimate"
        )

    def __repr__(self) -> str:
        table = self.summary().to_string(float_format="{:.6g}".format, na_rep="")
        agreeing = np.sum(self.starts["value"] > self.value - 1e-3)
        verdict = "Converged" if self.converged else "NOT CONVERGED"
        return (
            f"{table}\n\n{verdict}: {self._objective_name} {self.value:.4f}, reached from "
            f"{max(agreeing, 1)} of {len(self.starts)} start(s)."
        )

    @property
    def _objective_name(self) -> str:
        if self._is_quasi:
            return f"log posterior under a {QUASI}" if self.is_mode else f"log {QUASI}"
        return "log posterior" if self.is_mode else "log-likelihood"

    @property
    def _is_quasi(self) -> bool:
        return QUASI in (self.likelihood.approximation or "")

    @property
    def caveats(self) -> list[str]:
        return super().caveats + [QUASI.upper()] * self._is_quasi

    @property
    def _kinds(self) -> tuple[str, ...]:
        """The kinds of covariance that this fit has. The first is the default."""
        return _KINDS[1:2] if self.is_mode else _KINDS

    @property
    def _shown_kinds(self) -> tuple[str, ...]:
        """The kinds whose standard errors the summary shows."""
        return self._kinds

    def _covariance(self, kind: str) -> np.ndarray:
        hessian = self._mode.curvature
        if hessian is None or not self.converged:
            return np.full((len(self.params),) * 2, np.nan)
        known = ~self._mode.on_bound & ~hessian.involves[:, ~hessian.determined].any(axis=1)
        return np.where(known & known[:, None], hessian.covariance(kind), np.nan)

    def _for_matlab(self) -> dict:
        numbers = {
            "params": self.params,
            "value": self.value,
            "covariance": self.covariance().values,
        }
        return numbers | {"approximation": self.likelihood.approximation or ""}

    def _errors(self, kind: str | None) -> np.ndarray:
        return np.sqrt(np.diag(self.covariance(kind)))

    def _named(self, chosen: np.ndarray) -> tuple[str, ...]:
        return tuple(name for name, is_chosen in zip(self.params, chosen, strict=True) if is_chosen)

    def _directions(self, chosen: np.ndarray) -> tuple[tuple[str, ...], ...]:
        """The names of the parameters that move together along the chosen axes of the Hessian."""
        assert self._mode.curvature is not None
        return tuple(map(self._named, self._mode.curvature.groups(chosen)))

    def warn_if_doubtful(self) -> None:
        """Warn if the search did not converge, ended on a bound or found flat directions.

        The likelihood then adds its own warnings about the estimate.
        """
        hessian = self._mode.curvature
        if not self.converged:
            reason = "The search stalled. Start again from this fit, or try jd.CMAES()."
            if self._poles:
                reason = " ".join(self._poles)
            elif self._best_search.flat:
                reason = (
                    f"The {self._objective_name} had the same value wherever the search looked. "
                    "Start elsewhere or raise step, and check that these parameters matter."
                )
            elif hessian is None and self._is_smooth and not self._mode.on_bound.all():
                reason = "It lies at the edge of the region where the model has a solution."
            elif not self._best_search.finished:
                reason = (
                    "The search reached its limit. Raise max_iterations, or start from this fit."
                )
            elif hessian is not None and not (hessian.determined | hessian.flat).all():
                rising = "; ".join(
                    map(", ".join, self._directions(~hessian.determined & ~hessian.flat))
                )
                reason = (
                    f"The {self._objective_name} curves upwards along {rising}. Try other starts."
                )
            warn(f"NOT CONVERGED, so there are no standard errors. {reason}", ConvergenceWarning)
        if self.on_bound:
            warn(
                f"{', '.join(self.on_bound)} ended on a bound, where no standard error holds. "
                "Those of the others take this as known."
            )
        self._warn_about_flatness()
        self.likelihood.warn_if_doubtful(
            self._density.details(self._mode.values), " at the estimate"
        )

    def _warn_about_flatness(self) -> None:
        if self.flat:
            groups = "; and along ".join(map(", ".join, self.flat))
            warn(
                f"The {self._objective_name} is flat along {groups}. "
                "These are not identified: other values fit as well. They get no standard error."
            )
