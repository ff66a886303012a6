"""What all methods of moments share: statistics of the data, the model's, and weights."""

import copy
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxdsge.errors import Error, SolveError, warn
from jaxdsge.inference.criterion import Criterion
from jaxdsge.inference.evaluation import Evaluation
from jaxdsge.inference.gradient import differentiable
from jaxdsge.inference.likelihoods.filter_checks import label
from jaxdsge.inference.likelihoods.problem import shock_laws
from jaxdsge.inference.likelihoods.source import ModelInputs, ModelSource
from jaxdsge.inference.moments import kernel, weights
from jaxdsge.inference.moments.kernel import MatchInputs, MatchKernel, Prediction
from jaxdsge.inference.moments.statistics import Label
from jaxdsge.inference.moments.table import MomentTable
from jaxdsge.model.model import Model, Params
from jaxdsge.numerics.batching import BatchRunner, chunk_for
from jaxdsge.numerics.keys import Key
from jaxdsge.report import page
from jaxdsge.runtime import is_traced
from jaxdsge.solvers.dynamics import Solver, require_solver
from jaxdsge.solvers.kernel import set_up
from jaxdsge.solvers.results import warn_if_outside
from jaxdsge.status import Status

_REMEMBERED = 0.1  # of the start, so that a variance is at most 1% short


