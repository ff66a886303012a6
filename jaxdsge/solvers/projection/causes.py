"""Find what made a global solution fail: the shocks' units, their size, or a side of the box.

The last two are told apart by solving easier problems. A fold is a turning point of the solution as
the shocks grow from zero: beyond it there is no solution nearby. Each check returns a message for
the user, or an empty string. None of them can run in compiled code.
"""

import functools
import itertools
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import sympy
from jax import Array

from jaxdsge.backend.compiler.interpreter import jit_when_hot
from jaxdsge.model.structure import Structure
from jaxdsge.numerics.interpolation.complete_grid import complete_grid
from jaxdsge.numerics.newton import Root
from jaxdsge.numerics.projectors import UNIT_ABOVE
from jaxdsge.solvers.projection import cost, dense_newton
from jaxdsge.solvers.projection.collocation import Collocation
from jaxdsge.solvers.projection.reduction.reduced_equations import ReducedEquations
from jaxdsge.solvers.solver import Allowance

_SHORT_RUN = 200  # Standard deviations are taken at this horizon, so that a unit root has one too.
_LARGE_SHOCK = 0.1  # A shock may be in percent if its standard deviation is at least this.
_LARGE_IN_LOGS = 1.5  # It is taken to be if it gives a state's log a larger standard deviation.
# This limit holds instead for a state that shocks reach only through decisions, such as a debt.
_LARGE_DOWNSTREAM = 5.0
_MOST_UNKNOWNS = 1000  # A larger system is not solved again to find a cause.
_SECONDS_FOR_A_FOLD, _SECONDS_FOR_SIDES = 15.0, 8.0  # as `cost` estimates them
_TOLERANCE = 1e-7  # Newton's method solves the easier problems to this tolerance.
_STEPS = 30  # It may take this many steps from the linear solution.
_STEPS_FROM_NEARBY = 10  # It may take this many from the solution of a nearby problem.
_NARROW = 0.25  # A narrow box has this share of the full one's width.
_FIRST_STRIDE = 1 / 4  # The continuation first raises the shocks by this share of their size.
_SHORTEST_STRIDE = 1 / 256  # Each failure halves that stride, and below this the continuation ends.
# The effect of risk grows as its square, so its last slope is twice its average one. At a fold that
# slope has no limit, and a ratio above this counts as one.
_STEEP = 4.0
_STEEP_AT_A_KINK = 8.0  # At a kink the effect of risk sets in late, so the ratio must be higher.
_ON_A_FITTED_DOMAIN = "on a domain that holds the economy and grows with them"

_shock_factor = jit_when_hot(lambda core: core.equations.shock_factor)


def in_exponents(model: Structure) -> set[str]:
    """The variables that stand under an exponential, and so are logarithms."""
    return {
        symbol.name.partition("(")[0]
        for equation in model.conditions + model.expectations + model.transitions
        for power in equation.expression.atoms(sympy.exp)
        for symbol in power.xreplace(dict.fromkeys(power.atoms(sympy.log), 1)).free_symbols
    }


def responses(core: ReducedEquations) -> np.ndarray:
    """States x periods x shocks: the linear responses to one standard deviation."""
    rows = [np.asarray(core.impact) @ _shock_factor.on_host(core)]
    for _ in range(_SHORT_RUN):
        rows.append(np.asarray(core.transition) @ rows[-1])
    return np.stack(rows, axis=1)


