"""The model: 0 = f(s, x, z), z = E h(s, x, e', s', x'), s' = g(s, x, e'), y = m(s, x, z) + u."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import sympy
from jax import Array

from jaxdsge.errors import ModelError, suggestion
from jaxdsge.model import symbols
from jaxdsge.model.priors import Prior
from jaxdsge.numerics.linalg import stack
from jaxdsge.runtime import require_float64

Params = Mapping[str, Any]


@dataclass(frozen=True)
class Equation:
    """An expression, the variable that it gives (if any), and where the user wrote it."""

    name: str
    expression: sympy.Expr
    line: int
    text: str

    def __str__(self) -> str:
        text = self.text if len(self.text) <= 70 else f"{self.text[:67]}..."
        return f"line {self.line} ({text})"


@dataclass(frozen=True)
class Structure:
    """The equations alone. Equal structures share compiled code, whatever the parameter values."""

    conditions: tuple[Equation, ...]  # f
    expectations: tuple[Equation, ...]  # h
    transitions: tuple[Equation, ...]  # g
    measurements: tuple[Equation, ...]  # m, without its errors
    euler_errors: tuple[Equation, ...]
    definitions: tuple[Equation, ...]  # reported variables that are functions of s, x and z
    analytic_steady_state: tuple[Equation, ...]  # in parameters and the variables not listed here
    policies: tuple[str, ...]
    shocks: tuple[str, ...]
    measurement_errors: tuple[str, ...]
    error_loadings: tuple[tuple[sympy.Expr, ...], ...]  # observables x measurement errors
    parameters: tuple[str, ...]  # the order of the parameter vector
    positive: frozenset[sympy.Expr]  # terms that the equations need to be positive

    @functools.cached_property
    def _hash(self) -> int:
        return hash((self.conditions, self.transitions, self.measurements, self.parameters))

    def __hash__(self) -> int:
        return self._hash

    @property
    def states(self) -> tuple[str, ...]:
        return tuple(equation.name for equation in self.transitions)

    @property
    def observables(self) -> tuple[str, ...]:
        return tuple(equation.name for equation in self.measurements)

    @property
    def variables(self) -> tuple[str, ...]:
        """Everything that a solution reports, in the order of `Equations.variables`."""
        derived = self.expectations + self.definitions + self.measurements
        return self.states + self.policies + tuple(equation.name for equation in derived)

    def must_be_positive(self, variable: str) -> bool:
        return not self.positive.isdisjoint({symbols.current(variable), symbols.lead(variable)})


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A model and its calibration. Get one from `jd.load`, `jd.parse` or `jd.example`."""

    name: str
    _structure: Structure
    _calibration: Mapping[str, float]
    _priors: Mapping[str, Prior] = field(default_factory=dict)
    _initial_draws: Mapping[str, Prior] = field(default_factory=dict)
    _start_values: Mapping[str, float] = field(default_factory=dict)
    _bounds: Mapping[str, tuple[float, float]] = field(default_factory=dict)

    @property
    def params(self) -> dict[str, float]:
        """The calibration, as a copy. A parameter that the file leaves unset is absent."""
        order = self._structure.parameters
        return {name: self._calibration[name] for name in order if name in self._calibration}

    @property
    def states(self) -> tuple[str, ...]:
        return self._structure.states

    @property
    def policies(self) -> tuple[str, ...]:
        return self._structure.policies

    @property
    def shocks(self) -> tuple[str, ...]:
        """The shocks to the states, in the column order of `simulate(shocks=...)`."""
        return self._structure.shocks

    @property
    def observables(self) -> tuple[str, ...]:
        return self._structure.observables

    @property
    def estimated(self) -> tuple[str, ...]:
        """The parameters that have priors."""
        return tuple(self._priors)

    def log_prior(self, params: Params | None = None) -> Array:
        """The log prior density at the calibration, overridden by `params`."""
        values = self._values(params)
        self._require_set(values, self.estimated)
        terms = (
            prior.log_density(jnp.asarray(values[name], dtype=float))
            for name, prior in self._priors.items()
        )
        return sum(terms, jnp.asarray(0.0))

    def __repr__(self) -> str:
        roles = ("states", "policies", "shocks", "observables")
        listed = "; ".join(f"{role} {', '.join(getattr(self, role)) or 'none'}" for role in roles)
        return f"<Model {self.name}: {listed}>"

    def _values(self, params: Params | None) -> dict[str, Any]:
        return {**self._calibration, **self._checked(params)}

    def _checked(self, params: Params | None) -> dict[str, Any]:
        require_float64()
        if params is not None and not hasattr(params, "items"):
            raise ModelError(f"params must map names to values, and not be {params!r}.")
        values: dict[str, Any] = {}
        for name, value in ({} if params is None else params).items():
            if name not in self._structure.parameters:
                sized = symbols.stderr_name(name)
                known = self._structure.parameters
                hint = suggestion(sized if sized in known else name, known)
                raise ModelError(f"The model has no parameter '{name}'.{hint}")
            values[name] = value if isinstance(value, jax.core.Tracer) else _numbers(name, value)
        return values

    def _require_set(self, values: Params, needed: tuple[str, ...]) -> None:
        unset = [name for name in needed if name not in values]
        if unset:
            raise ModelError(
                f"No value for {', '.join(map(self._with_first_use, unset))}. "
                "Set it in the model file, or pass it in params."
            )

    def _with_first_use(self, parameter: str) -> str:
        structure, symbol = self._structure, symbols.current(parameter.split()[-1])
        equations = structure.conditions + structure.expectations + structure.transitions
        equations += structure.measurements + structure.definitions
        lines = [equation.line for equation in equations if equation.expression.has(symbol)]
        return f"'{parameter}'" + (f" (used on line {min(lines)})" if lines else "")

    def _vector(self, params: Params | None) -> Any:
        """The parameter vector: a NumPy array unless a value is traced."""
        values = self._values(params)
        self._require_set(values, self._structure.parameters)
        for name, value in values.items():
            if np.ndim(value) != 0:
                raise ModelError(
                    f"Parameter '{name}' must be one number, but has shape {np.shape(value)}. "
                    "For many values, use likelihood.batch or jax.vmap."
                )
        ordered = [values[name] for name in self._structure.parameters]
        traced = any(isinstance(value, jax.core.Tracer) for value in ordered)
        return stack(ordered) if traced else np.array(ordered, dtype=float)


def require_model(model: object) -> None:
    if not isinstance(model, Model):
        raise ModelError(f"model must come from jd.load, jd.parse or jd.example, not be {model!r}.")


def _numbers(name: str, value: Any) -> np.ndarray:
    array = np.asarray(value)
    if array.dtype.kind not in "fiu":
        raise ModelError(f"Parameter '{name}' must be a real number, not {value!r}.")
    return array.astype(float)
