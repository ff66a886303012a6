"""Which functions the polynomials stand for.

In a smooth model they are the policies. Where a condition has a kink they are the expectations,
which are smooth, and the policies are solved from the conditions at every state that is asked for.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy.optimize

from jaxdsge.model import symbols
from jaxdsge.model.structure import Structure
from jaxdsge.solvers.reduction import Reduction


class Unknowns(NamedTuple):
    """Positions in the core. The vector of unknowns holds these policies, then the expectations."""

    policies: np.ndarray  # approximated, and their conditions, which hold only on the grid
    conditions: np.ndarray
    exact_policies: np.ndarray  # solved from their conditions at each state
    exact_conditions: np.ndarray
    expectations: int

    @property
    def size(self) -> int:
        return len(self.policies) + self.expectations


@functools.lru_cache(maxsize=64)
def unknowns_of(reduction: Reduction) -> Unknowns:
    core = reduction.core
    everything, nothing = np.arange(len(core.policies)), np.arange(0)
    if not reduction.is_constrained:
        return Unknowns(everything, everything, nothing, nothing, 0)
    conditions, policies = determined(core)
    others = np.setdiff1d(everything, policies), np.setdiff1d(everything, conditions)
    return Unknowns(*others, policies, conditions, len(core.expectations))


def determined(core: Structure) -> tuple[np.ndarray, np.ndarray]:
    """The most conditions that each give a policy once the expectations are known, and those.

    The conditions with a kink are the last to be left out.
    """
    policies = [symbols.current(name) for name in core.policies]
    used = [equation.expression.free_symbols for equation in core.conditions]
    holds = np.array([[policy in own for policy in policies] for own in used], dtype=bool)
    holds = holds.reshape(len(used), len(policies))
    worth = 1 + np.array([e in core.kinked for e in core.conditions]) / (1 + len(used))
    rows, columns = scipy.optimize.linear_sum_assignment(holds * worth[:, None], maximize=True)
    matched = holds[rows, columns]
    return rows[matched], np.sort(columns[matched])
