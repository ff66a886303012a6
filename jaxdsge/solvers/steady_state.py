"""The deterministic steady state: analytic where given, numerical elsewhere, always checked."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.errors import SolveError, warn
from jaxdsge.model import symbols
from jaxdsge.model.equations import Equations, parameter_values
from jaxdsge.model.lowering import evaluate
from jaxdsge.model.model import Model, Structure
from jaxdsge.numerics.implicit import implicit_root, least_squares_tangent
from jaxdsge.numerics.linalg import stack
from jaxdsge.numerics.newton import least_squares_step, newton, with_jacobian

# A residual counts as zero below this share of the size of its equation's terms.
_TOLERANCE = 1e-8
# A variable nearer to zero than this counts as this large when terms are sized.
_SMALLEST_SIZE = 1e-3
_DEFAULT_START = 0.5
_RESTARTS = 100


class Linearisation(NamedTuple):
    """`Equations.without_shocks` at the steady state, with its slopes in (s, x) and (s', x')."""

    residual: Array
    today: Array
    tomorrow: Array


class SteadyState(NamedTuple):
    equations: Equations
    linearisation: Linearisation
    misfit: Array  # by equation, relative to the size of its terms

    @property
    def values(self) -> Array:
        return jnp.concatenate([self.equations.steady_states, self.equations.steady_policies])

    @property
    def ok(self) -> Array:
        return (self.misfit <= _TOLERANCE).all() & jnp.isfinite(self.values).all()


def steady_state(structure: Structure, theta: Array, start: Array) -> SteadyState:
    """`start` holds a guess for the states and then the policies."""
    values = _solve(structure, theta, start)
    equations, count = Equations(structure, theta, values), len(structure.states)

    def residual(both: Array) -> Array:
        now, then = jnp.split(both, 2)
        return equations.without_shocks(now[:count], now[count:], then[:count], then[count:])

    value, jacobian = with_jacobian(residual)(jnp.tile(values, 2))
    sizes = jnp.abs(jacobian) * jnp.tile(jnp.maximum(jnp.abs(values), _SMALLEST_SIZE), 2)
    size = jnp.where(jnp.isfinite(sizes), sizes, 0.0).sum(axis=1)
    misfit = lax.stop_gradient(jnp.where(value == 0, 0.0, jnp.abs(value) / size))
    return SteadyState(equations, Linearisation(value, *jnp.split(jacobian, 2, axis=1)), misfit)


def _solve(structure: Structure, theta: Array, start: Array) -> Array:
    names, count = structure.states + structure.policies, len(structure.states)
    formulas = {equation.name: equation.expression for equation in structure.analytic_steady_state}
    free = [name for name in names if name not in formulas]
    # Searching in logs keeps a variable positive, and straightens its powers.
    in_logs = np.array([structure.must_be_positive(name) for name in free], dtype=bool)

    def completed(unknowns: Array, theta: Array) -> Array:
        levels = [jnp.exp(u) if log else u for u, log in zip(unknowns, in_logs, strict=True)]
        known = parameter_values(structure, theta)
        known.update(zip(map(symbols.current, free), levels, strict=True))
        return stack(evaluate((formulas.get(n, symbols.current(n)) for n in names), known))

    if not free:
        return completed(jnp.zeros(0), theta)

    # Every equation is kept, however few the unknowns: least squares needs no choice among them.
    def residual(unknowns: Array, theta: Array) -> Array:
        values = completed(unknowns, theta)
        s, x = values[:count], values[count:]
        return Equations(structure, theta, values).without_shocks(s, x, s, x)

    guess = lax.stop_gradient(start[np.array([names.index(name) for name in free])])
    root = newton(
        with_jacobian(functools.partial(residual, theta=lax.stop_gradient(theta))),
        jnp.where(in_logs, jnp.log(guess), guess),
        small=lambda step, at: (jnp.abs(step) <= 1e-10 * (jnp.abs(at) + _SMALLEST_SIZE)).all(),
        max_iterations=200,
        step=least_squares_step,
        shortest_step=1e-9,
        equations=len(names),
    )
    return completed(implicit_root(residual, root.value, theta, least_squares_tangent), theta)


@functools.partial(jax.jit, static_argnums=0)
def _attempt(structure: Structure, theta: Array, start: Array) -> tuple[Array, ...]:
    found = steady_state(structure, theta, start)
    return found.ok, found.values, found.linearisation.residual, found.misfit


def find_steady_state(
    model: Model, theta: np.ndarray, first_guess: np.ndarray | None = None
) -> np.ndarray:
    """Search hard, outside compiled code, and raise an error that names the worst equations."""
    structure = model._structure
    names = structure.states + structure.policies
    analytic = {equation.name for equation in structure.analytic_steady_state}
    given = np.array([model._start_values.get(name, np.nan) for name in names])
    starts = [] if first_guess is None else [first_guess]
    starts.append(np.where(np.isnan(given), _DEFAULT_START, given))
    honoured = len(starts) + _RESTARTS // 2
    if len(analytic) < len(names):
        factors = np.exp(np.random.default_rng(0).normal(0, 1.5, (_RESTARTS, len(names))))
        # First vary only the guesses that are ours, then the user's too.
        factors[: _RESTARTS // 2, ~np.isnan(given)] = 1
        starts += list(starts[-1] * factors)
    failures = []
    for attempt, start in enumerate(starts):
        ok, values, residual, misfit = jax.device_get(_attempt(structure, theta, start))
        if ok:
            if attempt >= honoured and model._start_values:
                warn("The start values led to no steady state, but others did: check the result.")
            return values
        failures.append((np.nan_to_num(misfit, nan=np.inf, posinf=np.inf), values, residual))
    raise SolveError(_explain(structure, *min(failures, key=lambda failure: failure[0].max())))


def _explain(
    structure: Structure, misfit: np.ndarray, values: np.ndarray, residual: np.ndarray
) -> str:
    value_of = dict(zip(structure.states + structure.policies, values, strict=True))
    formulas, equations = (
        structure.analytic_steady_state,
        structure.transitions + structure.conditions,
    )
    if len(formulas) == len(values):
        lines = ["The analytic steady state does not satisfy the model's equations."]
    else:
        lines = ["No steady state was found. Give better start values, or check the equations."]
    lines.append("At " + ", ".join(f"{name} = {v:.6g}" for name, v in value_of.items()) + ":")
    for row in np.argsort(-misfit, kind="stable")[:5]:
        if misfit[row] > _TOLERANCE:
            finite = np.isfinite(residual[row])
            problem = f"has residual {residual[row]:.3g}" if finite else "is not defined"
            lines.append(f"  the equation on {equations[row]} {problem}")
    if formulas:
        lines.append("Analytic: " + ", ".join(f"{e.name} on line {e.line}" for e in formulas) + ".")
    return "\n".join(lines)
