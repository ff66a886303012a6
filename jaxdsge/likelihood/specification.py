"""What a `Likelihood` is made of, with every default filled in and every part checked."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxdsge.backend.compiler.housekeeping import make_room_for
from jaxdsge.backend.compiler.interpreter import jit_when_hot
from jaxdsge.backend.machine import Workload, cpu_chunk_for, require_memory
from jaxdsge.backend.tracing import concretely, is_traced
from jaxdsge.errors import DataError, Error, ModelError, warn
from jaxdsge.filters.filter import Filter, SpaceProperties, require_filter
from jaxdsge.filters.gaussian.central_difference import CentralDifferenceKalman
from jaxdsge.filters.gaussian.kalman import Kalman
from jaxdsge.filters.gaussian.smolyak_kalman import SmolyakKalman
from jaxdsge.filters.particle.disturbance_form import DisturbanceForm
from jaxdsge.filters.piecewise.kalman import PiecewiseKalman
from jaxdsge.filters.sample_pattern import SamplePattern
from jaxdsge.likelihood.data_scale import warn_about_scale
from jaxdsge.likelihood.filter_criterion import FilterCriterion
from jaxdsge.likelihood.sample import Sample
from jaxdsge.likelihood.scales import Scales, checked_scales
from jaxdsge.likelihood.state_space.initial_state import (
    APART_FROM_UNIT_ROOTS,
    NEED_KALMAN,
    Init,
    checked_init,
    given_states,
    has_unit_root,
    require_no_initial_values,
)
from jaxdsge.likelihood.state_space.limits import require_fixed_limits
from jaxdsge.likelihood.state_space.observation import Observation
from jaxdsge.likelihood.state_space.source import ModelInputs, ModelSource, Source
from jaxdsge.likelihood.state_space.suitability import (
    has_size,
    limited_names,
    space_properties,
    volatility_states,
)
from jaxdsge.likelihood.state_space.user_space import Builder, StateSpace, UserSource
from jaxdsge.model.calibration import Params
from jaxdsge.model.model import Model
from jaxdsge.model.user_priors import Prior, Priors, checked
from jaxdsge.numerics.linalg import WRITTEN_OUT_ORDER
from jaxdsge.readers.observations import as_table, observations
from jaxdsge.solution.logarithms import in_logs
from jaxdsge.solution.solve import default_solver
from jaxdsge.solvers.driver import set_up_for_estimation, solve_on_devices
from jaxdsge.solvers.perturbation.solver import Perturbation
from jaxdsge.solvers.solver import GlobalSolver, Solver, require_solver

# With more states, the sparse rule's negative weights often make a cubic's covariance indefinite.
_MOST_STATES_FOR_CUBICS = 16


class Specification(NamedTuple):
    """The checked parts of a likelihood, as `of_model` or `of_state_space` puts them together."""

    model: Model
    solver: Solver | None  # None for a state space of the user's
    sample: Sample
    observation: Observation
    init: Init
    base_values: dict[str, Any]  # of every parameter
    source: Source
    shared: Any  # the source's arrays
    properties: SpaceProperties
    filter: Filter
    requested_solver: Solver | None = None  # the solver before its automatic options were chosen
    filter_is_default: bool = False  # If so, an estimation corrects a Gaussian filter's posterior.
    # Another sample of the same shape, whose compiled code to share although its gaps differ.
    compiled_like: Sample | None = None

    @property
    def state_size(self) -> int:
        """An upper bound on the state's length. Pruning keeps a copy of it for each order."""
        states = len(self.model.states) or len(self.source.variable_names)
        return states * (self.solver.degree if self.solver else 1)

    def criterion(self) -> FilterCriterion:
        sample, parts = self.sample, (self.source, self.filter, self.sample.presample)
        arrays = self.shared, sample.data.to_numpy(), sample.trend_origin, sample.scales
        pattern = None
        if self.filter.uses_pattern(self.state_size):
            like = sample if self.compiled_like is None else self.compiled_like
            pattern = SamplePattern.of(like.data.to_numpy(), like.scales)
        make_room_for((*parts, pattern))
        return FilterCriterion(self._workload(), *parts, pattern, *jax.device_put(arrays))

    def _workload(self) -> Workload:
        filter, solver, size = self.filter, self.solver, self.state_size
        structure = self.model.structure
        working = filter.working_bytes(size) + (solver.working_bytes(self.model) if solver else 0)
        policies = len(structure.policies) + max(len(structure.states), len(structure.expectations))
        # A larger Kalman filter or higher-order solution is all matrix products, which gain nothing
        # from vmap.
        in_matrices = size > 2 * WRITTEN_OUT_ORDER and (
            filter.needs_linear_model or (solver is not None and solver.degree > 1)
        )
        # The points of a larger global solution, and of its filter, fill the vector registers.
        # Taken alone, a vector compiles in half the time and never waits for one that fails.
        in_points = isinstance(solver, GlobalSolver) and size > WRITTEN_OUT_ORDER // 2
        alone = filter.is_vectorised or in_matrices or in_points
        chunk = 1 if alone else cpu_chunk_for(max(policies, size))
        return Workload(working, chunk, filter.useful_devices(size))

    def solved_at(self, theta: Any) -> Any:
        if self.solver is None:
            return self.source.solve(theta, self.shared)
        return solve_on_devices(self.model, self.solver, theta, self.shared.setup)

    def with_methods(
        self, solver: Solver | None = None, filter: Filter | None = None
    ) -> "Specification":
        """Replace the solver, the filter or both. A new solver also changes a default filter."""
        if solver is None:
            return self if filter is None else self.with_filter(filter)
        unread = self.model.calibration.derived | self.model.calibration.unused
        params = {name: value for name, value in self.base_values.items() if name not in unread}
        methods = solver, filter or (None if self.filter_is_default else self.filter)
        return of_model(self.model, self.sample, self.observation, *methods, self.init, params)

    def with_filter(self, filter: Filter | None) -> "Specification":
        suited = self._suited(filter)
        needed = 2 * suited.working_bytes(len(self.model.states) or 1)
        require_memory(str(suited), needed, on_device=True)
        return self._replace(filter=suited, filter_is_default=filter is None)

    def _suited(self, filter: Filter | None) -> Filter:
        """The filter with its automatic options chosen. It raises if the filter cannot serve."""
        is_named = filter is not None
        filter = self._gaussian_filter() if filter is None else filter
        require_filter(filter)
        if isinstance(self.init, str) and self.init in NEED_KALMAN and not filter.takes_any_start:
            raise Error(_needs_kalman(self.init, type(filter).__name__))
        data, exact = self.sample.data, self.properties.exact_observables
        suited = filter.suited_to(self._properties_in_sample())
        _require_scales_followed(suited, self.sample.scales)
        if suited.is_random and exact and not self._spans_observables():
            raise Error(
                f"{type(filter).__name__} needs each period's shocks to move what has no "
                f"measurement error ({', '.join(exact)}), and some of that "
                "is settled a period before. Add errors, or use jd.CentralDifferenceKalman()."
            )
        if set(exact) & set(self.properties.limited_observables or ()) and self.model.estimated:
            theta = self.model.calibration.vector(self.base_values)
            without_errors = data[list(exact)].reindex(columns=data.columns)
            if not is_traced((theta, self.shared)):
                with concretely():
                    require_fixed_limits(
                        self.model, self.source, theta, self.shared, without_errors
                    )
        hidden = volatility_states(self.model.structure)
        if hidden and is_named and not (self.properties.linear or suited.learns_volatility):
            warn(
                f"{type(filter).__name__} learns next to nothing about {', '.join(hidden)}, which "
                "only scales a shock and so is uncorrelated with the data. Use a particle filter, "
                "such as jd.SmolyakParticle()."
            )
        return suited

    def _properties_in_sample(self) -> SpaceProperties:
        """With the series that have gaps, and the shocks that have a size in some periods only."""
        data, stderrs = self.sample.data, self.sample.scales.shock_stderrs
        incomplete = tuple(data.columns[data.isna().any()])
        properties = self.properties._replace(incomplete_observables=incomplete)
        if stderrs is None:
            return properties
        usual = [has_size(self.model, self.base_values, name) for name in self.source.shock_names]
        return properties._replace(shocks=int(np.sum((stderrs > 0).any(axis=0) | usual)))

    def _gaussian_filter(self) -> Filter:
        if self.properties.linear:
            return Kalman()
        if self.properties.limited_observables is not None:
            return PiecewiseKalman()
        is_cubic = self.solver is not None and self.solver.degree == 3
        is_large = len(self.model.states) > _MOST_STATES_FOR_CUBICS
        return CentralDifferenceKalman() if is_cubic and is_large else SmolyakKalman()

    def with_scales(self, error_scales: Any = None, shock_scales: Any = None) -> "Specification":
        """Check the user's scales, and put each that is given in place of the sample's."""
        scales, data, structure = self.sample.scales, self.sample.data, self.model.structure
        if error_scales is not None:
            if self.solver is None:
                raise Error(
                    "A StateSpace takes a noise_covariance for each period, not error_scales."
                )
            table = checked_scales("observable", error_scales, list(data), data.index)
            for name, loadings in zip(structure.observables, structure.error_loadings, strict=True):
                if name in error_scales and all(loading == 0 for loading in loadings):
                    raise ModelError(f"error_scales: '{name}' has no measurement error to scale.")
            scales = scales._replace(error_scales=table)
        if shock_scales is not None:
            table = checked_scales("shock", shock_scales, self.source.shock_names, data.index)
            scales = scales._replace(shock_scales=table, shock_stderrs=None)
        _require_scales_followed(self.filter, scales)
        return self._replace(sample=self.sample._replace(scales=scales))

    def warn_about_scale(self) -> None:
        # A start of the user's own may be far from the steady state on purpose.
        if self.solver is not None and isinstance(self.init, str):
            theta, near = self.model.calibration.vector(self.base_values), self.shared.setup.near
            warn_about_scale(
                self.model, self.sample.data, self.observation, theta, near, self.solver.is_linear
            )

    def _spans_observables(self) -> bool:
        with concretely():
            spans = _spans_observables(
                self.source, self.model.calibration.vector(self.base_values), self.shared
            )
        return is_traced(spans) or bool(spans)

    def is_linear_in_normal_shocks(self) -> bool:
        """Whether, given the last state, the observables are linear in normal noise.

        The model is only traced for this, and not solved.
        """
        answers = []

        def trace(theta: jax.Array, shared: Any) -> None:
            form = DisturbanceForm(
                self.source.build(self.source.solve(theta, shared), shared).space
            )
            answers.append(form.is_linear_in_normal_shocks())

        jax.eval_shape(trace, self.model.calibration.vector(self.base_values), self.shared)
        return all(answers)


