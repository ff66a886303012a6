"""From what the user passed to `Likelihood` to what its kernel needs."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxdsge.backend.settings import concretely, is_traced
from jaxdsge.errors import DataError, Error, ModelError, warn
from jaxdsge.filters.filter import Filter, SpaceProperties, require_filter
from jaxdsge.filters.gaussian.central_difference import CentralDifferenceKalman
from jaxdsge.filters.gaussian.kalman import Kalman
from jaxdsge.filters.gaussian.smolyak_kalman import SmolyakKalman
from jaxdsge.filters.particle.disturbance_form import DisturbanceForm
from jaxdsge.likelihood.data_scale import warn_about_scale
from jaxdsge.likelihood.sample import Sample
from jaxdsge.likelihood.state_space.initial_state import (
    APART_FROM_UNIT_ROOTS,
    NEED_KALMAN,
    Init,
    checked_init,
    given_states,
    has_unit_root,
    require_no_initial_values,
)
from jaxdsge.likelihood.state_space.observation import Observation
from jaxdsge.likelihood.state_space.source import ModelInputs, ModelSource, Source
from jaxdsge.likelihood.state_space.suitability import space_properties, volatility_states
from jaxdsge.likelihood.state_space.user_space import Builder, StateSpace, UserSource
from jaxdsge.model.calibration import Params
from jaxdsge.model.model import Model
from jaxdsge.model.user_priors import Prior, Priors, checked
from jaxdsge.numerics.affine import is_affine
from jaxdsge.numerics.probability.distributions import all_normal
from jaxdsge.readers.observations import as_table, observations
from jaxdsge.solution.solve import default_solver
from jaxdsge.solvers.dynamics import Solver, require_solver
from jaxdsge.solvers.kernel import set_up_settled
from jaxdsge.solvers.perturbation.solver import Perturbation

# With more, the sparse rule's negative weights often make a third-order covariance indefinite.
_MOST_STATES_FOR_CUBICS = 16


class Problem(NamedTuple):
    model: Model
    solver: Solver | None
    sample: Sample
    observation: Observation
    init: Init
    base: dict[str, Any]  # every parameter's value
    source: Source
    shared: Any  # the source's arrays
    properties: SpaceProperties

    def suited(self, filter: Filter | None) -> Filter:
        """The filter with its automatic options settled. It raises if it cannot serve."""
        filter = self._default_filter() if filter is None else filter
        require_filter(filter)
        if isinstance(self.init, str) and self.init in NEED_KALMAN and not filter.takes_any_start:
            raise Error(_needs_kalman(self.init, type(filter).__name__))
        data, exact = self.sample.data, self.properties.exact_observables
        incomplete = tuple(data.columns[data.isna().any()])
        suited = filter.suited_to(self.properties._replace(incomplete_observables=incomplete))
        if suited.is_random and exact and not self._spans_observables():
            raise Error(
                f"{type(filter).__name__} needs each period's shocks to move what has no "
                f"measurement error ({', '.join(exact)}), and some of that "
                "is settled a period before. Add errors, or use jd.CentralDifferenceKalman()."
            )
        if suited != filter and not self.is_linear_in_normal_shocks():
            warn(
                f"With no measurement error on {', '.join(exact)}, the "
                "weights are left uncorrected. The observables are not linear in normal shocks, so "
                "the likelihood is approximate. Pass weights='uncorrected' to accept that."
            )
        hidden = volatility_states(self.model.structure)
        if hidden and not (self.properties.linear or suited.learns_volatility):
            warn(
                f"{type(filter).__name__} learns next to nothing about {', '.join(hidden)}, which "
                "only scales a shock and so is uncorrelated with the data. Use a particle filter, "
                "such as jd.SmolyakParticle()."
            )
        return suited

    def _default_filter(self) -> Filter:
        if self.properties.linear:
            return Kalman()
        is_cubic = self.solver is not None and self.solver.degree == 3
        is_large = len(self.model.states) > _MOST_STATES_FOR_CUBICS
        return CentralDifferenceKalman() if is_cubic and is_large else SmolyakKalman()

    def with_error_scales(self, scales: Any) -> "Problem":
        if scales is None:
            return self
        if self.solver is None:
            raise Error("A StateSpace takes a noise_covariance for each period, not error_scales.")
        if isinstance(self.init, str) and self.init == "diffuse":
            raise Error("init='diffuse' needs errors of a constant size. Use init='wide'.")
        sample, structure = self.sample.with_error_scales(scales), self.model.structure
        for name, loadings in zip(structure.observables, structure.error_loadings, strict=True):
            if name in scales and all(loading == 0 for loading in loadings):
                raise ModelError(f"error_scales: '{name}' has no measurement error to scale.")
        return self._replace(sample=sample)

    def with_solver(self, solver: Solver) -> "Problem":
        unread = self.model.calibration.derived | self.model.calibration.unused
        params = {name: value for name, value in self.base.items() if name not in unread}
        return model_problem(
            self.model, self.sample, self.observation, solver, None, self.init, params
        )

    def warn_about_scale(self) -> None:
        # A start of the user's own may be far from the steady state on purpose.
        if self.solver is not None and isinstance(self.init, str):
            theta, near = self.model.calibration.vector(self.base), self.shared.setup.near
            warn_about_scale(
                self.model, self.sample.data, self.observation, theta, near, self.solver.is_linear
            )

    def _spans_observables(self) -> bool:
        with concretely():
            verdict = _spans_observables(
                self.source, self.model.calibration.vector(self.base), self.shared
            )
        return is_traced(verdict) or bool(verdict)

    def is_linear_in_normal_shocks(self) -> bool:
        verdicts = []

        def judge(theta: jax.Array, shared: Any) -> None:
            form = DisturbanceForm(
                self.source.build(self.source.solve(theta, shared), shared).space
            )
            predicted_state, no_draw = form.space.initial.mean, jax.numpy.zeros(form.shocks)
            verdicts.append(form.measurement.additive)
            verdicts.append(all_normal(form.measurement.distributions))
            verdicts.append(is_affine(lambda draw: form.expected(predicted_state, draw), no_draw))

        jax.eval_shape(judge, self.model.calibration.vector(self.base), self.shared)
        return all(verdicts)


@functools.partial(jax.jit, static_argnums=0)
def _spans_observables(source: Source, theta: jax.Array, shared: Any) -> jax.Array:
    space, status, _ = source.build(source.solve(theta, shared), shared)
    return DisturbanceForm(space).spans_observables() | (status != 0)


def require_observables(model: Model) -> None:
    if not model.observables:
        raise ModelError("The model has no varobs or measurement equation, so nothing is observed.")
    if model.no_likelihood:
        raise ModelError(model.no_likelihood)


def model_problem(
    model: Model,
    sample: Sample,
    observation: Observation,
    solver: Solver | None,
    filter: Filter | None,
    init: Init,
    params: Params | None,
) -> Problem:
    structure, calibration = model.structure, model.calibration
    kind, given = checked_init(init, given_states(structure))
    if solver is None:
        linear = kind in NEED_KALMAN or (isinstance(filter, Filter) and filter.needs_linear_model)
        solver = Perturbation(order=1) if linear else default_solver(model)
    require_solver(solver)
    if kind in NEED_KALMAN and not solver.is_linear:
        raise Error(_needs_kalman(kind, solver.description))
    if kind == "diffuse":
        require_no_initial_values(structure)
    base = calibration.completed(model.starting_values | calibration.updated(params))
    theta = calibration.vector(base)
    known = kind == "steady_state" or (given is not None and not given.covariance.any())
    properties = space_properties(model, base, solver.is_linear, sample.data)
    properties = properties._replace(known_start=known)
    solver, setup = set_up_settled(model, solver, theta)
    shared = ModelInputs(setup, given)
    if kind == "stationary" and has_unit_root(structure, theta, shared.setup.near):
        kind = APART_FROM_UNIT_ROOTS
    source = ModelSource(structure, solver, kind, observation, solver.shock_distributions(model))
    return Problem(model, solver, sample, observation, init, base, source, shared, properties)


def _needs_kalman(init: str, method: str) -> str:
    option = "diffuse_filter" if init == "diffuse" else "lik_init=2"
    return (
        f"init='{init}' (Dynare's {option}) needs jd.Perturbation(order=1) with jd.Kalman(), not "
        f"{method}. For other methods, start from init='steady_state' or a mean and covariance."
    )


def space_problem(
    space: StateSpace | Builder, data: Any, params: Params | None, presample: int, priors: Priors
) -> Problem:
    if not isinstance(params, Mapping | None):
        raise ModelError(f"params must map names to values, and not be {params!r}.")
    if (checked(priors) or params) and isinstance(space, StateSpace):
        raise Error(
            "One StateSpace has no parameters. Pass a function from params to a StateSpace."
        )
    unnamed = isinstance(data, np.ndarray | jax.Array | list | tuple)
    table = (
        _unnamed_table(data)
        if unnamed
        else as_table(data.to_frame() if isinstance(data, pd.Series) else data)
    )
    params = dict(params or {})
    for name, prior in priors.items():
        if isinstance(prior, Prior):
            params.setdefault(name, prior.distribution().mean)
    source = UserSource(space, params, [str(name) for name in table.columns])
    if unnamed and len(table.columns) == len(source.observables):
        table.columns = list(source.observables)
    if source.periods not in (None, len(table)):
        raise DataError(
            f"noise_covariance has {source.periods} periods, but the data have {len(table)} rows."
        )
    model = source.model(params).with_priors(priors)
    base = model.calibration.checked(params)
    sample = Sample.of(observations(table, model.structure), presample, prefilter=False)
    return Problem(
        model, None, sample, Observation(), "stationary", base, source, None, source.properties
    )


def _unnamed_table(data: Any) -> pd.DataFrame:
    try:
        table = pd.DataFrame(np.asarray(data, dtype=float))
    except (TypeError, ValueError) as problem:
        raise DataError(f"The data must be numbers, a row for each period: {problem}") from None
    return table.rename(columns=lambda column: f"y{column + 1}")
