"""What every filter is, and what it returns."""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdsge.backend.compiler.traces import storable
from jaxdsge.errors import Error
from jaxdsge.filters.state_space import Space


class Mixtures(NamedTuple):
    """Distributions as weighted sums of Gaussians, which have the covariances factor factor'.

    The arrays may have a further first axis for the periods.
    """

    weights: Array  # components
    means: Array  # components x entries
    factors: Array  # components x entries x entries


@storable
class ParticleDiagnostics(NamedTuple):
    """How well a particle filter did in each period."""

    ess: Array  # the effective sample size
    undefined: Array  # the share of particles at which the equations had no value


class Filtered(NamedTuple):
    """A run of a filter. Compiled code computes only the fields that are used.

    Attributes:
        log_likelihood: The sum of the `contributions` after the presample.
        lowest, highest: The extremes of `grid_coordinates` over the periods.
        grid_coordinates: By period, `Space.grid_coordinates` at the filtered mean.
        contributions: By period, the log density of its data given the earlier data.
        states: By period, the state given the data up to then. An array holds equally weighted
            draws.
        last: The same for the last period alone.
        history: Whatever else the filter's smoother needs.
    """

    log_likelihood: Array
    status: Array
    lowest: Array
    highest: Array
    grid_coordinates: Array
    contributions: Array
    states: Mixtures | Array
    last: Mixtures | Array
    particles: ParticleDiagnostics | None = None
    history: Any = None

    @classmethod
    def of_gaussians(
        cls, space: Space, value: Array, status: Array, terms: Array, means: Array, factors: Array
    ) -> "Filtered":
        """The result of a filter that has one mean and one factor of a covariance by period."""
        states = Mixtures(jnp.ones((len(means), 1)), means[:, None], factors[:, None])
        points, last = (
            jax.vmap(space.grid_coordinates)(means),
            Mixtures(*(part[-1] for part in states)),
        )
        extremes = points.min(axis=0), points.max(axis=0)
        return cls(value, status, *extremes, points, terms, states, last)


class Smoothed(NamedTuple):
    """The states and the shocks of each period, given all the data."""

    states: Mixtures | Array
    shocks: Mixtures | Array
    initial: Array  # the mean of the state before the first row
    # For particles: how many later periods were used, and how many distinct particles that left.
    lag: Any = None
    ess: Any = None


class SpaceProperties(NamedTuple):
    """What a filter must know of a space and its data to decide whether it can handle them."""

    linear: bool
    exact_observables: tuple[str, ...]  # those without a measurement error of their own
    # Any other reason for which the density of the measurement errors cannot be evaluated.
    no_density: str | None = None
    shocks: int | None = None  # how many shocks have a size above zero, if that is known
    has_measurement_errors: bool = False
    known_start: bool = False  # The initial state has no variance.
    incomplete_observables: tuple[str, ...] = ()  # those with missing values
    # If the space has `pieces`, the observables that a constraint holds still while it binds.
    limited_observables: tuple[str, ...] | None = None


class Filter(abc.ABC):
    """A method for a state space's likelihood, filtered states and smoothed states.

    A subclass is a frozen dataclass of options, so that equal filters share compiled code.
    """

    needs_linear_model = False
    takes_any_start = False  # It accepts init="diffuse" and "wide" too.
    follows_shock_scales = False  # It uses `Space.shock_factors`. If not, they are refused.
    is_random = False  # Its value is an estimate, which depends on the key.
    is_exact = False  # Its value is the exact likelihood of every space that it accepts.
    learns_volatility = False  # It can track a state that only scales a shock.
    is_vectorised = False  # One evaluation fills a core's vector units, so vmap gains nothing.

    @abc.abstractmethod
    def run(self, space: Space, observations: Array, presample: int, key: Any) -> Filtered:
        """Filter the observations, which are periods x observables, with NaN where missing.

        This is a pure function. The first `presample` periods inform the state, but do not count in
        the likelihood.
        """

    @abc.abstractmethod
    def smooth(self, space: Space, observations: Array, filtered: Filtered) -> Any:
        """The part of smoothing that is compiled. Its result goes to `finish_smoothing`."""

    def finish_smoothing(self, smoothed: Any, lag: int | None) -> Smoothed:
        """The rest of smoothing, outside compiled code. `smoothed` is what `smooth` returned."""
        return smoothed

    def suited_to(self, properties: SpaceProperties) -> "Filter":
        """This filter with its automatic options chosen. It raises if it cannot take the space."""
        return self

    @property
    def has_fixed_random_numbers(self) -> bool:
        """Whether all parameter vectors are to be evaluated with the same key."""
        return False

    @property
    def sequential(self) -> "Filter":
        """This filter, or a substitute whose estimate for each period uses no later data."""
        return self

    def kept_bytes(self, states: int, smoothing: bool) -> int:
        """The memory that one period's filtered or smoothed estimates take, or 0 if little."""
        return 0

    def finer(self) -> "Filter | None":
        """A more accurate filter of the same kind, if there is one."""
        return None

    def uses_pattern(self, states: int) -> bool:
        """Whether it is faster with `Space.pattern`. It is then compiled anew for each pattern."""
        return False

    def useful_devices(self, states: int) -> int:
        """The number of devices among which `Space.sharding` may usefully divide one evaluation."""
        return 1

    def working_bytes(self, states: int) -> int:
        """The memory that one evaluation needs while it runs, or 0 if it is little."""
        return 0


def require_filter(filter: object) -> None:
    if not isinstance(filter, Filter):
        raise Error(f"filter must be like jd.Kalman() or jd.SmolyakKalman(), not {filter!r}.")