@functools.partial(jit_when_hot, static_argnums=0)
def _spans_observables(source: Source, theta: jax.Array, shared: Any) -> jax.Array:
    space, status, _ = source.build(source.solve(theta, shared), shared)
    return DisturbanceForm(space).spans_observables() | (status != 0)


def _require_scales_followed(filter: Filter, scales: Scales) -> None:
    if scales.shock_scales is not None and not filter.follows_shock_scales:
        raise Error(
            f"{type(filter).__name__} needs shocks of a constant size, and so cannot follow "
            "shock_scales or heteroskedastic_shocks. Use a Gaussian or a particle filter."
        )


def require_observables(model: Model) -> None:
    if not model.observables:
        raise ModelError("The model has no varobs or measurement equation, so nothing is observed.")
    if model.no_likelihood:
        raise ModelError(model.no_likelihood)


def of_model(
    model: Model,
    sample: Sample,
    observation: Observation,
    solver: Solver | None,
    filter: Filter | None,
    init: Init,
    params: Params | None,
) -> Specification:
    """Check the parts of a model's likelihood, and choose the solver and filter that are None."""
    structure, calibration = model.structure, model.calibration
    kind, given = checked_init(init, given_states(structure))
    if solver is None:
        linear = kind in NEED_KALMAN or (isinstance(filter, Filter) and filter.needs_linear_model)
        solver = Perturbation(order=1) if linear else default_solver(model, params)
    require_solver(requested_solver := solver)
    if kind in NEED_KALMAN and not solver.is_linear:
        raise Error(_needs_kalman(kind, solver.description))
    if kind == "diffuse":
        require_no_initial_values(structure)
    base = calibration.completed(model.starting_values | calibration.updated(params))
    theta = calibration.vector(base)
    if observation.loglinear:
        model = in_logs(model, theta)
        structure = model.structure
        sample = sample._replace(in_logs=structure.logged.difference(structure.observables))
    means = model.file_options.initial_means if kind in ("stationary", *NEED_KALMAN) else ()
    if means and not solver.is_linear:
        raise Error("filter_initial_state needs order 1. At other orders, give init= yourself.")
    known = kind == "steady_state" or (given is not None and not given.covariance.any())
    properties = space_properties(model, base, solver.is_linear, sample.data)
    limited = limited_names(structure) if solver.is_piecewise else None
    properties = properties._replace(known_start=known, limited_observables=limited)
    solver, setup = set_up_for_estimation(model, solver, theta)
    shared = ModelInputs(setup, given)
    if kind == "stationary" and has_unit_root(structure, theta, shared.setup.near):
        kind = APART_FROM_UNIT_ROOTS
    laws = solver.shock_distributions(model)
    source = ModelSource(structure, solver, kind, observation, laws, means)
    parts = model, solver, sample, observation, init, base, source, shared, properties
    return Specification(*parts, Kalman(), requested_solver).with_filter(filter)


