"""`solve`: from what the user asks to a solution, or to an error that names the cause."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsge.backend.compiler.housekeeping import make_room_for
from jaxdsge.backend.tracing import concretely, is_traced, is_tracing
from jaxdsge.errors import BoundsWarning, Error, ModelError, SolveError, muted, warn
from jaxdsge.model import symbols
from jaxdsge.model.calibration import Params
from jaxdsge.model.model import Model, require_model
from jaxdsge.solution.solution import Solution
from jaxdsge.solvers.driver import (
    Setup,
    set_up,
    set_up_again,
    solve_on_devices,
    solve_once,
    with_chosen_domain,
)
from jaxdsge.solvers.dynamics import Dynamics
from jaxdsge.solvers.first_order.blanchard_kahn import explain_linear_failure
from jaxdsge.solvers.perturbation.solver import Perturbation
from jaxdsge.solvers.solver import (
    Allowance,
    DomainCheck,
    GlobalSolver,
    Solver,
    chooses_domain,
    require_solver,
)
from jaxdsge.solvers.steady_state.system import SteadySystem
from jaxdsge.status import Status

# The calibration's domain is tried if no shock's standard deviation differs by a larger factor.
_SIMILAR_SHOCKS = 2.0
_OFTEN = 0.01  # the share of the periods in which a kink must bind to call for a global solution
_MOST_WORK_FOR_A_KINK = 10**8  # points^2 x shock nodes


def default_solver(
    model: Model, params: Params | None = None, file_order: int | None = None
) -> Solver:
    """Global for a JBendge file, and perturbation for a Dynare file, which has many more states.

    A Dynare file whose kink often binds is solved globally too, unless it asks for an order. One
    with occbin_constraints gets the piecewise-linear solution, unless it asks for a higher order.
    """
    structure = model.structure
    if structure.constraints and (file_order or 1) == 1:
        from jaxdsge.solvers.piecewise.solver import PiecewiseLinear

        return PiecewiseLinear()
    if structure.states_are_lags and not (structure.kinked and _needs_its_kink(model, params)):
        return Perturbation(file_order or 1)
    from jaxdsge.solvers.projection.grids import Smolyak  # A first answer does not wait for it.

    return Smolyak()


def _needs_its_kink(model: Model, params: Params | None) -> bool:
    """Whether a Dynare file's kink binds so often, at first order, that it is solved globally."""
    from jaxdsge.solvers.kinks import binding_share
    from jaxdsge.solvers.projection.grids import Smolyak

    if model.file_options.states_order:
        return False
    try:
        with muted(), concretely():
            given = {n: x for n, x in model.calibration.updated(params).items() if not is_traced(x)}
            values = model.starting_values | given
            share = binding_share(solve(model, Perturbation(), values).dynamics)
    except Error:  # Whichever solver is taken, the caller meets this error with its own values.
        return False
    if share > _OFTEN and not Smolyak().can_be_tried(model, _MOST_WORK_FOR_A_KINK):
        raise SolveError(
            f"The kink on {model.structure.kinked[0]} binds in {share:.0%} of the periods, and the "
            "model is too large to solve globally unasked. Name a level, or jd.PiecewiseLinear() "
            "(--piecewise), or an order to ignore the kink."
        )
    return share > _OFTEN


