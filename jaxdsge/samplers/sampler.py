"""What every sampler is: a start, and a step from one state to the next."""

import abc
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from jaxdsge.optimize.log_density import LogDensity
from jaxdsge.optimize.starts import Starts


class Draws(NamedTuple):
    """What some steps produced. Each array begins with chains x draws.

    The points are on the density's scale.
    """

    points: np.ndarray
    log_density: np.ndarray
    accepted: np.ndarray  # the share of each draw's proposals that was accepted
    status: np.ndarray  # chains x draws x proposals: the `Status` code of each proposal
    # For NUTS: whether the trajectory diverged, and whether it reached the limit on its length.
    divergent: np.ndarray | None = None
    cut_off: np.ndarray | None = None


@dataclass(frozen=True, kw_only=True)
class State:
    """All that the next step needs. Its fields are saved by name, so they are part of the format.

    A step never changes a state or its arrays, so that an interrupted step can be taken again.
    """

    burning: bool = True  # Burn-in is still under way.
    cut_short: bool = False  # Burn-in was ended by its limit, not by the diagnostics.
    misses_mass: bool = False  # A search found high density where the chains do not go.

    @property
    def phase(self) -> str:
        """What the sampler is doing, in words for the progress display."""
        return "burn-in" if self.burning else "sampling"

    @property
    def mode(self) -> np.ndarray | None:
        """The centre of the heaviest mode, if the sampler has searched for them."""
        return None

    @property
    def proposal_mixture(self) -> Any:
        """The `Mixture` that the sampler has fitted to the density, if it has one."""
        return None

    @property
    def explored(self) -> np.ndarray | None:
        """Rows of draws that reach over every mode, whatever its weight. Early in burn-in, once."""
        return None

    @property
    def keeps_adapting(self) -> bool:
        """Whether the proposals rest on so few draws that they should be refitted at each check."""
        return False

    def retuned(self, points: np.ndarray) -> "State | None":
        """The state with its proposals refitted to these draws, chains x draws x parameters.

        It is None if the sampler cannot refit them.
        """
        return None

    def groups(self, points: np.ndarray) -> np.ndarray:
        """For each row, the number of the mode that it belongs to, if the sampler knows several."""
        return np.zeros(len(points), int)


class Sampler(abc.ABC):
    """A Markov chain Monte Carlo method: a frozen dataclass of options, with `init` and `step`.

    Both are pure functions, which see only a `LogDensity` and take all their random numbers from
    the keys that they are given. `jd.sample` supplies the loop, checkpoints and diagnostics.

    Attributes:
        chains: How many chains it runs.
        state_type: Its frozen dataclass below `State`. For saved runs, the fields must be numbers,
            arrays, or tuples and dataclasses of them, and be annotated as such.
    """

    chains: int

    state_type: ClassVar[type[State]]
    uses_gradients = False  # If it does, it is given a density on a scale without bounds.
    can_end_burn_in = False  # whether the user may end burn-in early
    can_draw_more = True  # whether a run may go on beyond the draws that `init` was told of

    def batch_size(self, draws: int) -> int:
        """How many points it evaluates at once, in a run of this many draws."""
        return self.chains

    @abc.abstractmethod
    def init(self, key: Any, density: LogDensity, starts: Starts, draws: int) -> State:
        """The state before the first step, for a run that is to keep `draws` of each chain."""

    @abc.abstractmethod
    def step(self, keys: np.ndarray, state: Any, density: LogDensity) -> tuple[State, Draws]:
        """The next state, and at least one draw of each chain.

        There is a key for each draw that the step may make, and a draw uses no later one's. So the
        draws do not depend on where a run is interrupted. They are discarded if `state.burning`,
        and otherwise the step must leave the density invariant.
        """

    def ending_burn_in(self, state: Any) -> State:
        """A state that ends burn-in as soon as it can. Only called if `can_end_burn_in`."""
        raise NotImplementedError
