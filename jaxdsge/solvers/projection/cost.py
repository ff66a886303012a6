"""Estimates of how long a global solution takes.

The unit is a second of one core of a server. An estimate depends on the problem's size alone,
and never on a clock, so a search takes the same course on every machine.
"""

import functools
from typing import NamedTuple

from jaxdsge.model.structure import Structure
from jaxdsge.solvers.equation_errors import nudged_policies

_TRACING = 1.5  # Tracing one program takes this many seconds.
_COMPILING = 7.0  # Compiling it takes this many.
_USUAL_STEPS = 20  # One program takes about this many steps in a search, over all its candidates.
_PRODUCTS_IN_A_STEP = 180  # A Krylov step takes this many products with the rough Jacobian.
_SIMULATED_STATES = 100_000  # A trial evaluates the decision rules at about this many states.
_STATES_FOR_ERRORS = 256  # It measures Euler errors at this many.


class Size(NamedTuple):
    """The numbers that a global solution's cost depends on."""

    points: int
    terms: int  # polynomials
    moving_terms: int  # those that must be evaluated again at each node
    nodes: int
    unknowns: int  # at each point


class Cost(NamedTuple):
    """The estimated seconds for each part of one candidate, and the bytes that it holds at once."""

    preparation: float  # the grid and the program, which candidates of one kind share
    step: float
    trial: float  # the simulation and the Euler errors
    memory: float
    repays_compiling: bool


def solution_cost(model: Structure, core: Structure, size: Size, is_dense: bool) -> Cost:
    """The cost of one candidate, in NumPy or compiled, whichever is cheaper over a search.

    `core` is the reduced structure that the grid solves, and `model` the whole one. With `is_dense`
    the steps are Newton's, with the whole Jacobian, and otherwise the Krylov method's.
    """
    interpreted, compiled = (newton_step if is_dense else _krylov_step)(core, size)
    compiles = _USUAL_STEPS * (interpreted - compiled) > _COMPILING
    policy = size.terms * (1e-8 + 1e-10 * size.unknowns)
    trial = _SIMULATED_STATES * policy + 2 * _errors(model, size.nodes, policy)
    # The reverse pass through the basis holds a few arrays with an entry for each equation.
    memory = 32 * size.points * size.nodes * size.terms * size.unknowns * is_dense
    step = compiled if compiles else interpreted
    return Cost(_TRACING + _COMPILING * compiles, step, trial, memory, compiles)


def newton_step(core: Structure, size: Size) -> tuple[float, float]:
    """The seconds for a step with the whole Jacobian: in NumPy, and compiled."""
    per_node = size.terms * (3e-8 + 1.4e-8 * size.unknowns) + 4e-9 * size.unknowns * _operations(
        core
    )
    nodes, factorising = size.points * size.nodes * per_node, (size.terms * size.unknowns) ** 3
    return 0.005 + nodes + 3e-11 * factorising, 0.5 * nodes + 3e-11 * factorising


def _krylov_step(core: Structure, size: Size) -> tuple[float, float]:
    """The seconds for a step of the Krylov method: in NumPy, and compiled."""
    per_node = size.moving_terms * (4e-9 + 5e-11 * size.unknowns) + 2e-9 * _operations(core)
    product = size.points * size.unknowns * (7e-11 * size.points + 6e-8)
    compiled = size.points * size.nodes * per_node + _PRODUCTS_IN_A_STEP * product
    return 0.02 + 3 * compiled, compiled


def fekete_points(terms: int) -> float:
    """The seconds for choosing the points of a complete polynomial."""
    return 3e-9 * terms**3


def perturbation_errors(model: Structure, order: int, nodes: int) -> float:
    """The seconds for a perturbation solution's Euler errors along a simulation."""
    return _errors(model, nodes, 2e-10 * len(model.policies) * len(model.states) ** order)


def euler_error(model: Structure, nodes: int, entries: int) -> float:
    """The seconds for one state's compiled Euler errors. `entries` is the rules' largest array."""
    return _errors(model, nodes, 5e-11 * entries) / _STATES_FOR_ERRORS


def _errors(model: Structure, nodes: int, policy: float) -> float:
    """The seconds for Euler errors, given those for one evaluation of the decision rules."""
    directions = 1 + sum(map(len, nudged_policies(model)))
    return _STATES_FOR_ERRORS * nodes * directions * (policy + 3e-9 * _operations(model))


@functools.lru_cache(maxsize=64)
def _operations(structure: Structure) -> int:
    """The number of distinct operations at one node: in the expectations and the transitions."""
    seen, pending = set(), [e.expression for e in structure.expectations + structure.transitions]
    while pending:
        if (node := pending.pop()) not in seen:
            seen.add(node)
            pending += node.args
    return len(seen)