def solve(
    model: Model,
    solver: Solver | None = None,
    params: Params | None = None,
    *,
    start: "Solution | None" = None,
) -> "Solution":
    """Solve the model at its calibration, overridden by `params`.

    That is, find the decision rules x(s) under which 0 = f(s, x, z), with the expectations
    z = E h(s, x, e', s', x') and the transition s' = g(s, x, e'). A failure raises `SolveError`.
    Under jit, vmap or grad it gives NaN results and a `status`.

    Args:
        model: From `jd.load`, `jd.parse` or `jd.example`.
        solver: By default `Perturbation(order=1)` for a Dynare file, and `Smolyak()` otherwise, or
            if a kink binds in over 1% of the periods and the file states no order. For a file with
            occbin_constraints, `PiecewiseLinear()`.
        params: Values by name, over the calibration.
        start: For a global solver, another global solution to start from: of a lower level, say,
            or at nearby parameters.
    """
    require_model(model)
    solver = default_solver(model, params) if solver is None else solver
    require_solver(solver)
    structure = model.structure
    # Measurement errors play no part in the solution, so their sizes may be left unset.
    values = model.calibration.updated(params)
    unset = tuple(
        n for n in map(symbols.stderr_name, structure.measurement_errors) if n not in values
    )
    values |= dict.fromkeys(unset, 0.0)
    # The set-up cannot wait for traced values: the calibration or a prior's mean stands in.
    fallback = {
        **model.starting_values,
        **dict.fromkeys(map(symbols.stderr_name, model.shocks), 1.0),
    }
    fallback |= dict.fromkeys(map(symbols.stderr_name, structure.measurement_errors), 0.0)
    fallback |= model.calibration.values
    concrete = {name: value for name, value in values.items() if not is_traced(value)}
    theta, nearby = model.calibration.vector(values), model.calibration.vector(fallback | concrete)
    make_room_for((structure, solver))
    numerical = bool(SteadySystem(structure).names)
    setup = set_up(model, solver, nearby, search=numerical)
    if numerical and not is_traced(theta):
        setup = setup._replace(near=setup.near._replace(theta=None))
    if start is not None and (not isinstance(start, Solution) or start.structure != structure):
        raise Error(f"start must be a solution of the same model, not {start!r}.")
    is_tried = (
        isinstance(solver, GlobalSolver) and solver.level_is_open and solver.can_be_raised(model)
    )
    run = solve_once if is_tried or chooses_domain(solver, model) else solve_on_devices
    calibrated = model.calibration.vector({**fallback, **concrete, **model.calibration.values})
    allowance, is_plain = Allowance(), not (is_traced(theta) or is_tracing())
    for choice in _domains(model, solver, calibrated, nearby, setup, allowance, is_plain):
        chosen, ready, check = choice
        if start is not None:
            if not isinstance(chosen, GlobalSolver):
                raise Error(f"start is for global solvers: {chosen} has no use for one.")
            ready = ready._replace(prepared=chosen.starting_from(ready.prepared, start.dynamics))
        is_known = start is None and check.solution is not None and is_plain
        dynamics = jax.device_put(check.solution) if is_known else run(model, chosen, theta, ready)
        if is_traced(dynamics.status) or int(dynamics.status) == Status.OK:
            break
        if int(dynamics.linear.status) != Status.OK:  # No other domain could help.
            break
        if not is_known and isinstance(chosen, GlobalSolver) and not is_traced(theta):
            allowance.seconds -= chosen.seconds_for(model, dynamics)
    solver = chosen
    if check.warning:
        warn(check.warning, BoundsWarning)
    if is_traced(dynamics.status) or is_traced(theta):
        return Solution(model, solver, _nan_if_failed(dynamics), unset)
    if int(dynamics.status) == Status.NO_STEADY_STATE:
        set_up(model, solver, theta)  # It raises the error that names the equations.
    status = Status(int(dynamics.linear.status))
    if status == Status.INVALID_PARAMETERS:
        raise ModelError("The correlations of the shocks or errors contradict each other.")
    if status != Status.OK:
        raise SolveError(explain_linear_failure(dynamics.linear.steady, status))
    if int(dynamics.status) != Status.OK:
        raise SolveError((check.explain_failure or dynamics.region.explain_failure)())
    return Solution(model, solver, dynamics, unset)


def _domains(
    model: Model,
    solver: Solver,
    calibrated: np.ndarray,
    theta: np.ndarray,
    setup: Setup,
    allowance: Allowance,
    is_plain: bool,
) -> Iterator[tuple[Solver, Setup, DomainCheck]]:
    """The solvers to try in turn, each with its domain, its set-up and how that domain fared.

    The calibration's domain comes first, so that solutions are smooth in the parameters. One is
    chosen at `theta` if that fails, or if the shocks there are of quite another size. An open level
    is always chosen at `theta`. All these attempts share the `allowance`, which in a plain call,
    one that is not traced, also limits the steps on the calibration's domain.
    """
    if chooses_domain(solver, model) and not np.array_equal(calibrated, theta):
        shocks = [model.structure.parameters.index(symbols.stderr_name(e)) for e in model.shocks]
        old, new = calibrated[shocks], theta[shocks]
        if ((old <= _SIMILAR_SHOCKS * new) & (new <= _SIMILAR_SHOCKS * old)).all():
            first: Any = with_chosen_domain(model, replace(solver), calibrated, setup, allowance)  # type: ignore[type-var]
            found, ready, check = first
            if check.is_sound:
                limited = (
                    found.with_step_limit(model, allowance, check.solution) if is_plain else found
                )
                check = DomainCheck(True)  # Its solution was the calibration's.
                if getattr(solver, "level_is_open", False):
                    at_open_level = replace(limited, level="auto")
                    raised: Any = with_chosen_domain(model, at_open_level, theta, setup, allowance)
                    found = replace(raised[0], max_iterations=found.max_iterations)
                    ready, check = raised[1:]
                elif limited is not found:
                    ready = set_up_again(model, limited, calibrated, setup)
                yield found, ready, check
    yield with_chosen_domain(model, solver, theta, setup, allowance)
    other = solver.after_failure(model) if isinstance(solver, GlobalSolver) else None
    if other and chooses_domain(other, model):
        yield with_chosen_domain(model, other, theta, setup, allowance)


def _nan_if_failed(dynamics: Dynamics) -> Dynamics:
    """The solution with NaN in all its floats if it failed, since traced code cannot raise."""

    def masked(leaf: Array) -> Array:
        return jnp.where(dynamics.status == 0, leaf, jnp.nan) if leaf.dtype == float else leaf

    return jax.tree.map(masked, dynamics)
