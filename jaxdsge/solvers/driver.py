"""From a parameter vector to dynamics: the pure function behind `solve` and every likelihood."""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsge.backend.compiler.housekeeping import rare_garbage_collection
from jaxdsge.backend.compiler.interpreter import jit_when_hot
from jaxdsge.backend.tracing import concretely, is_traced, is_tracing
from jaxdsge.errors import BoundsWarning, ModelError, SolveError, muted, warn
from jaxdsge.model import symbols
from jaxdsge.model.model import Model
from jaxdsge.model.structure import Structure
from jaxdsge.numerics.probability.distributions import StudentT
from jaxdsge.solvers.dynamics import Dynamics
from jaxdsge.solvers.first_order.solution import LinearSolution, solve_linear
from jaxdsge.solvers.solver import Allowance, AllowanceSpent, DomainCheck, GlobalSolver, Solver
from jaxdsge.solvers.steady_state.search import anchor, find_steady_state
from jaxdsge.solvers.steady_state.system import Anchor, steady_state
from jaxdsge.solvers.steady_state.zeros import without_search_if_zero
from jaxdsge.status import Status, first_problem, unless

_REMEMBERED_CHOICES = 64
# `set_up_for_estimation` scales the shocks by each of these in turn, until it finds a domain.
_SHARES_OF_SHOCKS = (1.0, 0.5, 0.25)
# The results of `with_chosen_domain`. A key is the model, the solver's options, the parameters and
# the seconds allowed. A value is the chosen solver, its check, and the seconds that were left.
_choices: dict[tuple[Model, str, bytes, float], tuple[Solver, DomainCheck, float]] = {}


class Setup(NamedTuple):
    """What is worked out once, outside compiled code, and serves every parameter vector."""

    near: Anchor  # where the search for a steady state starts
    prepared: Any  # the result of the solver's `prepare`


def set_up(model: Model, solver: Solver, theta: np.ndarray, search: bool = True) -> Setup:
    """Check the parameters, and find the calibration's steady state, where the bounds are stated.

    With `search`, find the one at `theta` too, which is a better guess for the vectors near it.
    """
    if isinstance(solver, GlobalSolver):
        model.structure.require_kinks("A global solution")
        solver.check(model)
    names = model.structure.parameters
    for name, value in zip(names, theta, strict=True):
        if not np.isfinite(value) or (value < 0 and name.startswith(symbols.stderr_name(""))):
            raise ModelError(f"Parameter '{name}' cannot be {value:g}.")
    with concretely():
        stated_at, reference = calibrated_values(model, theta)
        near = anchor(model.structure, stated_at, reference)
        if search and not np.array_equal(near.theta, theta):
            near = anchor(model.structure, theta, find_steady_state(model, theta, near))
    return Setup(without_search_if_zero(model.structure, near), solver.prepare(model, reference))


