"""What every sampler is: a start, and a step from one state to the next."""

import abc
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from jaxdsge.optimize.log_density import LogDensity
from jaxdsge.optimize.starts import Starts


class Draws(NamedTuple):
    """Arrays that begin with chains x draws, on the density's scale."""

    points: np.ndarray
    log_density: np.ndarray
    accepted: np.ndarray  # the share of each draw's proposals
    status: np.ndarray  # of each of them
    # For a sampler that follows trajectories. One is cut off by its length limit.
    divergent: np.ndarray | None = None
    cut_off: np.ndarray | None = None


@dataclass(frozen=True, kw_only=True)
class State:
    """All that the next step needs. Its fields are saved by name, so they are part of the format.

    A step never changes a state or its arrays, so that an interrupted step can be taken again.
    """

    burning: bool = True
    cut_short: bool = False  # Burn-in was ended by its limit, not by the diagnostics.
    misses_mass: bool = False  # A search found high density where the chains do not go.

    @property
    def phase(self) -> str:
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
    def keeps_adapting(self) -> bool:
        """Whether its proposals rest on so few draws that they gain from every longer sample."""
        return False

    def retuned(self, points: np.ndarray) -> "State | None":
        """With proposals fitted anew to these draws, chains x draws x parameters, if it can be."""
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
    uses_gradients = False  # It then gets a scale without bounds.
    can_end_burn_in = False  # early, when the user asks
    can_draw_more = True  # than it was first asked for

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
        """The state from which draws are kept as soon as may be. Only if `can_end_burn_in`."""
        raise NotImplementedError
