"""The likelihood as users see it."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsge.errors import DataError, Error, ModelError, SolveError, require_count, warn
from jaxdsge.filters.kalman import Kalman
from jaxdsge.filters.smolyak_kalman import SmolyakKalman
from jaxdsge.filters.state_space import Filter
from jaxdsge.inference.evaluation import Evaluation, Inputs, LikelihoodKernel
from jaxdsge.inference.initial_state import Init, checked_init, given_states
from jaxdsge.model import symbols
from jaxdsge.model.model import Model, Params, require_model
from jaxdsge.numerics.batching import BatchRunner
from jaxdsge.numerics.gaussian import Gaussian, at_nodes
from jaxdsge.numerics.linalg import diagonal, semidefinite_cholesky
from jaxdsge.numerics.quadrature import sparse_normal_rule
from jaxdsge.readers.observations import Data, observations
from jaxdsge.solvers.dynamics import Solver, require_solver
from jaxdsge.solvers.kernel import set_up
from jaxdsge.solvers.perturbation import Local, Perturbation
from jaxdsge.solvers.results import Paths, warn_if_outside
from jaxdsge.solvers.solution import default_solver
from jaxdsge.status import Status


class Likelihood:
    """The log-likelihood of the data as a function of the parameters.

    Args:
        model: The model.
        data: A DataFrame with a column for each observable. NaN marks a missing value.
        solver: By default `Smolyak()`; but first order for a Dynare file or the Kalman filter.
        filter: By default `Kalman()` for a linear solution, and `SmolyakKalman()` otherwise.
        init: The state before the first row: "stationary", "steady_state" (known exactly),
            or `(mean, covariance)` in the order of `model.states`.
        params: Values that replace the calibration's in every evaluation, unless it gives its own.
        presample: This many first rows inform the state, but do not count in the likelihood.
        prefilter: Take each series' mean out of the data, and its steady state out of the model.
    """

    def __init__(
        self,
        model: Model,
        data: Data,
        solver: Solver | None = None,
        filter: Filter | None = None,
        init: Init = "stationary",
        *,
        params: Params | None = None,
        presample: int = 0,
        prefilter: bool = False,
    ):
        require_model(model)
        if not model.observables:
            lacks = "varobs" if model._structure.states_are_lags else "measurement equation"
            raise ModelError(f"The model has no {lacks}, so nothing is observed.")
        if model._no_likelihood:
            raise ModelError(model._no_likelihood)
        self.model = model
        self.solver, self.filter = _methods(model, solver, filter)
        self.data = observations(data, model._structure)
        require_count("presample", presample, 0)
        if presample >= len(self.data):
            raise DataError(f"A presample of {presample} leaves none of the {len(self.data)} rows.")
        if prefilter:
            self.data -= self.data.mean()
        self._presample = presample
        self._base = model._complete(model._stand_ins | model._values(params))
        theta = model._vector_of(self._base)
        _require_enough_noise(model, self._base)
        kind, given = checked_init(init, given_states(model._structure))
        self._kernel = LikelihoodKernel(
            model._structure, self.solver, self.filter, kind, presample, bool(prefilter)
        )
        inputs = Inputs(self.data.to_numpy(), set_up(model, self.solver, theta), given)
        self._inputs = jax.device_put(inputs)

    def __call__(self, params: Params | None = None) -> Array:
        """The log-likelihood; -inf where `status` reports a failure. jit, vmap and grad work."""
        evaluation = _evaluate(self._kernel, self._vector(params), self._inputs)
        if not isinstance(evaluation.value, jax.core.Tracer):
            self._warn(evaluation)
        return evaluation.value

    def batch(self, params: Params) -> np.ndarray:
        """The log-likelihood for arrays of values, broadcast together, on all devices."""
        values, statuses = self._evaluate_many(params)
        clipped = np.sum(statuses == Status.COVARIANCE_CLIPPED)
        if clipped:
            warn(f"For {clipped} of {values.size} vectors: {Status.COVARIANCE_CLIPPED.advice}")
        return values

    def status(self, params: Params | None = None) -> Any:
        """What became of these parameters: a `Status`, or an array of its codes for a batch."""
        if any(np.ndim(value) for value in self.model._values(params).values()):
            return self._evaluate_many(params)[1]
        status = _evaluate(self._kernel, self._vector(params), self._inputs).status
        return status if isinstance(status, jax.core.Tracer) else Status(int(status))

    def filtered(self, params: Params | None = None) -> Paths:
        """Each variable's mean in each period, given the data up to that period."""
        evaluation, means = _filtered_means(self._kernel, self._vector(params), self._inputs)
        status = Status(int(evaluation.status))
        if status.failed:
            raise SolveError(status.advice)
        self._warn(evaluation)
        names = self.model._structure.variables
        return Paths(dict(zip(names, np.asarray(means).T, strict=True)), self.data.index)

    def __repr__(self) -> str:
        return (
            f"<Likelihood of {self.model.name} on {len(self.data)} periods: "
            f"{self.solver}, {self.filter}>"
        )

    def _values(self, params: Params | None) -> dict[str, Any]:
        return self._base | self.model._checked(params)

    def _vector(self, params: Params | None) -> Array:
        return self.model._vector_of(self._values(params))

    def _evaluate_many(self, params: Params | None) -> tuple[np.ndarray, np.ndarray]:
        values = self._values(params)
        columns = [values[name] for name in self.model._structure.parameters]
        if any(isinstance(column, jax.core.Tracer) for column in columns):
            raise Error("batch cannot run under jit, vmap or grad. Use jax.vmap(likelihood) there.")
        try:
            columns = list(np.broadcast_arrays(*columns))
        except ValueError:
            shapes = ", ".join(f"{n} {np.shape(v)}" for n, v in values.items() if np.ndim(v))
            raise ModelError(f"The parameters' shapes do not match: {shapes}.") from None
        shape, thetas = columns[0].shape, np.column_stack([column.ravel() for column in columns])
        if len(thetas) == 0:
            return np.empty(shape), np.empty(shape, dtype=np.int32)
        runner = BatchRunner(self._kernel, self._inputs, self._working_bytes, len(thetas))
        evaluation = runner(thetas)
        return evaluation.value.reshape(shape), evaluation.status.reshape(shape)

    @property
    def _working_bytes(self) -> int:
        return self.solver._working_bytes(self.model)

    def _warn(self, evaluation: Evaluation, what: str = "The filtered states") -> None:
        status = Status(int(evaluation.status))
        if status == Status.COVARIANCE_CLIPPED:
            warn(status.advice)
        if not status.failed and not isinstance(self.solver, Perturbation):
            lowest, highest, lower, upper = np.asarray(evaluation.ranges)[
                :, : len(self.model.states)
            ]
            warn_if_outside(
                what, self.solver._grid_states(self.model), lowest, highest, (lower, upper)
            )


