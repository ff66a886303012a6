"""Random-walk Metropolis-Hastings."""

import math
from dataclasses import KW_ONLY, dataclass

from jaxdsge.errors import require_number
from jaxdsge.samplers.metropolis.moves import Population
from jaxdsge.samplers.metropolis.single_move import Evaluate, Metropolis, Numbers, Walked
from jaxdsge.samplers.target import Target

_ACCEPTANCE = 0.25
_LEARNING_RATE, _ENOUGH_CHAINS = 2.0, 8


@dataclass(frozen=True)
class RandomWalkMH(Metropolis):
    """Independent chains, each of which proposes its own point plus normal noise.

    The proposal x' ~ N(x, scale^2 S) is accepted with probability min(1, p(x') / p(x)), as in An
    and Schorfheide (2007). S is the covariance of the fit given as `start`. Without one it comes
    from a pilot run of `ParallelMH` with at least 8 chains, which takes three quarters of a fixed
    `burn_in`. Tuning aims at an acceptance rate of 0.25.

    Args:
        chains: How many. They are evaluated together, spread over the devices.
        scale: The size of a step, as a share of the posterior's spread. By default it is tuned.
        adapt: Whether burn-in learns the proposal's shape. By default, unless `start` gives one.
        burn_in: A fixed number of steps to discard. By default it is chosen to suit.
        max_burn_in: When to stop waiting for the diagnostics.
    """

    _: KW_ONLY
    scale: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.scale is not None:
            require_number("scale", self.scale, "above 0", lambda x: x > 0)

    def _first_scale(self, dimension: int) -> float:
        return self.scale or 2.38 / math.sqrt(dimension)

    def _tuned_scale(self, scale: float, acceptance: float, ceiling: float) -> float:
        # The acceptance of a few chains is noisy, and should move the scale less.
        rate = _LEARNING_RATE * min(1.0, math.sqrt(self.chains * ceiling / _ENOUGH_CHAINS))
        return self.scale or scale * math.exp(rate * (min(acceptance / ceiling, 1) - _ACCEPTANCE))

    def _steps_at_once(self, target: Target) -> int:
        return 1 if target.is_noisy else 10

    def _walk(self, start: Population, numbers: Numbers, scale: float, at: Evaluate) -> Walked:
        walked, current = Walked.blank(numbers), start
        for step, (move, threshold, streams) in enumerate(zip(*numbers, strict=True)):
            proposal = current.straight + scale * move
            current = walked.decide((step,), current, proposal, at(proposal, streams), threshold)
        return walked
