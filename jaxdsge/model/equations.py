"""A model's functions in JAX, bound to one parameter vector and its steady state."""

import functools

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import sympy
from jax import Array

from jaxdsge.model import symbols
from jaxdsge.model.lowering import Program, evaluate
from jaxdsge.model.model import Structure
from jaxdsge.numerics.linalg import stack

_GROUPS = (
    "conditions",
    "expectations",
    "transitions",
    "measurements",
    "euler_errors",
    "definitions",
)


class _Lowered:
    def __init__(self, structure: Structure):
        expectations = [equation.name for equation in structure.expectations]
        self.arguments = {
            "s": [symbols.current(name) for name in structure.states],
            "x": [symbols.current(name) for name in structure.policies],
            "z": [symbols.current(name) for name in expectations],
            "e": [symbols.current(name) for name in structure.shocks],
            "s_next": [symbols.lead(name) for name in structure.states],
            "x_next": [symbols.lead(name) for name in structure.policies],
        }
        self.terms = [sympy.Add.make_args(e.expression) for e in structure.conditions]
        groups = {name: [e.expression for e in getattr(structure, name)] for name in _GROUPS}
        groups["error_loadings"] = [entry for row in structure.error_loadings for entry in row]
        groups["condition_terms"] = [term for terms in self.terms for term in terms]
        variables = frozenset(symbol for group in self.arguments.values() for symbol in group)
        self.program = Program(groups, variables, structure.positive)

        self.measures_expectations = any(m.has(*self.arguments["z"]) for m in groups["measurements"])
        shocks = self.arguments["e"]
        loadings = [g.diff(shock) for g in groups["transitions"] for shock in shocks]
        self.additive_shocks = all(variables.isdisjoint(entry.free_symbols) for entry in loadings)


_lowered = functools.lru_cache(maxsize=64)(_Lowered)


def parameter_values(structure: Structure, theta: Array) -> dict:
    return dict(zip(map(symbols.current, structure.parameters), theta, strict=True))


class Equations(eqx.Module):
    """Each function takes and returns vectors, ordered as in the structure."""

    structure: Structure = eqx.field(static=True)
    theta: Array
    steady_states: Array
    steady_policies: Array
    constants: list[Array]

    def __init__(self, structure: Structure, theta: Array, steady: Array):
        """`steady` holds the states and then the policies."""
        self.structure, self.theta = structure, theta
        self.steady_states, self.steady_policies = jnp.split(steady, [len(structure.states)])
        names = structure.states + structure.policies
        values = parameter_values(structure, theta)
        values.update(zip(map(symbols.steady, names), steady, strict=True))
        self.constants = evaluate(_lowered(structure).program.constants, values)

    def f(self, s: Array, x: Array, z: Array) -> Array:
        return self._evaluate("conditions", s=s, x=x, z=z)

    def h(self, s: Array, x: Array, e: Array, s_next: Array, x_next: Array) -> Array:
        return self._evaluate("expectations", s=s, x=x, e=e, s_next=s_next, x_next=x_next)

    def g(self, s: Array, x: Array, e: Array) -> Array:
        return self._evaluate("transitions", s=s, x=x, e=e)

    def m(self, s: Array, x: Array, z: Array) -> Array:
        return self._evaluate("measurements", s=s, x=x, z=z)

    def euler_errors(self, s: Array, x: Array, z: Array) -> Array:
        return self._evaluate("euler_errors", s=s, x=x, z=z)

    def condition_sizes(self, s: Array, x: Array, z: Array) -> Array:
        """The largest term of each condition; 1 where a single term leaves nothing to compare."""
        counts = [len(terms) for terms in _lowered(self.structure).terms]
        terms = jnp.abs(self._evaluate("condition_terms", s=s, x=x, z=z))
        sizes = stack([own.max() for own in jnp.split(terms, np.cumsum(counts)[:-1])])
        return jnp.where((np.array(counts) > 1) & (sizes > 0), sizes, 1.0)

    def variables(self, s: Array, x: Array, z: Array) -> Array:
        definitions = self._evaluate("definitions", s=s, x=x, z=z)
        return jnp.concatenate([s, x, z, definitions, self.m(s, x, z)])

    def without_shocks(self, s: Array, x: Array, s_next: Array, x_next: Array) -> Array:
        """The residuals of the transitions and then of the conditions, under certainty."""
        z = self.h(s, x, self.no_shock, s_next, x_next)
        return jnp.concatenate([s_next - self.g(s, x, self.no_shock), self.f(s, x, z)])

    @property
    def no_shock(self) -> Array:
        return jnp.zeros(len(self.structure.shocks))

    @property
    def additive_shocks(self) -> bool:
        """Whether g is a function of (s, x) plus a constant matrix times the shocks."""
        return _lowered(self.structure).additive_shocks

    @property
    def measures_expectations(self) -> bool:
        return _lowered(self.structure).measures_expectations

    @property
    def shock_factor(self) -> Array:
        """The lower Cholesky factor of the shocks' covariance."""
        return jnp.diag(self._sizes(self.structure.shocks))

    @property
    def noise_factor(self) -> Array:
        """Observables x measurement errors: the effect of one standard deviation of each."""
        errors = self.structure.measurement_errors
        loadings = self._evaluate("error_loadings")
        return loadings.reshape(len(self.structure.measurements), len(errors)) * self._sizes(errors)

    def parameter(self, name: str) -> Array:
        return self.theta[self.structure.parameters.index(name)]

    def _sizes(self, shocks: tuple[str, ...]) -> Array:
        return stack([self.parameter(symbols.stderr_name(shock)) for shock in shocks])

    def _evaluate(self, group: str, **vectors: Array) -> Array:
        lowered = _lowered(self.structure)
        values = dict(zip(lowered.program.constants.values(), self.constants, strict=True))
        for name, vector in vectors.items():
            values.update(zip(lowered.arguments[name], vector, strict=True))
        return stack(evaluate(lowered.program.groups[group], values))