class Matching(Criterion):
    """The normal log density of the data's statistics around the model's.

    That is Kim's (2002) limited-information likelihood. Its maximum is the moment estimate.
    """

    solver: Solver
    _kernel: MatchKernel
    _inflation = 1.0  # of the gaps' covariance, by the noise of simulation
    _knows_correlations = True
    _awaits_first_step = False  # The covariance is a stand-in until then.
    _path_bytes = 0

    def __init__(self, model: Model, solver: Solver, params: Params | None):
        require_solver(solver)
        self.model, self.solver = model, solver
        self._base = model._complete(model._stand_ins | model._values(params))
        self._source = ModelSource(
            model._structure, solver, "stationary", False, shock_laws(model, solver)
        )
        self._model_inputs = ModelInputs(set_up(model, solver, model._vector_of(self._base)), None)

    def __call__(self, params: Params | None = None, *, key: Key = 0) -> Array:
        """The log density; -inf where `status` reports a failure. jit, vmap and grad work."""
        self._warn_about_key(key)
        values, names = self._values(params), self.model._structure.parameters
        row = self.model._vector_of(values)
        if is_traced(row):
            active = tuple(i for i, name in enumerate(names) if is_traced(values[name]))
            return differentiable(self._kernel, active, row, self._shared).value
        evaluation = kernel.run(self._kernel, row, self._shared)[1]
        if not is_traced(evaluation):
            self._warn(evaluation)
        return evaluation.value

    def batch(self, params: Params, *, key: Key = 0) -> np.ndarray:
        """The log density for arrays of values, broadcast together, on all devices."""
        self._warn_about_key(key)
        return self._evaluate_many(params)[0]

    def status(self, params: Params | None = None, *, key: Key = 0) -> Any:
        """What became of these parameters: a `Status`, or an array of its codes for a batch."""
        self._warn_about_key(key)
        if any(np.ndim(value) for value in self._values(params).values()):
            return self._evaluate_many(params)[1]
        status = kernel.run(self._kernel, self._vector(params), self._shared)[1].status
        return status if is_traced(status) else Status(int(status))

    def moments(self, params: Params | None = None) -> MomentTable:
        """The data's statistics beside the model's."""
        statistics, evaluation = kernel.run(self._kernel, self._vector(params), self._shared)
        if Status(int(evaluation.status)).failed:
            raise SolveError(Status(int(evaluation.status)).advice)
        self._warn(evaluation)
        return self._table(np.asarray(statistics))

    @property
    def covariance(self) -> pd.DataFrame:
        """Of the data's statistics."""
        self._require_first_step("The statistics have no covariance yet")
        return pd.DataFrame(self._covariance.copy(), self._names, self._names)

    def __repr__(self) -> str:
        facts = f"{len(self._names)} statistics, {self._weighting_name} weights, {self.solver}"
        return f"<{type(self).__name__} of {self.model.name}: {facts}>"

    def _repr_html_(self) -> str:
        facts = {"statistics": weights.listed(self._names), **self._facts}
        facts |= {"solver": label(self.solver), "with priors": ", ".join(self.model.estimated)}
        rows = page.Rows([(name, fact) for name, fact in facts.items() if fact])
        return page.to_html(f"{type(self).__name__} of {self.model.name}", rows)

    def _aim(
        self, prediction: Prediction, shared: Any, labels: tuple[Label, ...], target: np.ndarray
    ) -> None:
        self._kernel, self._prediction_inputs = MatchKernel(self._source, prediction), shared
        self._labels, self._names, self._target = labels, list(map(str, labels)), target
        self._redundant, self._free_count = np.zeros(len(labels), bool), len(labels)

    def _weigh(self, weighting: Any, covariance: np.ndarray) -> None:
        self._weighting = weights.checked_weighting(weighting, self._names)
        self._covariance, total = covariance, self._inflation * covariance
        self._root = weights.root_of_weights(self._weighting, total, self._names, self._redundant)
        self._model_inputs, self._prediction_inputs = jax.device_put(
            (self._model_inputs, self._prediction_inputs)
        )
        own = jax.device_put((self._target, self._root))
        self._shared = MatchInputs(self._model_inputs, self._prediction_inputs, *own)

    def _first_step(self) -> "Matching | None":
        if self._weighting_name != "two-step":
            return self if self._awaits_first_step else None
        other = copy.copy(self)
        other._weigh("diagonal", self._covariance)
        return other

    def _second_step(self, estimates: dict[str, float]) -> "Matching":
        """Centred, a HAC covariance is the same at any estimates."""
        return self

    def _require_first_step(self, what: str) -> None:
        if self._awaits_first_step:
            raise Error(
                f"{what}: with covariance='model', that is simulated at a first estimate. Use the "
                ".likelihood of a fit from jd.find_mode or jd.maximize."
            )

    def _require_density(self) -> None:
        self._require_first_step("A sampler needs the statistics' covariance")

    def _require_enough_for(self, names: tuple[str, ...]) -> None:
        if len(names) > self._free_count:
            independent = " independent" * bool(self._redundant.any())
            raise Error(
                f"{self._free_count}{independent} moment(s) cannot determine {len(names)} "
                f"parameters ({', '.join(names)}). Match more moments, or estimate fewer."
            )

    def _table(self, statistics: np.ndarray) -> MomentTable:
        errors = np.sqrt(np.diag(self._covariance)) * (np.nan if self._awaits_first_step else 1)
        return MomentTable(self._labels, self._target, statistics, errors, self._inflation)

    def _warn_about_match(self, table: MomentTable) -> None:
        """At an estimate."""

    @property
    def _weighting_name(self) -> str:
        return self._weighting if isinstance(self._weighting, str) else "given"

    @property
    def _facts(self) -> dict[str, str]:
        return {"weights": self._weighting_name}

    @property
    def _approximation(self) -> str | None:
        exact = self._inflation * self._root @ self._covariance @ self._root.T
        if self._knows_correlations and np.allclose(exact, np.eye(len(exact)), atol=1e-3):
            return None
        return "the weights are not the moments' inverse covariance, so the intervals may mislead"

    @property
    def _health_width(self) -> int:
        return 1

    @property
    def _series(self) -> list[bytes]:
        """The statistics and how they count, in any order, and with the last digits left off."""
        order = np.argsort(self._target.astype(np.float32), kind="stable")
        parts = [self._target[order], self._covariance[np.ix_(order, order)]]
        if self._weighting_name == "given":
            parts.append((self._root.T @ self._root * self._inflation)[np.ix_(order, order)])
        return [self._weighting_name.encode(), *(p.astype(np.float32).tobytes() for p in parts)]

    def _described(self) -> dict[str, Any]:
        """For a saved run."""
        numbers = {"values": self._target, "covariance": self._covariance}
        numbers["weighting"] = self._root.T @ self._root
        return {
            "method": type(self).__name__,
            "names": self._names,
            **numbers,
            "notes": self._facts,
        }

    def _values(self, params: Params | None) -> dict[str, Any]:
        return self._base | self.model._checked(params)

    def _inputs(self, key: Key = 0) -> MatchInputs:
        return self._shared

    def _runner(self, kernel: Any, shared: Any, rows: int, wide: bool = False) -> BatchRunner:
        structure = self.model._structure
        width = len(structure.policies) + max(len(structure.states), len(structure.expectations))
        chunk = 1 if wide or self._path_bytes else chunk_for(width)  # Paths are a batch already.
        working = self.solver._working_bytes(self.model) + self._path_bytes
        working += 100 * len(structure.states + structure.shocks) ** (
            getattr(self.solver, "order", 1) + 1
        )
        return BatchRunner(kernel, shared, working, rows, chunk)

    def _evaluate_many(self, params: Params | None) -> tuple[np.ndarray, np.ndarray]:
        rows, shape = self._rows(params)
        if not len(rows):
            return np.empty(shape), np.empty(shape, np.int32)
        evaluation = self._runner(self._kernel, self._shared, len(rows))(rows)
        return evaluation.value.reshape(shape), evaluation.status.reshape(shape)

    def _warn_about_key(self, key: Key) -> None:
        if self._path_bytes and not (isinstance(key, int) and key == 0):
            warn(
                f"The simulations keep their draws. For others, give key= to {type(self).__name__}."
            )

    def _warn(self, evaluation: Evaluation, where: str = "") -> None:
        if Status(int(evaluation.status)).failed:
            return
        if self.model.policies and evaluation.ranges.size:
            lowest, highest, *bounds = np.asarray(evaluation.ranges)
            names = self.solver._grid_states(self.model)
            warn_if_outside(f"The simulated states{where}", names, lowest, highest, tuple(bounds))
        warn_about_memory(float(evaluation.health[1, 0]), where)


def warn_about_memory(memory: float, where: str) -> None:
    if memory > _REMEMBERED:
        warn(
            f"The model is so persistent{where} that its simulations keep {memory:.0%} of their "
            "start, and so vary too little. Raise burn_in."
        )
