"""Search hard for one steady state, outside compiled code, or name the equations in the way."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxdsge.backend.interpreter import jit_when_hot
from jaxdsge.errors import SolveError, warn
from jaxdsge.model.model import Model
from jaxdsge.model.steady_formulas import why_given_up
from jaxdsge.model.structure import Structure
from jaxdsge.solvers.steady_state.roots import STABLE_BELOW, root_moduli
from jaxdsge.solvers.steady_state.system import (
    TOLERANCE,
    Anchor,
    Linearisation,
    SteadySystem,
    steady_state,
)

_DEFAULT_START = 0.5
_RESTARTS, _LOOKS_FOR_ANOTHER = 60, 20


class _Attempt(NamedTuple):
    ok: Any
    values: Any
    residual: Any
    misfit: Any
    linearisation: Linearisation


@functools.partial(jit_when_hot, static_argnums=0)
def _attempt(structure: Structure, theta: Array, near: Anchor) -> _Attempt:
    found = steady_state(structure, theta, near)
    return _Attempt(found.ok, found.values, found.residual, found.misfit, found.linearisation)


@functools.partial(jit_when_hot, static_argnums=0)
def _linearised(system: SteadySystem, theta: Array, unknowns: Array) -> tuple[Array, Array]:
    return system.linearise(unknowns, theta)


def anchor(structure: Structure, theta: np.ndarray, values: np.ndarray) -> Anchor:
    """From the steady state of all of (s, x)."""
    system = SteadySystem(structure)
    levels = np.asarray(values)[system.positions]
    return Anchor(np.log(levels, out=levels.copy(), where=system.in_logs), theta)


def find_steady_state(model: Model, theta: np.ndarray, near: Anchor | None = None) -> np.ndarray:
    """The steady state of (s, x). `near` is another one, to start from."""
    structure, failures = model.structure, []
    fresh = ((Anchor(guess, theta), abandons) for guess, abandons in _guesses(model, theta))
    for start, abandons_start_values in itertools.chain([(near, False)] if near else [], fresh):
        found = _attempt.on_host(structure, theta, start)
        if found.ok:
            if (found.misfit > TOLERANCE).any():
                warn(_inexact(structure, found))
            if abandons_start_values:
                warn("The start values led to no steady state, but others did: check the result.")
            unknowns = anchor(structure, theta, found.values).guess
            pinpointed = start is near or np.allclose(unknowns, start.guess, 1e-3, 1e-6)
            return (
                found.values if pinpointed else _prefer_determinate(structure, theta, found, fresh)
            )
        misfit = np.nan_to_num(found.misfit, nan=np.inf, posinf=np.inf)
        failures.append((misfit, found.values, found.residual))
    if reason := why_given_up(structure, theta):
        raise SolveError(reason)
    raise SolveError(_explain(structure, *min(failures, key=lambda failure: failure[0].max())))


def linearise_near(
    structure: Structure, theta: np.ndarray, near: Anchor
) -> tuple[np.ndarray, Linearisation] | None:
    """The steady state and the slopes there, if one attempt finds them. Nothing new is compiled."""
    found = _attempt.on_host(structure, theta, near)
    return (found.values, found.linearisation) if found.ok else None


def _prefer_determinate(
    structure: Structure, theta: np.ndarray, first: _Attempt, starts: Iterator[tuple[Anchor, bool]]
) -> np.ndarray:
    """A rough guess can lead to a second steady state, such as a Taylor rule's deflationary one."""

    def determinate(found: _Attempt) -> bool:
        if not (found.ok and np.isfinite(found.linearisation).all()):
            return False
        return np.sum(root_moduli(found.linearisation) < STABLE_BELOW) == len(structure.states)

    if not determinate(first):
        for start, _ in itertools.islice(starts, _LOOKS_FOR_ANOTHER):
            found = _attempt.on_host(structure, theta, start)
            if determinate(found):
                warn(
                    "The start values led to a steady state that has no unique stable solution. "
                    "Another has one, and is used: check it, or give closer start values."
                )
                return found.values
    return first.values


