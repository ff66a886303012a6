"""Where in the state space a global solver failed, and why. Not for compiled code."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
import sympy
from jax import Array

from jaxdsge.backend.compiler.chunks import in_chunks
from jaxdsge.backend.compiler.interpreter import jit_when_hot
from jaxdsge.model import symbols
from jaxdsge.model.lowering import evaluate
from jaxdsge.model.structure import Equation
from jaxdsge.solvers.projection.collocation import Collocation
from jaxdsge.solvers.projection.continuation import ContinuationResult

_LONGEST_TERM, _MOST_STATES = 60, 10


class _Point(NamedTuple):
    """Everything that one grid point's equations see. The last four have a row for each node."""

    state: Any
    policies: Any
    expectations: Any
    misfit: Any
    shocks: Any
    following: Any
    next_policies: Any
    integrands: Any


def diagnosis(system: Collocation, outcome: ContinuationResult) -> str:
    """Sentences that name the grid point and the equation at which a failed search fares worst."""
    system = replace(system, relative=True)
    misfit = np.abs(_misfit.on_host(system, outcome.values))
    # A policy that is not finite at one point spoils the polynomial at all the others.
    spoilt = ~np.isfinite(outcome.values).all(axis=1)
    worst = np.argmax(spoilt if spoilt.any() else misfit.max(axis=1))  # NaN counts as largest
    point = _point_at.on_host(system, outcome.values, worst)
    core = system.core.equations.structure
    where = _listed(core.states + core.policies, [*point.state, *point.policies])
    if len(core.states) > _MOST_STATES:
        off_centre = np.where(system.grid.points[worst] == 0, np.nan, point.state)
        where = " with ".join(filter(None, ["the box's centre", _listed(core.states, off_centre)]))
    if np.isfinite(point.misfit).all():
        row = int(np.argmax(np.abs(point.misfit)))
        text = (
            f"After {int(outcome.iterations)} iteration(s), the equation on "
            f"{_equations(system)[row]} is furthest from zero, by {abs(point.misfit[row]):.2g} of "
            f"its size, at {where}.{_escape(system, point)}"
        )
    else:
        text = _undefined(system, point, where)
    if outcome.reached > 0:
        text += f" With the box and the shocks shrunk to {outcome.reached:.0%}, it was solved."
    return text


def _equations(system: Collocation) -> list[Equation]:
    core, layout = system.core.equations.structure, system.core.unknowns
    return [core.conditions[i] for i in layout.conditions] + list(core.expectations)


@jit_when_hot
def _misfit(system: Collocation, values: Array) -> Array:
    rows = np.arange(len(values))
    return in_chunks(lambda i: _at(system, values, i).misfit, system.points_at_once, rows)


def _at(system: Collocation, values: Array, index: Array) -> _Point:
    core, rule = system.core, system.rule
    s, u = system.states[index], values[index]
    x = core.decide(s, u)
    shocks, following = system.following(s, x, rule)
    later = system.interpolant(system.grid.fit(values)).at_nodes(following, core.moving)
    x_next = jax.vmap(lambda s, u: core.decide(s, u))(following, later)
    h = jax.vmap(lambda *node: core.equations.h(s, x, *node))(shocks, following, x_next)
    z = rule.weights @ h
    return _Point(s, x, z, system.misfit(s, u, x, z), shocks, following, x_next, h)


_point_at = jit_when_hot(_at)


def _escape(system: Collocation, point: _Point) -> str:
    """A sentence if even the average next state is outside the box."""
    mean = system.rule.weights @ point.following
    beyond = np.maximum(system.lower - mean, mean - system.upper) / (system.upper - system.lower)
    if not (beyond > 0).any():
        return ""
    i = int(np.argmax(beyond))
    return (
        f" From there {system.core.equations.structure.states[i]} moves to {mean[i]:.5g}, outside "
        f"its bounds of {system.lower[i]:.5g} to {system.upper[i]:.5g}."
    )


def _undefined(system: Collocation, point: _Point, where: str) -> str:
    """A sentence that names the equation and the operation that are undefined at this point."""
    equations = system.core.equations
    core = equations.structure
    kinks = "; ".join(str(e) for e in core.conditions if e in core.kinked)
    if kinks and not np.isfinite(point.policies).all():
        return f"No policies meet the conditions with a kink, on {kinks}, at {where}."
    finite = np.isfinite(np.hstack([point.following, point.next_policies, point.integrands]))
    node = int(np.argmin(finite.all(axis=1)))
    groups = [
        (symbols.steady, core.states, equations.steady_states),
        (symbols.steady, core.policies, equations.steady_policies),
        (symbols.current, core.parameters, equations.theta),
        (symbols.current, core.states + core.policies, [*point.state, *point.policies]),
        (symbols.current, [e.name for e in core.expectations], point.expectations),
        (symbols.lead, core.states, point.following[node]),
        (symbols.lead, core.policies, point.next_policies[node]),
        (core.shock_symbol, core.shocks, point.shocks[node]),
    ]
    values = {
        symbol(name): value
        for symbol, names, vector in groups
        for name, value in zip(names, np.asarray(vector), strict=True)
    }
    hits = np.where(point.shocks[node] == 0, np.nan, point.shocks[node])
    later = (
        f", looking to the next period with {_listed(core.shocks, hits) or 'no shocks'}, where "
        f"{_listed(core.states, point.following[node])}"
    )
    for group, when in ((core.conditions + core.transitions, ""), (core.expectations, later)):
        for equation in group:
            if cause := _cause(equation.expression, values):
                what = f"equation on {equation}" if equation.line else f"law of {equation.name}"
                return f"The {what} is not defined at {where}{when}: {cause}."
    if kinks:
        return f"No policies meet the conditions with a kink, on {kinks}, after {where}{later}."
    return f"The equations have no finite slope at {where}."


def _cause(expression: sympy.Expr, values: Mapping[sympy.Expr, Any]) -> str:
    """The first operation that makes something undefined out of finite numbers."""
    nodes = list(dict.fromkeys(sympy.postorder_traversal(expression)))
    with np.errstate(all="ignore"):
        found = dict(zip(nodes, map(float, evaluate(nodes, values)), strict=True))
    for node in nodes:
        arguments = [found[part] for part in node.args]
        if arguments and np.isfinite(arguments).all() and not np.isfinite(found[node]):
            term = str(node.args[0].evalf(4))
            term = term if len(term) <= _LONGEST_TERM else f"{term[: _LONGEST_TERM - 3]}..."
            kind = "a power" if node.is_Pow else f"the {node.func.__name__.lower()}"
            return f"it takes {kind} of {term}, which is {arguments[0]:.4g} there"
    return ""


def _listed(names: Sequence[str], values: Any) -> str:
    pairs = [f"{n} = {v:.5g}" for n, v in zip(names, values, strict=True) if np.isfinite(v)]
    return ", ".join(pairs)
