"""What every filter is, and what it returns."""

import abc
from typing import Any, NamedTuple

from jax import Array

from jaxdsge.backend.compiler.traces import storable
from jaxdsge.errors import Error
from jaxdsge.filters.state_space import Space


class Mixtures(NamedTuple):
    """Distributions as sums of Gaussians. Any axes before these are the periods."""

    weights: Array  # components
    means: Array  # components x entries
    factors: Array  # components x entries x entries


@storable
class ParticleDiagnostics(NamedTuple):
    """By period."""

    ess: Array  # the effective sample size
    undefined: Array  # the share of particles at which the equations had no value


class Filtered(NamedTuple):
    """Compiled code computes only the fields that are used."""

    log_likelihood: Array
    status: Array
    lowest: Array  # the extremes of `Space.watched` along the filtered mean
    highest: Array
    watched: Array  # the same by period
    contributions: Array  # by period, the presample included
    states: Mixtures | Array  # by period, given the data up to then; an array holds equal draws
    last: Mixtures | Array
    particles: ParticleDiagnostics | None = None
    history: Any = None  # what the filter's smoother needs


class Smoothed(NamedTuple):
    """By period, given all the data."""

    states: Mixtures | Array
    shocks: Mixtures | Array
    initial: Array  # the mean of the state before the first row
    # For particles: how many later periods were used, and how many distinct particles that left.
    lag: Any = None
    ess: Any = None


class SpaceProperties(NamedTuple):
    """What decides whether a filter can serve."""

    linear: bool
    exact_observables: tuple[str, ...]  # those that no measurement error of their own blurs
    # Why the density of the measurement errors cannot be evaluated, if it is for another reason.
    no_density: str | None = None
    shocks: int | None = None  # how many have a size, if that is known
    has_measurement_errors: bool = False
    known_start: bool = False  # The initial state has no variance.
    incomplete_observables: tuple[str, ...] = ()  # those with missing values
    # If the space has `pieces`, the observables that a constraint holds still while it binds.
    limited_observables: tuple[str, ...] | None = None


class Filter(abc.ABC):
    """A frozen dataclass of options. Equal filters share compiled code."""

    needs_linear_model = False
    takes_any_start = False  # including init="diffuse" and "wide"
    follows_shock_scales = False  # It uses `Space.shock_factors`. If not, they are refused.
    is_random = False
    is_exact = False  # on every space that it serves
    learns_volatility = False
    is_vectorised = False  # One evaluation fills a core's vector units.

    @abc.abstractmethod
    def run(self, space: Space, observations: Array, presample: int, key: Any) -> Filtered:
        """A pure function. `observations` is periods x observables, with NaN where missing.

        The first `presample` periods inform the state, but do not count in the likelihood.
        """

    @abc.abstractmethod
    def smooth(self, space: Space, observations: Array, filtered: Filtered) -> Any:
        """The compiled part of smoothing."""

    def finish_smoothing(self, looked_back: Any, lag: int | None) -> Smoothed:
        """The rest of smoothing, outside compiled code."""
        return looked_back

    def suited_to(self, properties: SpaceProperties) -> "Filter":
        """This filter with its automatic options settled. It raises if it cannot serve."""
        return self

    @property
    def has_fixed_random_numbers(self) -> bool:
        return False

    @property
    def sequential(self) -> "Filter":
        """The filter to ask about each period, given only the data up to then."""
        return self

    def kept_bytes(self, states: int, smoothing: bool) -> int:
        """What filtered or smoothed estimates hold in memory for each period, if it is much."""
        return 0

    def finer(self) -> "Filter | None":
        """A more accurate filter of the same kind, if there is one."""
        return None

    def uses_pattern(self, states: int) -> bool:
        """Whether it is faster with `Space.pattern`. It is then compiled anew for each pattern."""
        return False

    def useful_devices(self, states: int) -> int:
        """Among how many one evaluation is worth dividing, by `Space.sharding`."""
        return 1

    def working_bytes(self, states: int) -> int:
        return 0


def require_filter(filter: object) -> None:
    if not isinstance(filter, Filter):
        raise Error(f"filter must be like jd.Kalman() or jd.SmolyakKalman(), not {filter!r}.")
