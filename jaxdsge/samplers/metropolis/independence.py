"""Independence Metropolis-Hastings."""

from dataclasses import KW_ONLY, dataclass

import jax
import numpy as np
from jax import Array, lax

from jaxdsge.errors import require_number
from jaxdsge.optimize.log_density import LogDensity
from jaxdsge.samplers.metropolis.single_move import (
    Metropolis,
    Outcome,
    StepNumbers,
    Walkers,
    accept_or_reject,
)
from jaxdsge.samplers.proposals.mixture import log_student_t
from jaxdsge.samplers.proposals.transport_map import TransportMap, points_of

_BATCH = 256


@dataclass(frozen=True)
class IndependenceMH(Metropolis):
    """Proposals from a Student t that ignores the chains, so many steps are evaluated at once.

    The proposal x' ~ q is accepted with probability min(1, p(x') q(x) / (p(x) q(x'))) (Tierney,
    1994). Proposals are evaluated 256 at a time.

    Args:
        chains: How many.
        scale: Of the proposal, as a multiple of the fitted spread.
        degrees_of_freedom: Fewer give heavier tails, which are safer and accepted less often.
        adapt, burn_in, max_burn_in: As for `RandomWalkMH`.
    """

    _: KW_ONLY
    scale: float = 1.0
    degrees_of_freedom: float = 6.0

    def __post_init__(self) -> None:
        super().__post_init__()
        require_number("scale", self.scale, "above 0", lambda x: x > 0)
        require_number(
            "degrees_of_freedom", self.degrees_of_freedom, "of at least 1", lambda x: x >= 1
        )

    def batch_size(self, draws: int) -> int:
        return max(_BATCH, self.chains)

    def _first_scale(self, dimension: int) -> float:
        return self.scale

    @property
    def _block(self) -> int:
        return max(_BATCH // self.chains, 1)

    @property
    def _degrees_of_freedom(self) -> float:
        return float(self.degrees_of_freedom)

    def _walk(
        self,
        start: Walkers,
        steps: StepNumbers,
        scale: float,
        shape: TransportMap,
        density: LogDensity,
    ) -> Outcome:
        count = len(steps.moves)
        padded = np.minimum(np.arange(self._block), count - 1)
        points = np.asarray(points_of(shape, steps.moves[padded]))[:count]
        found = density.batch(np.concatenate(points), np.concatenate(steps.keys))
        values, statuses = (part.reshape(count, -1)[padded] for part in found[:2])
        rows = Walkers(steps.moves[padded], values), statuses, steps.thresholds[padded]
        outcome = _decided_in_turn(start, rows, scale, self._degrees_of_freedom)
        return jax.tree.map(lambda part: np.asarray(part)[:count], outcome)


@jax.jit
def _decided_in_turn(start: Walkers, rows: tuple, scale: Array, degrees: float) -> Outcome:
    """Accept or reject each step's proposals in turn. All have been evaluated already."""

    def step(current: Walkers, row: tuple[Walkers, Array, Array]) -> tuple[Walkers, Outcome]:
        proposed, status, threshold = row
        here, there = (log_student_t(w.standardised / scale, degrees) for w in (current, proposed))
        outcome = accept_or_reject(current, proposed, status, threshold + there - here)
        return outcome.walkers, outcome

    return lax.scan(step, start, rows)[1]
