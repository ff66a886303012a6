"""A method-of-moments estimate as users see it."""

from typing import Any

import numpy as np

from jaxdsge.errors import warn
from jaxdsge.moment_matching import asymptotics, weights
from jaxdsge.moment_matching.criterion import statistics_and_jacobians
from jaxdsge.optimize.fit import Fit
from jaxdsge.report import page

_PROBE = 0.02  # the step, in units of a parameter's size, by which jumps are looked for
_UNMATCHED = 0.05  # the gap, in standard errors, that an exactly identified estimate may leave


class MomentFit(Fit):
    """A `Fit` whose `likelihood` has the weights of the last step.

    Its standard errors are from the GMM sandwich. In the J test, a parameter on a bound counts as
    known. `moments` has `data`, `model`, `to_frame()` and `plot()`; the column `t` is each gap in
    standard errors, as if the parameters were known.

    Attributes:
        moments: The data's statistics beside the model's.
        j_test: Its `statistic`, `degrees_of_freedom` and `p_value`.
        first_step: The estimates with diagonal weights, if there were two steps.
    """

    likelihood: Any  # a `Matching`

    def __init__(self, *arguments: Any, first_step: dict[str, float] | None):
        super().__init__(*arguments)
        matching, free = self.likelihood, ~self._mode.on_bound
        self.first_step = first_step
        self._gap_covariance = matching.inflation * matching.statistic_covariance
        statistics, jacobian, self._moves_in_jumps = self._statistics_and_jacobian()
        self.moments = matching.moment_table(statistics)
        self._is_regular = (
            self.converged and np.isfinite(jacobian).all() and not self._moves_in_jumps.any()
        )
        sensitivity = asymptotics.sensitivity(
            np.nan_to_num(jacobian[:, free]), matching.weight_root, self._box.sizes[free]
        )
        self._loadings = np.zeros(jacobian.T.shape)
        self._loadings[free] = sensitivity.loadings
        names = np.array(list(self.params))[free]
        self._deficient = tuple(tuple(names[group].tolist()) for group in sensitivity.flat)
        if not self.is_mode:  # At a mode, the priors may determine what the moments do not.
            self.flat = self._deficient or self.flat
        testable = self._is_regular and matching.knows_correlations
        testable &= not matching.redundant.any()
        self.j_test = asymptotics.j_test(
            matching.data_statistics - statistics,
            self._gap_covariance if testable else None,
            sensitivity.spanned,
        )

    def _statistics_and_jacobian(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The model's statistics at the estimate, their Jacobian, and which move only in jumps.

        Those are the statistics that change between nearby points although their slopes are zero.
        """
        values, count = self._mode.values, len(self.params)
        steps = np.diag(_PROBE * self._box.sizes)
        nearby = np.vstack([values + steps, values - steps])
        slopes = self._density.gradients(np.vstack([values, nearby[self._box.holds(nearby)]]))
        statistics, jacobians = statistics_and_jacobians(slopes.contributions, count)
        solved = slopes.status == 0
        moves = np.ptp(statistics[solved], axis=0) > 1e-6 * np.sqrt(np.diag(self._gap_covariance))
        return statistics[0], jacobians[0], moves & ~jacobians[solved].any(axis=(0, 2))

    @property
    def _kinds(self) -> tuple[str, ...]:
        return ("hessian",) if self.is_mode else ("sandwich", "hessian")

    @property
    def _shown_kinds(self) -> tuple[str, ...]:
        return self._kinds[:1]

    def _covariance(self, kind: str) -> np.ndarray:
        if not self._is_regular:
            return np.full((len(self.params),) * 2, np.nan)
        if kind == "hessian":
            return super()._covariance(kind)
        matrix = self._loadings @ self._gap_covariance @ self._loadings.T
        if not self.likelihood.knows_correlations:  # Cocci and Plagborg-Moller's worst case
            errors = np.abs(self._loadings) @ np.sqrt(np.diag(self._gap_covariance))
            matrix = np.where(np.eye(len(errors)), errors**2, np.nan)
        lost = set(self.on_bound).union(*self.flat)
        known = np.array([name not in lost for name in self.params])
        return np.where(known & known[:, None], matrix, np.nan)

    def __repr__(self) -> str:
        facts = "; ".join(f"{name}: {fact}" for name, fact in self.likelihood.description.items())
        lines = [super().__repr__(), self._j_test_sentence, f"{facts[0].upper()}{facts[1:]}."]
        if not (self.likelihood.knows_correlations or self.is_mode):
            lines.append("The standard errors are the largest that any correlations would give.")
        if self.is_mode and self.likelihood.approximation:
            lines.append(f"APPROXIMATE: {self.likelihood.approximation}.")
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return super()._repr_html_() + page.to_html("", self.moments.displayed)

    @property
    def _j_test_sentence(self) -> str:
        statistic, freedom, p_value = self.j_test
        if not freedom:
            return "No moments are left over for a J test."
        if np.isnan(statistic):
            return "No J test: it needs standard errors, and the moments' full, regular covariance."
        return f"J = {statistic:.4g} with {freedom} degree(s) of freedom, p = {p_value:.3g}."

    @property
    def _objective_name(self) -> str:
        return "log posterior" if self.is_mode else "limited-information log-likelihood"

    def _for_matlab(self) -> dict:
        return super()._for_matlab() | {"j_test": self.j_test._asdict()}

    def _warn_about_flatness(self) -> None:
        groups = "; and in ".join(map(", ".join, self._deficient))
        if self._moves_in_jumps.any():
            names = weights.listed(self.likelihood.variable_names, self._moves_in_jumps)
            warn(
                f"{names}: moves only in jumps, as a count does. The search by gradients cannot "
                "see that, and there are no standard errors. Smooth the statistic, with tanh for "
                "example."
            )
        elif groups and not self.is_mode:
            warn(
                f"The moments' Jacobian is rank-deficient in {groups}. These are not identified: "
                "other values fit as well. They get no standard error. Add moments that they move."
            )
        elif groups and not self.flat:
            warn(f"The moments' Jacobian is rank-deficient in {groups}: only priors settle these.")
        else:
            super()._warn_about_flatness()

    def warn_if_doubtful(self) -> None:
        """Also warn if the weights do not suit a posterior, or if an exact match was missed."""
        super().warn_if_doubtful()
        if self.is_mode and self.likelihood.approximation:
            warn(
                "The weights are not the moments' inverse covariance, so a mode's standard errors "
                "and Laplace value may mislead. Use weighting='two-step', or jd.maximize."
            )
        gaps = self.moments.to_frame()["t"].abs().to_numpy()
        exact = len(gaps) == len(self.params) and not (self.is_mode or self.on_bound)
        if exact and gaps.max() > _UNMATCHED:
            warn(
                "There are as many parameters as moments, and yet the estimate misses "
                f"{weights.listed(self.likelihood.variable_names, gaps > _UNMATCHED)}. The model "
                "may be unable to give these values."
            )
        self.likelihood.warn_about_match(self.moments)