def percent_shocks(core: ReducedEquations) -> str:
    """A message, if large shocks move a state by several times its own size."""
    model, names = core.reduction.model, core.reduction.core.states
    logs, steady = in_exponents(model), np.abs(core.equations.steady_states)
    units = [
        1.0 if name.partition("(")[0] in logs else level if model.must_be_positive(name) else np.inf
        for name, level in zip(names, steady, strict=True)
    ]
    sizes = np.linalg.norm(_shock_factor.on_host(core), axis=1)
    moves = np.linalg.norm(responses(core), axis=1) / np.maximum(units, 1e-12)[:, None]
    moves *= sizes >= _LARGE_SHOCK
    spreads = np.linalg.norm(moves, axis=1)
    limits = np.where(np.any(core.impact, axis=1), _LARGE_IN_LOGS, _LARGE_DOWNSTREAM)
    spreads = np.where(spreads > limits, spreads, 0.0)
    if not spreads.any():
        return ""
    large = [(e, size) for e, size in zip(model.shocks, sizes, strict=True) if size >= _LARGE_SHOCK]
    listed = ", ".join(f"stderr {e} = {size:g}" for e, size in large)
    smaller = ", ".join(f"'stderr {e}': {size / 100:g}" for e, size in large)
    return (
        f"The shocks look like percent ({listed}): they give {names[spreads.argmax()]} a standard "
        f"deviation of {spreads.max():.0%}. That only scales a linear solution, but a nonlinear "
        f"one takes it literally. If they are, pass params={{{smaller}}}."
    )


def unit_root(core: ReducedEquations) -> str:
    """A message that names the state which never returns, if there is one."""
    roots, directions = np.linalg.eig(np.nan_to_num(core.transition))
    if np.abs(roots).max(initial=0.0) < UNIT_ABOVE:
        return ""
    names = core.reduction.core.states
    name = names[np.abs(directions[:, np.abs(roots).argmax()]).argmax()]
    return (
        f"{name} follows a unit root, so the states have no stationary distribution, and no domain "
        f"holds them for ever. Give grid bounds for every state ({', '.join(names)}), or make the "
        "model stationary: by dividing by a trend, say, or with a debt-elastic interest rate."
    )


def fold(system: Collocation, allowance: Allowance | None = None) -> str:
    """A message, if the solution near the steady state ends before the shocks reach their size.

    The work is charged to the `allowance` of a search, if there is one.
    """
    if not can_be_probed(system):
        return ""
    shrunk, allowance = functools.partial(_shrunk.on_host, system), allowance or Allowance()
    if system.core.reduction.is_constrained:  # A small box would never see the constraint.
        found = _fold_along(shrunk, _STEEP_AT_A_KINK, allowance)
        meaning = "on a box that grows with them. At a lower bound, that is a deflationary spiral"
    elif system.frame is not None:
        found = _fold_along(shrunk, _STEEP, allowance)
        meaning = _ON_A_FITTED_DOMAIN
    else:
        narrow = shrunk(_NARROW)
        found = _fold_along(lambda risk: replace(narrow, risk=np.asarray(risk)), _STEEP, allowance)
        meaning = "even on a small domain, so other bounds will not help"
    return _fold_message(system, found, meaning)


def rough_fold(system: Collocation) -> str:
    """`fold` for a large system on an ellipsoid, by a polynomial of degree 2.

    Its steps are not cautious, since those crawl where risk moves a slow variable, such as a value
    function. That variable's change would also hide the fold, so only the steepest one is judged.
    """
    assert system.frame is not None
    system = replace(system, grid=complete_grid(len(system.lower), 2, system.frame.unbounded, True))
    if not can_be_probed(system):
        return ""
    shrunk = functools.partial(_shrunk.on_host, system)
    found = _fold_along(shrunk, _STEEP, Allowance(), is_rough=True)
    return _fold_message(system, found, _ON_A_FITTED_DOMAIN)


def _fold_message(system: Collocation, found: tuple[float, int] | None, meaning: str) -> str:
    if found is None:
        return ""
    (share, steepest), reduction = found, system.core.reduction
    if not reduction.is_constrained:  # At a kink the unknowns include expectations, without names.
        meaning += f". The variable that runs away there is {reduction.core.policies[steepest]}"
    return (
        "The model probably has no equilibrium near its steady state with shocks this large. As "
        f"they grow from zero, the solution folds back at about {share:.0%} of their size, "
        f"{meaning}. Lower the shocks' size or persistence, or change the parameters that amplify "
        "risk, such as high risk aversion or a weak policy response."
    )


