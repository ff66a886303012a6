"""What every sampler is: a start, and a step from one state to the next."""

import abc
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from jaxdsge.samplers.target import Target


class Draws(NamedTuple):
    """Arrays that begin with chains x draws, on the target's scale."""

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

    @property
    def phase(self) -> str:
        return "burn-in" if self.burning else "sampling"

    @property
    def mode(self) -> np.ndarray | None:
        """The centre of the heaviest mode, if the sampler has searched for them."""
        return None

    def retuned(self, points: np.ndarray) -> "State | None":
        """With proposals fitted anew to these draws, chains x draws x parameters, if it can be."""
        return None

    def groups(self, points: np.ndarray) -> np.ndarray:
        """For each row, the number of the mode that it belongs to, if the sampler knows several."""
        return np.zeros(len(points), int)


class Sampler(abc.ABC):
    """A Markov chain Monte Carlo method: a frozen dataclass of options, with `init` and `step`.

    It sees only a `Target`, and takes all its random numbers from the generator that it is given.
    `jd.sample` supplies the loop, the checkpoints and the diagnostics.

    Attributes:
        chains: How many chains it runs.
        state_type: Its frozen dataclass below `State`. For saved runs, the fields must be numbers,
            arrays, or tuples and dataclasses of them, and be annotated as such.
    """

    chains: int

    state_type: ClassVar[type[State]]
    uses_gradients = False  # It then gets a scale without bounds.
    needs_guide = False  # It then gets one from the mode, unless the user gives a start.
    can_end_burn_in = False  # early, when the user asks
    can_draw_more = True  # than it was first asked for

    @property
    def batch_size(self) -> int:
        """How many points it evaluates at once."""
        return self.chains

    @abc.abstractmethod
    def init(self, target: Target, generator: np.random.Generator, draws: int) -> State:
        """The state before the first step, for a run that is to keep `draws` of each chain."""

    @abc.abstractmethod
    def step(
        self, state: Any, target: Target, generator: np.random.Generator, most: int
    ) -> tuple[State, Draws]:
        """The next state, and at least one draw of each chain.

        The draws are discarded if `state.burning`. Otherwise the step must leave the target
        invariant and give at most `most` draws, which must not depend on `most`.
        """

    def ending_burn_in(self, state: Any) -> State:
        """The state from which draws are kept as soon as may be. Only if `can_end_burn_in`."""
        raise NotImplementedError