def _methods(model: Model, solver: Solver | None, filter: Filter | None) -> tuple[Solver, Filter]:
    if filter is not None and not isinstance(filter, Filter):
        raise Error(f"filter must be like jd.Kalman() or jd.SmolyakKalman(), not {filter!r}.")
    if solver is None:
        solver = (
            Perturbation(order=1)
            if filter and filter._needs_linear_model
            else default_solver(model)
        )
    require_solver(solver)
    if filter is None:
        filter = Kalman() if solver._is_linear else SmolyakKalman()
    if filter._needs_linear_model and not solver._is_linear:
        raise Error(
            "The Kalman filter needs a linear solution. Use jd.SmolyakKalman() with this solver, "
            "or jd.Perturbation(order=1) with this filter."
        )
    return solver, filter


def _require_enough_noise(model: Model, values: Params) -> None:
    def active(names: tuple[str, ...]) -> list[str]:
        sizes = {name: symbols.stderr_name(name) for name in names}
        return [name for name, size in sizes.items() if values[size] or size in model.estimated]

    structure = model._structure
    shocks, errors = active(structure.shocks), active(structure.measurement_errors)
    if len(structure.measurements) > len(shocks) + len(errors):
        observed = ", ".join(f"{e.name} on line {e.line}" for e in structure.measurements)
        raise ModelError(
            f"The model has more observables ({observed}) than shocks and measurement errors of "
            f"nonzero size ({', '.join(shocks + errors) or 'none'}), so its likelihood is "
            "singular. Add measurement errors or drop observables."
        )


@functools.partial(jax.jit, static_argnums=0)
def _evaluate(kernel: LikelihoodKernel, theta: Array, inputs: Inputs) -> Evaluation:
    return kernel(theta, inputs)


@functools.partial(jax.jit, static_argnums=0)
def _filtered_means(
    kernel: LikelihoodKernel, theta: Array, inputs: Inputs
) -> tuple[Evaluation, Array]:
    evaluation, dynamics, filtered = kernel.run(theta, inputs)
    rule = sparse_normal_rule(len(dynamics.rest), 2 if isinstance(dynamics, Local) else 3)

    def mean(state: Gaussian) -> Array:
        factor, _ = semidefinite_cholesky(state.covariance, diagonal(state.covariance))
        return jnp.dot(rule.weights, at_nodes(dynamics.variables, state.mean, factor, rule))

    return evaluation, jax.lax.map(mean, filtered.states)