def _fold_along(
    scaled: Callable[[float], Collocation],
    steep: float,
    allowance: Allowance,
    is_rough: bool = False,
) -> tuple[float, int] | None:
    """Find a fold by continuation: solve `scaled(share)` as the share rises from 0 to 1.

    It returns the share at which the solution ends, and the index of the unknown that is steepest
    there. It returns None if the share reaches 1, if the time runs out, or if the last slope is at
    most `steep` times the average one. For `is_rough`, see `rough_fold`.
    """
    system = scaled(_SHORTEST_STRIDE)
    step, floor = _step_seconds(system), allowance.seconds - _SECONDS_FOR_A_FOLD
    first = _solve(system, cautious=not is_rough)
    allowance.seconds -= step * int(first.iterations)
    if not first.converged:
        return None
    first_gap = gap = first.value - _linear_start.on_host(system)
    share, stride, slope = 0.0, _FIRST_STRIDE, np.zeros(np.shape(gap))
    while share < 1 and stride >= _SHORTEST_STRIDE:
        if allowance.seconds < floor:
            return None
        system = scaled(share + stride)
        linear = _linear_start.on_host(system)
        # Newton's method is slow near a fold, so it needs a start along the last slope.
        root = _solve(system, linear + gap + stride * slope, cautious=not is_rough)
        allowance.seconds -= step * int(root.iterations)
        if root.converged:
            slope = np.asarray(root.value - linear - gap) / stride
            share, gap = share + stride, root.value - linear
        stride = min(stride if root.converged else stride / 2, 1 - share)
    slopes, effects = (np.linalg.norm(p / system.sizes, axis=0) for p in (slope, gap - first_gap))
    judged = [slopes.argmax()] if is_rough else slice(None)
    last, effect = np.linalg.norm(slopes[judged]), np.linalg.norm(effects[judged])
    return (share, int(slopes.argmax())) if share < 1 and last * share > steep * effect else None


def bad_sides(system: Collocation) -> str:
    """A sentence, if it is enough to pull in one side of the box."""
    is_plain_box = system.frame is None and not system.core.reduction.is_constrained
    if not (is_plain_box and can_be_probed(system)) or _solve(system).converged:
        return ""
    narrow, found = _shrunk.on_host(system, _NARROW), []
    names, steps_left = (
        system.core.reduction.core.states,
        _SECONDS_FOR_SIDES / _step_seconds(system),
    )
    for (i, name), side in itertools.product(enumerate(names), ("lower", "upper")):
        if steps_left < _STEPS:
            break
        ends = np.array(getattr(system, side))
        old, ends[i] = ends[i], getattr(narrow, side)[i]
        root = _solve(replace(system, **{side: ends}))  # type: ignore[arg-type]
        steps_left -= int(root.iterations)
        if root.converged:
            found.append(f"the {side} bound of {name} from {old:.4g} to {ends[i]:.4g}")
    return f" It is solved after moving only {', or '.join(found)}." if found else ""


def can_be_probed(system: Collocation) -> bool:
    """Whether the system is small enough for `fold` and `bad_sides`."""
    return 0 < len(system.grid.degrees) * len(system.sizes) <= _MOST_UNKNOWNS


def _step_seconds(system: Collocation) -> float:
    """The estimated seconds for one Newton step."""
    terms, nodes = len(system.grid.degrees), len(system.rule.weights)
    size = cost.Size(len(system.grid), terms, terms, nodes, len(system.sizes))
    return cost.newton_step(system.core.equations.structure, size)[0]


def _solve(system: Collocation, start: Array | None = None, cautious: bool = True) -> Root:
    """Try Newton's method from `start`, or from the linear solution."""
    system = replace(system, risk=np.asarray(system.risk), relative=True)  # type: ignore[arg-type]
    steps = _STEPS if start is None else _STEPS_FROM_NEARBY
    start = _linear_start.on_host(system) if start is None else start
    return _search.on_host(system, start, _TOLERANCE, steps, cautious)


_shrunk = jit_when_hot(Collocation.shrunk)
_search = jit_when_hot(dense_newton.search, static_argnums=4)
_linear_start = jit_when_hot(lambda system: system.core.linear_unknowns(system.states))