def _guesses(model: Model, theta: np.ndarray) -> Iterator[tuple[np.ndarray, bool]]:
    system = SteadySystem(model.structure)
    given = np.array([model.steady_state_guess.get(name, np.nan) for name in system.names])
    ours = np.isnan(given) | (system.in_logs & (given <= 0))
    default = np.where(system.in_logs | (not model.structure.states_are_lags), _DEFAULT_START, 0.0)
    levels = np.where(ours, default, given)
    start = np.log(levels, out=levels.copy(), where=system.in_logs)
    generator = np.random.default_rng(0)
    for restart in range(_RESTARTS if system.names else 1):
        # First vary only the guesses that are ours, then the user's too, each time more widely.
        everything = restart > 0 and (restart >= _RESTARTS // 3 or not ours.any())
        noise = generator.normal(0, 1.5 * min(restart / 10, 1), len(start)) * (ours | everything)
        guess = start + noise * np.where(system.in_logs, 1.0, np.maximum(np.abs(start), 0.5))
        abandons = everything and not ours.all()
        yield guess, abandons
        if system.names:
            yield _trust_region(system, theta, guess), abandons


def _trust_region(system: SteadySystem, theta: np.ndarray, guess: np.ndarray) -> np.ndarray:
    """Slower than Newton's method, but it gets past a rough guess's nearly singular Jacobians."""
    from scipy import optimize

    units = np.where(system.in_logs, 1.0, np.maximum(np.abs(guess), 1.0))

    def relative(unknowns: np.ndarray) -> np.ndarray:
        # Over the gradient at this very point, so that shrinking all of its terms is no way to
        # shrink a residual.
        residual, jacobian = _linearised.on_host(system, theta, unknowns)
        size = np.linalg.norm(jacobian * units, axis=1)
        return residual / np.where(size == 0, 1.0, size)

    try:
        with np.errstate(all="ignore"):
            return optimize.least_squares(relative, guess, x_scale=units, max_nfev=100).x
    except ValueError:  # It met a point where the equations are undefined.
        return guess


def _inexact(structure: Structure, found: _Attempt) -> str:
    equations = structure.transitions + structure.conditions + structure.static_conditions
    row = int(np.argmax(np.where(found.misfit > TOLERANCE, np.abs(found.residual), 0.0)))
    unchecked = np.isinf(structure.steady_tolerance)
    return (
        f"The file's steady state leaves a residual of {found.residual[row]:.3g} in the equation "
        f"on {equations[row]}. As in Dynare, the model is approximated there all the same, since "
        + ("the file has nocheck or diffuse_filter." if unchecked else "that is within solve_tolf.")
    )


def _explain(
    structure: Structure, misfit: np.ndarray, values: np.ndarray, residual: np.ndarray
) -> str:
    value_of = dict(zip(structure.states + structure.policies, values, strict=True))
    shown = structure.declared or tuple(value_of)
    equations = structure.transitions + structure.conditions + structure.static_conditions
    if SteadySystem(structure).names:
        lines = ["No steady state was found. Give better start values, or check the equations."]
    else:
        lines = ["The analytic steady state does not satisfy the model's equations."]
    lines.append("At " + ", ".join(f"{name} = {value_of[name]:.6g}" for name in shown) + ":")
    written = [row for row in np.argsort(-misfit, kind="stable") if equations[row].text]
    for row in written[:5]:
        if misfit[row] > TOLERANCE or row == written[0]:
            finite = np.isfinite(residual[row])
            problem = f"has residual {residual[row]:.3g}" if finite else "is not defined"
            lines.append(f"  the equation on {equations[row]} {problem}")
    formulas = [
        f"{e.name} on line {e.line}" for e in structure.analytic_steady_state if e.name in shown
    ]
    if formulas:
        lines.append(f"Analytic: {', '.join(formulas)}.")
    return "\n".join(lines)
