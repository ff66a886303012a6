"""A model's functions in JAX, bound to one parameter vector and its steady state."""

import functools
import itertools
from collections.abc import Iterable, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.backend.compiler.stacking import stack, unstack
from jaxdsge.model import symbols
from jaxdsge.model.lowered import lowered
from jaxdsge.model.lowering import Program, evaluate
from jaxdsge.model.structure import Structure
from jaxdsge.numerics.cholesky import semidefinite_cholesky
from jaxdsge.numerics.linalg import matmul
from jaxdsge.numerics.newton import with_jacobian
from jaxdsge.numerics.probability.distributions import Distribution


def constants_of(
    program: Program, structure: Structure, theta: Array, steady: Iterable
) -> list[Array]:
    """Evaluate the program's constants. `steady` holds the states and then the policies."""
    return evaluate(program.constants, _constant_symbols(structure, theta, steady))


def _constant_symbols(structure: Structure, theta: Array, steady: Iterable) -> dict:
    values = dict(zip(map(symbols.current, structure.parameters), unstack(theta), strict=True))
    names = structure.states + structure.policies
    values.update(zip(map(symbols.steady, names), unstack(steady), strict=True))
    return values


class Equations(eqx.Module):
    """The functions f, h, g and m of a `Structure`, at the parameter vector `theta`.

    Each function takes and returns vectors, ordered as in the structure.
    """

    structure: Structure = eqx.field(static=True)
    theta: Array
    steady_states: Array
    steady_policies: Array
    constants: list[Array]

    def __init__(self, structure: Structure, theta: Array, steady: Array):
        """`steady` holds the states and then the policies."""
        self.structure, self.theta = structure, theta
        self.steady_states, self.steady_policies = jnp.split(steady, [len(structure.states)])
        self.constants = constants_of(lowered(structure).program, structure, theta, steady)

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

    def relative_f(self, s: Array, x: Array, z: Array, policy_sizes: Array) -> Array:
        """Each condition over its sensitivity: about the relative change in x that would meet it.

        A factor common to a condition's terms cancels. So marginal utilities that vary by orders
        of magnitude become a ratio that is nearly linear in the policies.
        """
        if lowered(self.structure).packed["conditions"]:
            return self._relative_f_of_many(s, x, z, policy_sizes)
        program = lowered(self.structure).sensitivities
        values = self._symbol_values(s=s, x=x, z=z, size=policy_sizes)
        steady = unstack(self.steady_states) + unstack(self.steady_policies)
        constants = constants_of(program, self.structure, self.theta, steady)
        values.update(zip(program.constants.values(), constants, strict=True))
        terms = (evaluate(group, values) for group in program.groups.values())
        return stack(list(map(_over_norm, unstack(self.f(s, x, z)), terms)))

    def _relative_f_of_many(self, s: Array, x: Array, z: Array, policy_sizes: Array) -> Array:
        """`relative_f` with the slopes from JAX: symbolic ones take long for many equations."""
        sizes = jnp.concatenate([policy_sizes, z])

        def moved(shares: Array) -> Array:
            by_x, by_z = jnp.split(shares * sizes, [len(x)])
            return self.f(s, x + by_x, z + by_z)

        value, slopes = with_jacobian(moved)(jnp.zeros_like(sizes))
        slopes = jnp.where(self.dependence("conditions", "x").any(1, keepdims=True), slopes, 0.0)
        largest = lax.stop_gradient(jnp.abs(slopes).max(axis=1))
        shrink = 1 / jnp.where(largest == 0, 1.0, largest)
        squares = jnp.sum((slopes * shrink[:, None]) ** 2, axis=1)
        return value * shrink * lax.rsqrt(squares + (largest == 0))

    def expected_h(
        self, weights: np.ndarray, s: Array, x: Array, e: Array, s_next: Array, x_next: Array
    ) -> Array:
        """The weighted sum of h over nodes, which are the rows of `e`, `s_next` and `x_next`."""
        packed = lowered(self.structure).packed["expectations"]
        if not packed:
            values = jax.vmap(lambda *node: self.h(s, x, *node))(e, s_next, x_next)
            return jnp.sum(weights[:, None] * values, axis=0)
        # With the nodes last, the innermost loop is the long one.
        vectors = {"s": s, "x": x, **self._constant_vectors()}
        vectors = {name: vector[:, None] for name, vector in vectors.items()}
        return packed({**vectors, "e": e.T, "s_next": s_next.T, "x_next": x_next.T}) @ weights

    def definitions(self, s: Array, x: Array, z: Array) -> Array:
        return self._evaluate("definitions", s=s, x=x, z=z)

    def variables(self, s: Array, x: Array, z: Array) -> Array:
        """The values of `Structure.variables`, in logarithms where they are reported so."""
        declared = self.structure.declared
        if not declared:
            return jnp.concatenate([s, x, z, self.definitions(s, x, z), self.m(s, x, z)])
        logged, levels = np.isin(declared, list(self.structure.logged)), x[: len(declared)]
        if not logged.any():
            return levels
        return jnp.where(logged, jnp.log(jnp.where(logged, levels, 1.0)), levels)

    @property
    def state_units(self) -> Array:
        """To first order, each state's move for a unit move of its variable as that is reported."""
        return jnp.where(self._logged_states, self.steady_states, 1.0)

    def linearised(self, levels: Array) -> Array:
        """The states of a linear solution whose lags are at these levels.

        Under loglinear that solution is linear in the logarithms, so a level k becomes k* (1 +
        log(k / k*)), where k* is its steady state.
        """
        logs = jnp.log(jnp.where(self._logged_states, levels / self.state_units, 1.0))
        return jnp.where(self._logged_states, self.steady_states * (1 + logs), levels)

    @property
    def _logged_states(self) -> np.ndarray:
        stems = (state.partition("(")[0] for state in self.structure.states)
        return np.array([stem in self.structure.logged for stem in stems], bool)

    def without_shocks(self, s: Array, x: Array, s_next: Array, x_next: Array) -> Array:
        """The residuals of the transitions and then of the conditions, under certainty."""
        z = self.h(s, x, self.no_shock, s_next, x_next)
        return jnp.concatenate([s_next - self.g(s, x, self.no_shock), self.f(s, x, z)])

    def static_conditions(self, s: Array, x: Array) -> Array:
        return self._evaluate("static_conditions", s=s, x=x)

    def values_of(self, expressions: list, given: Mapping = {}, /, **vectors: Array) -> list[Array]:
        """Evaluate any formulas in the model's symbols.

        `vectors` gives any of s, x, z, e, s_next and x_next, and `given` the values of other
        symbols.
        """
        steady = unstack(self.steady_states) + unstack(self.steady_policies)
        constants = _constant_symbols(self.structure, self.theta, steady)
        return evaluate(expressions, {**constants, **given, **self._symbol_values(**vectors)})

    def dependence(self, group: str, *arguments: str) -> np.ndarray:
        """Which equations of a group (rows) hold which entries of the arguments (columns)."""
        inputs = [
            symbol for name in arguments for symbol in lowered(self.structure).arguments[name]
        ]
        used = lowered(self.structure).used[group]
        column = {symbol: position for position, symbol in enumerate(inputs)}
        table = np.zeros((len(used), len(inputs)), dtype=bool)
        for row, held in zip(table, used, strict=True):
            row[[column[symbol] for symbol in held if symbol in column]] = True
        return table

    @property
    def no_shock(self) -> Array:
        return jnp.zeros(len(self.structure.shocks))

    @property
    def additive_shocks(self) -> bool:
        """Whether g is a function of (s, x) plus a constant matrix times the shocks."""
        return lowered(self.structure).additive_shocks

    @property
    def measures_expectations(self) -> bool:
        return lowered(self.structure).measures_expectations

    @property
    def shock_factor(self) -> Array:
        """The lower Cholesky factor of the shocks' covariance."""
        return self._factor(self.structure.shocks)

    @property
    def noise_factor(self) -> Array:
        """Observables x measurement errors: the effect of one standard deviation of each."""
        errors = self.structure.measurement_errors
        loadings = self._evaluate("error_loadings")
        loadings = loadings.reshape(len(self.structure.measurements), len(errors))
        return matmul(loadings, self._factor(errors))

    def distributions_of(self, names: tuple[str, ...]) -> tuple[Distribution, ...]:
        """The laws of these shocks or errors, with any parameter of theirs at its value."""
        return tuple(law.at(self.parameter) for law in self.structure.distributions_of(names))

    def parameter(self, name: str) -> Array:
        return self.theta[self.structure.parameters.index(name)]

    def _factor(self, names: tuple[str, ...]) -> Array:
        """The lower Cholesky factor of these names' covariance. NaN if no such matrix exists."""
        sizes = stack([self.parameter(symbols.stderr_name(name)) for name in names])
        pairs = [
            (i, j, symbols.corr_name(first, second))
            for (i, first), (j, second) in itertools.permutations(enumerate(names), 2)
            if symbols.corr_name(first, second) in self.structure.parameters
        ]
        if not pairs:
            return jnp.diag(sizes)
        rows, columns, parameters = zip(*pairs, strict=True)
        half = (
            jnp.zeros((len(names),) * 2)
            .at[rows, columns]
            .set(stack(list(map(self.parameter, parameters))))
        )
        correlation = jnp.eye(len(names)) + half + half.T
        factor, _ = semidefinite_cholesky(correlation, jnp.ones(len(names)))
        valid = (jnp.abs(matmul(factor, factor.T) - correlation) < 1e-9).all()
        return jnp.where(valid, sizes[:, None] * factor, jnp.nan)

    def _constant_vectors(self) -> dict[str, Array]:
        positions = lowered(self.structure).constant_vectors
        return {
            name: stack([self.constants[i] for i in vector]) for name, vector in positions.items()
        }

    def _symbol_values(self, **vectors: Array) -> dict:
        arguments = lowered(self.structure).arguments
        pairs = (
            zip(arguments[name], unstack(vector), strict=True) for name, vector in vectors.items()
        )
        return dict(itertools.chain.from_iterable(pairs))

    def _evaluate(self, group: str, **vectors: Array) -> Array:
        if packed := lowered(self.structure).packed[group]:
            return packed(vectors | self._constant_vectors())
        program, values = lowered(self.structure).program, self._symbol_values(**vectors)
        values.update(zip(program.constants.values(), self.constants, strict=True))
        return stack(evaluate(program.groups[group], values))


def _over_norm(value: Array, terms: list[Array]) -> Array:
    """`value` over the Euclidean norm of `terms`, unless that is zero. Nothing can overflow."""
    if not terms:
        return value
    largest = lax.stop_gradient(functools.reduce(jnp.maximum, map(jnp.abs, terms)))
    shrink = 1 / jnp.where(largest == 0, 1.0, largest)
    squares = sum((term * shrink) ** 2 for term in terms)
    return value * shrink * lax.rsqrt(squares + (largest == 0))
