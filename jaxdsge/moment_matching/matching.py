"""What all methods of moments share: statistics of the data, the model's, and weights."""

import copy
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxdsge.backend.keys import Key
from jaxdsge.backend.machine import Workload, cpu_chunk_for
from jaxdsge.errors import Error, SolveError, warn
from jaxdsge.likelihood.abstract import AbstractLikelihood
from jaxdsge.likelihood.criterion import Evaluation
from jaxdsge.likelihood.filter_checks import label, warn_if_off_grid
from jaxdsge.likelihood.state_space.observation import Observation
from jaxdsge.likelihood.state_space.source import ModelInputs, ModelSource
from jaxdsge.model.calibration import Params
from jaxdsge.model.model import Model
from jaxdsge.moment_matching import weights
from jaxdsge.moment_matching.criterion import MatchCriterion, Prediction, run
from jaxdsge.moment_matching.statistics import Label
from jaxdsge.moment_matching.table import MomentTable
from jaxdsge.report import page
from jaxdsge.solvers.driver import set_up_for_estimation, solve_on_devices
from jaxdsge.solvers.solver import Solver, require_solver
from jaxdsge.status import Status

_MOST_PERSISTENCE = 0.1  # the share of its start that a path may keep: variances fall 1% short


class Matching(AbstractLikelihood):
    """The normal log density of the data's statistics around the model's.

    That is Kim's (2002) limited-information likelihood. Its maximum is the moment estimate. A
    subclass calls `_set_targets` and then `weigh`.

    Attributes:
        variable_names: The names of the statistics.
        data_statistics, statistic_covariance: Their values in the data, and the covariance of
            those.
        weight_root: A triangular R, such that R'R is the weighting matrix.
        redundant: By statistic, whether it is among some that follow from each other.
        inflation: The factor by which the noise of simulation raises the covariance of the gaps.
        knows_correlations: False if only the statistics' standard errors were given.
        awaits_first_step: Whether the covariance is provisional, and is still to be simulated at a
            first estimate.
    """

    solver: Solver
    criterion: MatchCriterion
    inflation = 1.0
    knows_correlations = True
    awaits_first_step = False
    _path_bytes = 0  # the memory of one evaluation's simulated paths; zero if there are none

    def __init__(self, model: Model, solver: Solver, params: Params | None):
        require_solver(solver)
        self.base_values = model.calibration.completed(
            model.starting_values | model.calibration.updated(params)
        )
        solver, setup = set_up_for_estimation(
            model, solver, model.calibration.vector(self.base_values)
        )
        self.model, self.solver = model, solver
        self._source = ModelSource(
            model.structure, solver, "stationary", Observation(), solver.shock_distributions(model)
        )
        self._model_inputs = ModelInputs(setup, None)

    def moments(self, params: Params | None = None) -> MomentTable:
        """The data's statistics beside the model's."""
        statistics, evaluation = run(self.criterion, self.parameter_vector(params))
        if (status := Status(int(evaluation.status))).failed:
            raise SolveError(status.advice)
        self.warn_if_doubtful(evaluation)
        return self.moment_table(np.asarray(statistics))

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance of the data's statistics."""
        self._require_first_step("The statistics have no covariance yet")
        return pd.DataFrame(
            self.statistic_covariance.copy(), self.variable_names, self.variable_names
        )

    def __repr__(self) -> str:
        facts = (
            f"{len(self.variable_names)} statistics, {self._weighting_name} weights, {self.solver}"
        )
        return f"<{type(self).__name__} of {self.model.name}: {facts}>"

    def _repr_html_(self) -> str:
        facts = {"statistics": weights.listed(self.variable_names), **self.description}
        facts |= {"solver": label(self.solver), "with priors": ", ".join(self.model.estimated)}
        rows = page.Rows([(name, fact) for name, fact in facts.items() if fact])
        return page.to_html(f"{type(self).__name__} of {self.model.name}", rows)

    def _set_targets(
        self, prediction: Prediction, shared: Any, labels: tuple[Label, ...], target: np.ndarray
    ) -> None:
        """Set the statistics to match: how the model predicts them, and the data's values."""
        self._prediction, self._prediction_arrays = prediction, shared
        self._labels, self.variable_names, self.data_statistics = (
            labels,
            list(map(str, labels)),
            target,
        )
        self.redundant, self._independent_count = np.zeros(len(labels), bool), len(labels)

    def weigh(self, weighting: Any, covariance: np.ndarray) -> None:
        """Set the weights from this covariance of the statistics, and build the criterion."""
        self._weighting = weights.checked_weighting(weighting, self.variable_names)
        self.statistic_covariance, total = covariance, self.inflation * covariance
        self.weight_root = weights.root_of_weights(
            self._weighting, total, self.variable_names, self.redundant
        )
        arrays = self._model_inputs, self._prediction_arrays, self.data_statistics, self.weight_root
        self.criterion = MatchCriterion(
            self._workload(), self._source, self._prediction, *jax.device_put(arrays)
        )

    def first_step(self) -> "Matching | None":
        """The estimator to maximise first, if this one needs a first estimate. Otherwise None."""
        if self._weighting_name != "two-step":
            return self if self.awaits_first_step else None
        other = copy.copy(self)
        other.weigh("diagonal", self.statistic_covariance)
        return other

    def second_step(self, estimates: dict[str, float]) -> "Matching":
        """The estimator to maximise after the first step has given these estimates.

        A given covariance, or a centred HAC one, is the same at any estimates.
        """
        return self

    def _require_first_step(self, what: str) -> None:
        if self.awaits_first_step:
            raise Error(
                f"{what}: with covariance='model', that is simulated at a first estimate. Use the "
                ".likelihood of a fit from jd.find_mode or jd.maximize."
            )

    def require_density(self) -> None:
        self._require_first_step("A sampler needs the statistics' covariance")

    def require_enough_for(self, names: tuple[str, ...]) -> None:
        """Raise unless there are as many independent statistics as named parameters."""
        if len(names) > self._independent_count:
            independent = " independent" * bool(self.redundant.any())
            raise Error(
                f"{self._independent_count}{independent} moment(s) cannot determine {len(names)} "
                f"parameters ({', '.join(names)}). Match more moments, or estimate fewer."
            )

    def moment_table(self, statistics: np.ndarray) -> MomentTable:
        """The data's statistics beside these of the model."""
        errors = np.sqrt(np.diag(self.statistic_covariance)) * (
            np.nan if self.awaits_first_step else 1
        )
        return MomentTable(self._labels, self.data_statistics, statistics, errors, self.inflation)

    def warn_about_match(self, table: MomentTable) -> None:
        """Warn about the table at an estimate. By default there is nothing to check."""

    @property
    def _weighting_name(self) -> str:
        return self._weighting if isinstance(self._weighting, str) else "given"

    @property
    def description(self) -> dict[str, str]:
        """The settings that a fit prints, by name."""
        return {"weights": self._weighting_name}

    @property
    def approximation(self) -> str | None:
        exact = self.inflation * self.weight_root @ self.statistic_covariance @ self.weight_root.T
        if self.knows_correlations and np.allclose(exact, np.eye(len(exact)), atol=1e-3):
            return None
        return "the weights are not the moments' inverse covariance, so the intervals may mislead"

    @property
    def data_identity(self) -> list[bytes]:
        """The statistics and their weights, sorted and rounded, by which runs are compared."""
        order = np.argsort(self.data_statistics.astype(np.float32), kind="stable")
        parts = [self.data_statistics[order], self.statistic_covariance[np.ix_(order, order)]]
        if self._weighting_name == "given":
            parts.append(
                (self.weight_root.T @ self.weight_root * self.inflation)[np.ix_(order, order)]
            )
        return [self._weighting_name.encode(), *(p.astype(np.float32).tobytes() for p in parts)]

    def described(self) -> dict[str, Any]:
        """What a saved run records of the estimator."""
        numbers = {"values": self.data_statistics, "covariance": self.statistic_covariance}
        numbers["weighting"] = self.weight_root.T @ self.weight_root
        return {
            "method": type(self).__name__,
            "names": self.variable_names,
            **numbers,
            "notes": self.description,
        }

    def solved_at(self, theta: Any) -> Any:
        return solve_on_devices(self.model, self.solver, theta, self._model_inputs.setup)

    def _workload(self) -> Workload:
        structure = self.model.structure
        width = len(structure.policies) + max(len(structure.states), len(structure.expectations))
        chunk = 1 if self._path_bytes else cpu_chunk_for(width)  # Paths are a batch already.
        working = self.solver.working_bytes(self.model) + self._path_bytes
        working += 100 * len(structure.states + structure.shocks) ** (self.solver.degree + 1)
        return Workload(working, chunk)

    def _check_key(self, key: Key) -> None:
        if self._path_bytes and not (isinstance(key, int) and key == 0):
            warn(
                f"The simulations keep their draws. For others, give key= to {type(self).__name__}."
            )

    def warn_if_doubtful(self, evaluation: Evaluation, where: str = "") -> None:
        if Status(int(evaluation.status)).failed:
            return
        warn_if_off_grid(self.model, self.solver, f"The simulated states{where}", evaluation)
        warn_about_persistence(float(evaluation.persistence), where)


def warn_about_persistence(persistence: float, where: str) -> None:
    """Warn if simulated paths keep too large a share of their start after burn-in."""
    if persistence > _MOST_PERSISTENCE:
        warn(
            f"The model is so persistent{where} that its simulations keep {persistence:.0%} of "
            "their start, and so vary too little. Raise burn_in."
        )
