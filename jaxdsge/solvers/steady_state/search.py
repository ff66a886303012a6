"""Search hard for one steady state, outside compiled code, or name the equations in the way."""

import functools
import itertools
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxdsge.backend.interpreter import jit_when_hot
from jaxdsge.errors import SolveError, listed, warn
from jaxdsge.model.model import Model
from jaxdsge.model.powers import positive_bases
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
from jaxdsge.solvers.steady_state.trust_region import Block, levenberg_marquardt, recursive_blocks

_DEFAULT_START = 0.5
_NEARLY = 1e-6  # Up to this misfit, an equation is not blamed for a failed search.
_ROUNDING = 1e-12  # of a residual
_MOST_EQUATIONS, _MOST_VALUES = 4, 12  # in a message
_MOST_RESTARTS, _LOOKS_FOR_ANOTHER = 60, 20
_SECONDS = 3.5  # roughly, on one core, after which a search gives up
# Distances from the start values, in units of their sizes or in logs. Beyond the first, a root
# may not be the nearest. Beyond the second, a level has collapsed or run off.
_NEAR, _FAR = 0.25, 5.0
_NEARLY_HOLDS = 1e-2  # a residual at the start values
_EVALUATIONS_IN_NEWTON = 80  # what a failure costs, with its factorisations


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
    unknowns = unknowns_of(system, values)
    if not system.names or not structure.states_are_lags:
        return Anchor(unknowns, theta)
    residual, jacobian = _linearised.interpreted(system, theta, unknowns)
    if not (np.abs(residual).max() > _ROUNDING and np.isfinite(jacobian).all()):
        return Anchor(unknowns, theta)
    # From an inexact steady state, Newton's method would leave for a degenerate root.
    step = np.linalg.lstsq(jacobian * np.maximum(system.sizes(unknowns), 1.0), residual, _ROUNDING)[
        0
    ]
    return Anchor(unknowns, theta, True if np.abs(step).max() > _NEAR / 10 else None)


def unknowns_of(system: SteadySystem, values: np.ndarray) -> np.ndarray:
    levels = np.asarray(values)[system.positions]
    return np.log(levels, out=levels.copy(), where=system.in_logs)


def find_steady_state(model: Model, theta: np.ndarray, near: Anchor | None = None) -> np.ndarray:
    """The steady state of (s, x). `near` is another one, to start from."""
    structure, failures = model.structure, []
    guesses = _Guesses(model, theta)
    fresh = iter(guesses)
    for start, abandons_start_values in itertools.chain([(near, False)] if near else [], fresh):
        # Only the step from `near` is taken so often that compiling it can pay.
        found = (_attempt.on_host if start is near else _attempt.interpreted)(
            structure, theta, start
        )
        if start is guesses.as_given:
            found = guesses.nearest(start.guess, found)
        if found.ok:
            if (found.misfit > TOLERANCE).any():
                warn(_inexact(structure, found))
            if abandons_start_values:
                warn("The start values led to no steady state, but others did: check the result.")
            unknowns = unknowns_of(SteadySystem(structure), found.values)
            pinpointed = start is near or np.allclose(unknowns, start.guess, 1e-3, 1e-6)
            return (
                found.values if pinpointed else _prefer_determinate(structure, theta, found, fresh)
            )
        failures.append(found)
    if reason := why_given_up(structure, theta):
        raise SolveError(reason)
    # Where the blocks were solved one by one, only the equations at fault are left over.
    failures += [_attempt.interpreted(structure, theta, at) for at in guesses.by_blocks[:1]]
    misfits = [np.nan_to_num(found.misfit, nan=np.inf, posinf=np.inf) for found in failures]
    misfit, found = min(
        zip(misfits, failures, strict=True),
        key=lambda pair: (np.isinf(pair[0]).any(), np.sum(pair[0] > _NEARLY), pair[0].max()),
    )
    raise SolveError(_explain(structure, misfit, found.values, found.residual))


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
            found = _attempt.interpreted(structure, theta, start)
            if determinate(found):
                warn(
                    "The start values led to a steady state that has no unique stable solution. "
                    "Another has one, and is used: check it, or give closer start values."
                )
                return found.values
    return first.values


