"""The points at which a path starts and ends, as functions of the parameters."""

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.backend.compiler.interpreter import jit_when_hot
from jaxdsge.backend.tracing import concretely, is_traced
from jaxdsge.errors import ModelError
from jaxdsge.model import symbols
from jaxdsge.model.lowering import evaluate
from jaxdsge.model.model import Model
from jaxdsge.model.structure import Equation, Structure
from jaxdsge.readers.scenario import Point
from jaxdsge.solvers.driver import calibrated_values
from jaxdsge.solvers.steady_state import inspection
from jaxdsge.solvers.steady_state.search import anchor, find_steady_state
from jaxdsge.solvers.steady_state.system import Anchor, SteadySystem, steady_state

Values = Mapping[str, Any]


def vector(entries: list) -> Any:
    """The entries as a NumPy array, or as a JAX array if one of them is traced."""
    return (jnp if is_traced(entries) else np).array(entries, dtype=float)


def parameters(model: Model, params: Values) -> Any:
    """The parameter vector. The shocks' sizes play no part in a path, and so may be unset."""
    sizes = (name for name in model.structure.parameters if name.startswith(("stderr ", "corr ")))
    values = {**dict.fromkeys(sizes, 0.0), **model.calibration.values, **params}
    return model.calibration.vector(values)


def steady_levels(model: Model) -> dict[str, float]:
    """The declared variables' steady state, as the command `steady` leaves it in a file."""
    return inspection.levels(model, parameters(model, {}))


def at_rest(model: Model, params: Values) -> tuple[Any, Any]:
    """The parameter vector, with those that the steady state sets, and the steady state of (s, x).

    Without a steady state it raises an error, or gives NaN if any parameter is traced.
    """
    concrete = {name: value for name, value in params.items() if not is_traced(value)}
    if len(concrete) == len(params):
        return _concretely_at_rest(model, tuple(parameters(model, params)))
    stand_ins = {n: x for n, x in model.starting_values.items() if n not in model.params}
    near = _anchor(model, tuple(parameters(model, stand_ins | concrete)))
    return _at_rest(model.structure, parameters(model, params), near)


@functools.lru_cache(maxsize=32)
def _anchor(model: Model, theta: tuple[float, ...]) -> Anchor:
    """The steady state at `theta`, searched for from the calibration's, as `jd.solve` does."""
    structure, wanted = model.structure, np.array(theta, dtype=float)
    for name, value in zip(structure.parameters, theta, strict=True):
        if not np.isfinite(value):
            raise ModelError(f"Parameter '{name}' cannot be {value:g}.")
    with concretely():
        near = anchor(structure, *calibrated_values(model, wanted))
        if np.array_equal(near.theta, wanted):
            return near
        return anchor(structure, wanted, find_steady_state(model, wanted, near))


@functools.lru_cache(maxsize=32)
def _concretely_at_rest(model: Model, theta: tuple[float, ...]) -> tuple[Any, Any]:
    answer = _anchor(model, theta)._replace(theta=None)
    return _at_rest.on_host(model.structure, np.array(theta, dtype=float), answer)


@functools.partial(jit_when_hot, static_argnums=0)
def _at_rest(structure: Structure, theta: Array, near: Anchor) -> tuple[Array, Array]:
    found = steady_state(structure, theta, near)
    return found.equations.theta, found.values * jnp.where(found.ok, 1.0, jnp.nan)


def levels_at(point: Point, model: Model, params: Values) -> dict[str, Any]:
    """The variables' levels at the start or the end of a path, by name.

    If the file gives a parameter another value at this point than in the simulation, `params` does
    not change it here.
    """
    if (steady := point.steady) is None:
        return dict(point.given)
    own, others = steady.calibration.values, model.calibration.values
    shared = {
        name: x for name, x in params.items() if name not in own or own[name] == others.get(name)
    }
    names = steady.states + steady.structure.policies
    return dict(zip(names, at_rest(steady, shared)[1], strict=True)) | dict(point.given)


def completed(structure: Structure, theta: Any, levels: Values) -> dict[str, Any]:
    """All of (s, x) by name, with the lags and auxiliary variables that `levels` imply at rest."""
    names = structure.states + structure.policies
    if structure.declared is None:
        return {name: levels[name] for name in names}
    known = dict(zip(map(symbols.current, structure.parameters), theta, strict=True))
    known |= {symbols.current(name): levels[name] for name in structure.declared}
    for formula in structure.analytic_steady_state:
        if formula.name in names and formula.name not in structure.declared:
            known[symbols.current(formula.name)] = evaluate([formula.expression], known)[0]
    return {name: known[symbols.current(name)] for name in names}


@functools.partial(jax.jit, static_argnums=0)
def with_lasting_shocks(structure: Structure, theta: Array, rest: Array, shocks: Array) -> Array:
    """The steady state if the shocks stay at these values, by homotopy from `rest`; or NaN."""
    lasting = _with_shocks_as_parameters(structure)
    in_logs, (start, old) = SteadySystem(lasting).in_logs, lax.stop_gradient((rest, theta))
    guess = jnp.where(in_logs, jnp.log(jnp.where(in_logs, start, 1.0)), start)
    near = Anchor(guess, jnp.concatenate([old, jnp.zeros(len(shocks))]))
    return _at_rest(lasting, jnp.concatenate([theta, shocks]), near)[1]


def _with_shocks_as_parameters(structure: Structure) -> Structure:
    names = tuple(f"lasting {shock}" for shock in structure.shocks)
    shocks = map(structure.shock_symbol, structure.shocks)
    swaps = dict(zip(shocks, map(symbols.current, names), strict=True))

    def swapped(equations: tuple[Equation, ...]) -> tuple[Equation, ...]:
        return tuple(replace(e, expression=e.expression.xreplace(swaps)) for e in equations)

    return replace(
        structure,
        transitions=swapped(structure.transitions),
        expectations=swapped(structure.expectations),
        parameters=structure.parameters + names,
        analytic_steady_state=(),
        steady_function=None,
        steady_tolerance=0.0,
    )
