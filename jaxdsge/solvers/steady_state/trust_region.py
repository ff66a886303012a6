"""Bring a rough guess near a steady state, where Newton's method alone would lose its way."""

import graphlib
from collections.abc import Callable

import numpy as np
import scipy.linalg

# From the unknowns to all residuals, and their Jacobian.
Linearise = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
# Equations, and the unknowns that they determine.
Block = tuple[np.ndarray, np.ndarray]

_MOST_STEPS = 60
_LONGEST_STEP = 2.0  # in units of the unknown's size, or in logs
_SOLVED = 1e-9  # Newton's method does the rest.


def levenberg_marquardt(
    linearise: Linearise,
    start: np.ndarray,
    in_logs: np.ndarray,
    block: Block,
    longest_step: float = _LONGEST_STEP,
) -> np.ndarray:
    """Move the block's unknowns so as to shrink its residuals r, and return all the unknowns.

    Each step solves (J'J + damping I) step = -J'r, with the damping of Nielsen (1999). Every
    equation is divided by its gradient's length, so that its units do not matter.

    `scipy.optimize.least_squares` does not serve: it cannot weigh the equations anew at each step,
    nor limit a step's length, which keeps the search at the root nearest to the start.
    """
    rows, columns = block

    def evaluated(point: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        residual, jacobian = linearise(point)
        residual, jacobian = residual[rows], jacobian[np.ix_(rows, columns)]
        finite = np.isfinite(residual).all() and np.isfinite(jacobian).all()
        return (residual, jacobian) if finite else None

    point, current, damping, growth = start, evaluated(start), 1e-3, 2.0
    for _ in range(_MOST_STEPS):
        if current is None or damping > 1e8:
            break
        units = np.where(in_logs, 1.0, np.maximum(np.abs(point), 1.0))[columns]
        lengths = np.linalg.norm(current[1] * units, axis=1)
        weights = 1 / np.where(lengths == 0, np.inf, lengths)
        residual, jacobian = weights * current[0], weights[:, None] * current[1] * units
        normal = jacobian.T @ jacobian + damping * np.eye(len(columns))
        factor, failed = scipy.linalg.lapack.dpotrf(normal)
        step = -scipy.linalg.lapack.dpotrs(factor, jacobian.T @ residual)[0]
        if failed or not np.abs(residual).max() > _SOLVED or not np.abs(step).max() > 1e-12:
            break
        step *= min(1.0, longest_step / np.abs(step).max())
        trial = point.copy()
        trial[columns] += step * units
        following = evaluated(trial)
        promised = residual @ residual - np.sum((residual + jacobian @ step) ** 2)
        gained = residual @ residual - np.sum((weights * following[0]) ** 2) if following else 0.0
        if gained > 0 and promised > 0:
            shrink = max(0.1, 1 - (2 * gained / promised - 1) ** 3)
            point, current, damping, growth = trial, following, max(damping * shrink, 1e-13), 2.0
        else:
            damping, growth = max(damping, 1e-8) * growth, 2 * growth
    return point


def recursive_blocks(pattern: np.ndarray) -> list[Block]:
    """Blocks that can each be solved given the earlier ones (Dulmage and Mendelsohn 1958).

    Args:
        pattern: Equations x unknowns: whether that unknown appears in that equation.

    Returns:
        The blocks in order. Those that do not depend on each other come as one. Surplus equations,
        and unknowns that no equation determines, are left out.
    """
    from scipy.sparse import csgraph, csr_array

    # The shortest equations get their unknowns first, so that the surplus ones are the longest.
    order = np.argsort(pattern.sum(axis=1), kind="stable")
    matched = csgraph.maximum_bipartite_matching(csr_array(pattern[order]), perm_type="column")
    rows, columns = order[matched >= 0], matched[matched >= 0]
    needs = pattern[np.ix_(rows, columns)]
    count, labels = csgraph.connected_components(csr_array(needs), connection="strong")
    sorter = graphlib.TopologicalSorter(
        {b: set(labels[needs[labels == b].any(axis=0)].tolist()) - {b} for b in range(count)}
    )
    sorter.prepare()
    blocks = []
    while ready := sorter.get_ready():
        members = np.isin(labels, ready)
        blocks.append((rows[members], columns[members]))
        sorter.done(*ready)
    return blocks