def calibrated_values(model: Model, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The calibration, with any missing value from `theta`, and its steady state.

    If the calibration has no steady state, they are `theta` and its steady state.
    """
    names = model.structure.parameters
    calibrated = tuple(
        model.calibration.values.get(n, v) for n, v in zip(names, theta, strict=True)
    )
    try:
        return np.array(calibrated, dtype=float), _calibrated_steady_state(model, calibrated)
    except SolveError:
        if np.array_equal(calibrated, theta):
            raise
        return theta, find_steady_state(model, theta)


@functools.lru_cache(maxsize=32)
def _calibrated_steady_state(model: Model, theta: tuple[float, ...]) -> np.ndarray:
    return find_steady_state(model, np.array(theta, dtype=float))


def solve_vector(structure: Structure, solver: Solver, theta: Array, setup: Setup) -> Dynamics:
    """The steady state, the linear solution, and then the solver's own. Failure is a status."""
    return solver.solve(_linear_solution(structure, theta, setup.near), setup.prepared)


def _linear_solution(structure: Structure, theta: Array, near: Anchor) -> LinearSolution:
    """The steady state and the first-order solution, with a status that flags invalid parameters.

    Those are values that are not finite, negative standard deviations, correlations that contradict
    each other, and too few degrees of freedom.
    """
    linear = solve_linear(steady_state(structure, theta, near))
    equations = linear.steady.equations
    is_size = np.array([n.startswith(symbols.stderr_name("")) for n in structure.parameters], bool)
    valid = (jnp.isfinite(theta) & ((theta >= 0) | ~is_size)).all()
    valid &= jnp.isfinite(equations.shock_factor).all()
    for _, law in structure.distributions:
        if isinstance(law, StudentT) and law.parameter:
            valid &= equations.parameter(law.parameter) > law.above
    # The errors of named observables have coefficients, which can fail with the steady state.
    if not structure.has_named_observables:
        valid &= jnp.isfinite(equations.noise_factor).all()
    status = first_problem(unless(valid, Status.INVALID_PARAMETERS), linear.status)
    return linear._replace(status=status)


def _from_linear(solver: Solver, linear: LinearSolution, prepared: Any) -> Dynamics:
    return solver.solve(linear, prepared)


_solve = jit_when_hot(solve_vector, static_argnums=(0, 1))
# The same in two stages, so that all the candidates of a search share the first.
_first_stage = jit_when_hot(_linear_solution, static_argnums=0)
_second_stage = jit_when_hot(_from_linear, static_argnums=0)


def set_up_for_estimation(model: Model, solver: Solver, theta: np.ndarray) -> tuple[Solver, Setup]:
    """Set up a solver whose domain is chosen at `theta`, and then serves all parameter vectors.

    If `theta` has no solution, others may. The domain is then chosen with smaller shocks, which
    serves as well, since it is in units of the states' standard deviations.
    """
    unchosen, allowance = set_up(model, solver, theta), Allowance()
    is_size = np.isin(model.structure.parameters, list(map(symbols.stderr_name, model.shocks)))
    for share in _SHARES_OF_SHOCKS:
        scaled = np.where(is_size, share * theta, theta)
        try:
            chosen, setup, check = with_chosen_domain(model, solver, scaled, unchosen, allowance)
        except AllowanceSpent:  # The first search has the whole allowance, so its choice stands.
            break
        if check.is_sound or check.warning:
            break
    if check.warning:
        warn(check.warning, BoundsWarning)
    return chosen, setup


def set_up_again(model: Model, solver: Solver, theta: np.ndarray, setup: Setup) -> Setup:
    """The set-up at `theta` of a variant of the solver that `setup` was made for."""
    with concretely():
        reference = calibrated_values(model, theta)[1]
    with muted():  # `set_up` has given the warnings.
        return setup._replace(prepared=solver.prepare(model, reference))


def with_chosen_domain(
    model: Model, solver: Solver, theta: np.ndarray, setup: Setup, allowance: Allowance
) -> tuple[Solver, Setup, DomainCheck]:
    """The solver with its domain and level chosen at `theta`, its set-up, and how they fared.

    A remembered choice is charged to the `allowance` again, so earlier calls change no result.
    """
    if not (
        isinstance(solver, GlobalSolver) and (solver.level_is_open or solver.chooses_domain(model))
    ):
        return solver, setup, DomainCheck(True)
    linear = functools.cache(lambda: _first_stage.on_host(model.structure, theta, setup.near))

    def solve(other: Solver) -> Dynamics:
        arguments = other, linear(), set_up_again(model, other, theta, setup).prepared
        if not other.repays_compiling(model):
            return _second_stage.on_host(*arguments)
        with concretely():
            return jax.device_get(_second_stage.compiled(*arguments))

    # Solvers that differ only in their bounds are equal, so the key holds all their options.
    key = model, repr(vars(solver)), theta.tobytes(), allowance.seconds
    if key not in _choices:
        if len(_choices) >= _REMEMBERED_CHOICES:
            del _choices[next(iter(_choices))]
        chosen: Any = solver
        check = DomainCheck(True)
        with muted(), rare_garbage_collection():
            if solver.chooses_domain(model):
                chosen, check = solver.with_chosen_domain(model, solve, allowance)
            if solver.level_is_open and check.is_sound and not solver.is_exact(model):
                chosen, check = chosen.with_chosen_level(model, solve, check.solution, allowance)
        # `replace` fixes the level: in the copy it is no longer open.
        _choices[key] = replace(chosen), check, allowance.seconds
    chosen, check, allowance.seconds = _choices[key]
    return chosen, set_up_again(model, chosen, theta, setup), check


def solve_once(model: Model, solver: Solver, theta: Array, setup: Setup) -> Dynamics:
    """Solve in NumPy until compiling would pay, as suits a solver that just chose its domain."""
    linear = _first_stage(model.structure, theta, setup.near)
    run = _second_stage.compiled if solver.repays_compiling(model) else _second_stage
    return run(solver, linear, setup.prepared)


def solve_on_devices(model: Model, solver: Solver, theta: Array, setup: Setup) -> Dynamics:
    """Solve on several devices if that pays, but not under jit, vmap or grad."""
    if not isinstance(solver, GlobalSolver):  # It takes few steps, and may not repay compiling.
        return _solve(model.structure, solver, theta, setup)
    spread = solver.sharding(model)
    if spread.devices == 1 or is_tracing() or is_traced((theta, setup)):
        return _solve.compiled(model.structure, solver, theta, setup)
    return spread.run(solve_vector, (model.structure, solver), theta, spread.placed_in(setup))