class _Guesses:
    """Start points for Newton's method, until the search has done as much work as it may.

    Each comes with whether it abandons the user's start values.
    """

    def __init__(self, model: Model, theta: np.ndarray):
        self._system, self._theta = SteadySystem(model.structure), theta
        self._given = np.array(
            [model.steady_state_guess.get(n, np.nan) for n in self._system.names]
        )
        self._evaluations = 0
        self.as_given: Anchor | None = None  # the start that is the user's own
        self.by_blocks: list[Anchor] = []  # each guess after its blocks, as an answer to check

    def __iter__(self) -> Iterator[tuple[Anchor, bool]]:
        system = self._system
        if not system.names:
            yield Anchor(self._given, None), False
            return
        ours = np.isnan(self._given) | (system.in_logs & (self._given <= 0))
        default = np.where(
            system.in_logs | (not system.structure.states_are_lags), _DEFAULT_START, 0
        )
        levels = np.where(ours, default, self._given)
        start = np.log(levels, out=levels.copy(), where=system.in_logs)
        if not start.any() and not self._linearise(start)[0].any():
            yield Anchor(start, None), False  # A model in deviations needs no search.
        generator, allowed = np.random.default_rng(0), self._allowed_evaluations()
        for restart in itertools.count():
            # The guesses that are ours vary first, then the user's too, each time more widely.
            used = self._evaluations / allowed
            if used > 1 or restart > _MOST_RESTARTS:
                return
            everything = restart > 0 and (
                used > 1 / 3 or restart >= _MOST_RESTARTS // 3 or not ours.any()
            )
            noise = generator.normal(0, 1.5 * min(restart / 10, 1), len(start)) * (
                ours | everything
            )
            guess = start + noise * np.where(system.in_logs, 1.0, np.maximum(np.abs(start), 0.5))
            for point in self._improved(guess):
                self._evaluations += _EVALUATIONS_IN_NEWTON
                near = Anchor(point, self._theta)
                self.as_given = self.as_given or near
                yield near, everything and not ours.all()
                if self._evaluations > allowed:
                    return

    def nearest(self, start: np.ndarray, first: _Attempt) -> _Attempt:
        """What Newton's method found from the user's start values, unless a root is nearer."""
        system, theta, given = self._system, self._theta, ~np.isnan(self._given)

        def distance(found: _Attempt, among: np.ndarray = given) -> float:
            if not found.ok:
                return np.inf
            gaps = np.abs(unknowns_of(system, found.values) - start)
            return (gaps / np.maximum(system.sizes(start), 1.0))[among].max(initial=0.0)

        states = given & system.is_state
        if not given.any() or distance(first, states if states.any() else given) <= _NEAR / 10:
            return first
        linearise = functools.partial(_linearised.interpreted, system, theta)
        best, residual = first, linearise(start)[0]
        if first.ok and distance(first) > _NEAR:
            # A trust region takes short steps, where Newton's method may leap over a root.
            whole = np.arange(len(residual)), np.arange(len(start))
            with np.errstate(all="ignore"):
                point = levenberg_marquardt(linearise, start, system.in_logs, whole, _NEAR)
            other = _attempt.interpreted(system.structure, theta, Anchor(point, theta))
            best = other if distance(other) < 0.99 * distance(first) else first
        nearly_holds = system.structure.states_are_lags and np.abs(residual).max() < _NEARLY_HOLDS
        if distance(best) > _FAR and nearly_holds:
            inexact = _attempt.interpreted(system.structure, theta, Anchor(start, theta, True))
            if distance(inexact) <= _NEAR:
                if np.abs(inexact.residual).max() > _ROUNDING:
                    warn(_without_exact_root(system.structure, inexact))
                return inexact
        return best

    def _improved(self, guess: np.ndarray) -> Iterator[np.ndarray]:
        """The guess, and where a trust region takes it: block by block, and all at once."""
        residual, jacobian = self._linearise(guess)
        defined = np.isfinite(residual).all() and np.isfinite(jacobian).all()
        if defined or self._evaluations <= 2:
            yield guess
        whole = np.arange(len(residual)), np.arange(len(guess))
        recursive = self._blocks(guess)
        for blocks in (recursive, [whole] * int(defined)):
            point = guess
            with np.errstate(all="ignore"):
                for block in blocks:
                    point = levenberg_marquardt(self._linearise, point, self._system.in_logs, block)
            if point is not guess and np.isfinite(self._linearise(point)[0]).all():
                self.by_blocks += [Anchor(point, None)] * (blocks is recursive)
                yield point

    def _blocks(self, guess: np.ndarray) -> list[Block]:
        """From the derivatives near the guess, and so without the terms that cancel at rest."""
        nearby = guess + 0.01 * (0.5 + np.cos(np.arange(len(guess)) ** 2) ** 2)
        jacobian = self._linearise(nearby)[1]
        return recursive_blocks(jacobian != 0)  # An undefined equation may hold any unknown.

    def _linearise(self, unknowns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self._evaluations += 1
        return _linearised.interpreted(self._system, self._theta, unknowns)

    def _allowed_evaluations(self) -> float:
        """From the model's size and not from the clock, so that the result is always the same."""
        steps = _linearised.steps(self._system, self._theta, self._given)
        return _SECONDS / (5e-4 + 4e-6 * steps + 4e-10 * len(self._given) ** 3)


def _inexact(structure: Structure, found: _Attempt) -> str:
    equations = structure.transitions + structure.conditions + structure.static_conditions
    row = int(np.argmax(np.where(found.misfit > TOLERANCE, np.abs(found.residual), 0.0)))
    unchecked = np.isinf(structure.steady_tolerance)
    return (
        f"The file's steady state leaves a residual of {found.residual[row]:.3g} in the equation "
        f"on {equations[row]}. As in Dynare, the model is approximated there all the same, since "
        + ("the file has nocheck or diffuse_filter." if unchecked else "that is within solve_tolf.")
    )


def _without_exact_root(structure: Structure, found: _Attempt) -> str:
    equations = structure.transitions + structure.conditions + structure.static_conditions
    row = int(np.argmax(np.abs(found.residual)))
    return (
        "No exact steady state is near the start values. As in Dynare, a point near them is used, "
        f"which leaves a residual of {found.residual[row]:.3g} in the equation on "
        f"{equations[row]}. A rounded constant may give a unit root a drift."
    )


def _kept_positive(structure: Structure, value_of: dict[str, float]) -> list[str]:
    """Sentences that name the variables that tried to become negative, and what forbids it."""
    sentences = []
    for name in structure.declared or value_of:
        if structure.must_be_positive(name) and value_of[name] < _NEARLY:
            dated = re.compile(rf"{re.escape(name)}(\([+-]\d+\))?")
            where = [
                equation
                for equation in structure.conditions
                + structure.expectations
                + structure.transitions
                if any(
                    dated.fullmatch(str(base)) for base in positive_bases([equation.expression], {})
                )
            ]
            sentences.append(
                f"{name} must be positive, since its logarithm or a fractional power is taken"
                f"{f' on {where[0]}' if where else ''}. Neither is real for a negative number."
            )
    return sentences[:_MOST_EQUATIONS]


def _explain(
    structure: Structure, misfit: np.ndarray, values: np.ndarray, residual: np.ndarray
) -> str:
    """The cause, the equations that are furthest from holding, and the values in those."""
    value_of = dict(zip(structure.states + structure.policies, values, strict=True))
    equations = structure.transitions + structure.conditions + structure.static_conditions
    searched = bool(SteadySystem(structure).names)
    if searched:
        lines = ["No steady state was found. Give better start values, or check the equations."]
    else:
        lines = ["The analytic steady state does not satisfy the model's equations."]
    blamed = _NEARLY if searched else TOLERANCE
    written = [row for row in np.argsort(-misfit, kind="stable") if equations[row].text]
    failing = [row for row in written if misfit[row] > blamed] or written[:1]
    for row in failing[:_MOST_EQUATIONS]:
        problem = (
            f"has residual {residual[row]:.3g}" if np.isfinite(residual[row]) else "is not defined"
        )
        lines.append(f"  The equation on {equations[row]} {problem}.")
    if others := failing[_MOST_EQUATIONS:]:
        lines.append(f"  {len(others)} more equation(s) do not hold.")
    words = re.findall(r"\w+", " ".join(equations[row].text for row in failing[:_MOST_EQUATIONS]))
    names = structure.declared or tuple(value_of)
    shown = names if len(names) <= _MOST_VALUES else [n for n in dict.fromkeys(words) if n in names]
    lines.append(f"That is at {listed((f'{n} = {value_of[n]:.6g}' for n in shown), _MOST_VALUES)}.")
    lines += _kept_positive(structure, value_of)
    formulas = [
        f"{e.name} on line {e.line}" for e in structure.analytic_steady_state if e.name in shown
    ]
    if formulas:
        lines.append(f"Analytic: {listed(formulas, _MOST_VALUES)}.")
    return "\n".join(lines)
