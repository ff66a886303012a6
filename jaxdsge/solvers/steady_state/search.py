"""Search hard for one steady state, outside compiled code."""

import contextlib
import functools
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxdsge.backend.compiler.interpreter import jit_when_hot
from jaxdsge.errors import SolveError, warn
from jaxdsge.model.model import Model
from jaxdsge.model.steady_formulas import why_given_up
from jaxdsge.model.structure import Structure
from jaxdsge.solvers.steady_state import messages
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
_ROUNDING = 1e-12  # of a residual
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
    """The start for later searches, given the steady state `values` of all of (s, x) at `theta`."""
    system = SteadySystem(structure)
    unknowns = unknowns_of(system, values)
    if not system.names or not structure.states_are_lags:
        return Anchor(unknowns, theta)
    residual, jacobian = _linearised.interpreted(system, theta, unknowns)
    if not (np.abs(residual).max() > _ROUNDING and np.isfinite(jacobian).all()):
        return Anchor(unknowns, theta)
    # From an inexact steady state, Newton's method would leave for a degenerate root.
    sizes = np.maximum(system.sizes(unknowns), 1.0)
    step = np.linalg.lstsq(jacobian * sizes, residual, _ROUNDING)[0]
    return Anchor(unknowns, theta, True if np.abs(step).max() > _NEAR / 10 else None)


def unknowns_of(system: SteadySystem, values: np.ndarray) -> np.ndarray:
    """The system's unknowns, some of them in logs, from all of (s, x)."""
    levels = np.asarray(values)[system.positions]
    return np.log(levels, out=levels.copy(), where=system.in_logs)


def find_steady_state(model: Model, theta: np.ndarray, near: Anchor | None = None) -> np.ndarray:
    """The steady state of (s, x), or a `SolveError` that names the equations at fault.

    Newton's method starts from `near`, a steady state at other parameters, if that is given; then
    from the user's start values; and then from ever wider random changes of those.

    A model with `occbin_constraints` is first searched in its reference regime, as Dynare's is.
    With the kinks in place, rough start values could lead to a second root at which they bind.
    """
    structure = model.structure
    if near is None and structure.constraints and SteadySystem(structure).names:
        with contextlib.suppress(SolveError):
            relaxed = structure.in_reference_regime()
            near = anchor(relaxed, theta, _search(model, relaxed, theta, None))
    return _search(model, structure, theta, near)


def _search(
    model: Model, structure: Structure, theta: np.ndarray, near: Anchor | None
) -> np.ndarray:
    guesses, failures = _Guesses(model, structure, theta), []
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
                warn(messages.inexact_formulas(structure, found.misfit, found.residual))
            if abandons_start_values:
                warn("The start values led to no steady state, but others did: check the result.")
            unknowns = unknowns_of(SteadySystem(structure), found.values)
            pinpointed = start is near or np.allclose(unknowns, start.guess, 1e-3, 1e-6)
            is_users = model.keeps_to_guess and guesses.any_given and not abandons_start_values
            if pinpointed or is_users:
                return found.values
            return _prefer_determinate(structure, theta, found, fresh)
        failures.append(found)
    if reason := why_given_up(structure, theta):
        raise SolveError(reason)
    # Where the blocks were solved one by one, only the equations at fault are left over.
    failures += [_attempt.interpreted(structure, theta, at) for at in guesses.by_blocks[:1]]
    misfits = [np.nan_to_num(found.misfit, nan=np.inf, posinf=np.inf) for found in failures]
    misfit, found = min(
        zip(misfits, failures, strict=True),
        key=lambda pair: (
            np.isinf(pair[0]).any(),
            np.sum(pair[0] > messages.NEARLY),
            pair[0].max(),
        ),
    )
    raise SolveError(messages.no_steady_state(structure, misfit, found.values, found.residual))


def linearise_near(
    structure: Structure, theta: np.ndarray, near: Anchor
) -> tuple[np.ndarray, Linearisation] | None:
    """The steady state and the slopes there, if one attempt finds them. Nothing new is compiled."""
    found = _attempt.on_host(structure, theta, near)
    return (found.values, found.linearisation) if found.ok else None


def _prefer_determinate(
    structure: Structure, theta: np.ndarray, first: _Attempt, starts: Iterator[tuple[Anchor, bool]]
) -> np.ndarray:
    """The `first` steady state, unless it lacks a unique stable solution and another has one.

    Our own guess can lead to a second steady state, such as a Taylor rule's deflationary one.
    """

    def determinate(found: _Attempt) -> bool:
        if not (found.ok and np.isfinite(found.linearisation).all()):
            return False
        return np.sum(root_moduli(found.linearisation) < STABLE_BELOW) == len(structure.states)

    if not determinate(first):
        for start, _ in itertools.islice(starts, _LOOKS_FOR_ANOTHER):
            found = _attempt.interpreted(structure, theta, start)
            if determinate(found):
                warn(
                    "The model has several steady states, and no start values that choose one. "
                    "One with a unique stable solution is used: check it, or give start values."
                )
                return found.values
    return first.values


class _Guesses:
    """Start points for Newton's method, until the search has done as much work as it may.

    Each comes with whether it abandons the user's start values.
    """

    def __init__(self, model: Model, structure: Structure, theta: np.ndarray):
        self._system, self._theta = SteadySystem(structure), theta
        self._given = np.array(
            [model.steady_state_guess.get(n, np.nan) for n in self._system.names]
        )
        self._evaluations, self.any_given = 0, not np.isnan(self._given).all()
        self.as_given: Anchor | None = None  # the start that is the user's own
        self.by_blocks: list[Anchor] = []  # where solving block by block led from each guess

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
                    warn(messages.no_exact_root(system.structure, inexact.residual))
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
        """The recursive blocks, from a Jacobian near the guess, which omits terms that cancel."""
        nearby = guess + 0.01 * (0.5 + np.cos(np.arange(len(guess)) ** 2) ** 2)
        jacobian = self._linearise(nearby)[1]
        return recursive_blocks(jacobian != 0)  # An undefined equation may hold any unknown.

    def _linearise(self, unknowns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self._evaluations += 1
        return _linearised.interpreted(self._system, self._theta, unknowns)

    def _allowed_evaluations(self) -> float:
        """The budget of evaluations, from the model's size: no result may depend on a clock."""
        steps = _linearised.steps(self._system, self._theta, self._given)
        return _SECONDS / (5e-4 + 4e-6 * steps + 4e-10 * len(self._given) ** 3)
