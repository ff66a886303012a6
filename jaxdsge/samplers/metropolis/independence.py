"""Independence Metropolis-Hastings."""

from dataclasses import KW_ONLY, dataclass

import numpy as np

from jaxdsge.errors import require_number
from jaxdsge.numerics.probability.log_density import Densities
from jaxdsge.samplers.metropolis.moves import Population
from jaxdsge.samplers.metropolis.single_move import Evaluate, Metropolis, Numbers, Walked
from jaxdsge.samplers.target import Target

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

    @property
    def batch_size(self) -> int:
        return max(_BATCH, self.chains)

    def _first_scale(self, dimension: int) -> float:
        return self.scale

    def _steps_at_once(self, target: Target) -> int:
        return self.batch_size // self.chains

    def _draw_moves(self, generator: np.random.Generator, dimension: int) -> np.ndarray:
        freedom = self.degrees_of_freedom
        spread = np.sqrt(freedom / generator.chisquare(freedom, self.chains))
        return spread[:, None] * super()._draw_moves(generator, dimension)

    def _walk(self, start: Population, numbers: Numbers, scale: float, at: Evaluate) -> Walked:
        def log_proposal(straight: np.ndarray) -> np.ndarray:
            radius = np.sum((straight / scale) ** 2, axis=-1) / self.degrees_of_freedom
            return -(self.degrees_of_freedom + straight.shape[-1]) / 2 * np.log1p(radius)

        walked, current, proposals = Walked.blank(numbers), start, scale * numbers.moves
        for step, densities in enumerate(zip(*at(proposals, numbers.streams), strict=True)):
            hastings = log_proposal(current.straight) - log_proposal(proposals[step])
            threshold = numbers.thresholds[step] - hastings
            current = walked.decide(
                (step,), current, proposals[step], Densities(*densities), threshold
            )
        return walked