def _needs_kalman(init: str, method: str) -> str:
    option = "diffuse_filter" if init == "diffuse" else "lik_init=2"
    return (
        f"init='{init}' (Dynare's {option}) needs jd.Perturbation(order=1) with jd.Kalman(), not "
        f"{method}. For other methods, start from init='steady_state' or a mean and covariance."
    )


def of_state_space(
    space: StateSpace | Builder,
    data: Any,
    filter: Filter | None,
    params: Params | None,
    presample: int,
    priors: Priors,
) -> Specification:
    """Check the parts of the likelihood of a user's state space, or of a function giving one."""
    if not isinstance(params, Mapping | None):
        raise ModelError(f"params must map names to values, and not be {params!r}.")
    if (checked(priors) or params) and isinstance(space, StateSpace):
        raise Error(
            "One StateSpace has no parameters. Pass a function from params to a StateSpace."
        )
    table = table_for_state_space(data)
    params = dict(params or {})
    for name, prior in priors.items():
        if isinstance(prior, Prior):
            params.setdefault(name, prior.distribution().mean)
    source = UserSource(space, params, [str(name) for name in table.columns])
    table = table_for_state_space(data, source.observables)
    if source.periods not in (None, len(table)):
        raise DataError(
            f"noise_covariance has {source.periods} periods, but the data have {len(table)} rows."
        )
    model = source.model(params).with_priors(priors)
    base = model.calibration.checked(params)
    sample = Sample.of(observations(table, model.structure), presample, prefilter=False)
    parts = model, None, sample, Observation(), "stationary", base, source, None, source.properties
    return Specification(*parts, Kalman()).with_filter(filter)


def table_for_state_space(data: Any, observables: Sequence[str] = ()) -> pd.DataFrame:
    """An array's columns get the names of the observables, if they are as many."""
    if not isinstance(data, np.ndarray | jax.Array | list | tuple):
        return as_table(data.to_frame() if isinstance(data, pd.Series) else data)
    try:
        table = pd.DataFrame(np.asarray(data, dtype=float))
    except (TypeError, ValueError) as problem:
        raise DataError(f"The data must be numbers, a row for each period: {problem}") from None
    if len(table.columns) == len(observables):
        return table.set_axis(list(observables), axis=1)
    return table.rename(columns=lambda column: f"y{column + 1}")
