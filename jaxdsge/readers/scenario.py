"""A deterministic simulation: where it starts and ends, and the shocks on the way."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from jaxdsge.model.model import Model


@dataclass(frozen=True, eq=False)
class Point:
    """The variables' levels. Those that are not `given` are at the steady state of `steady`."""

    steady: Model | None
    given: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Scenario:
    model: Model  # with the parameters of the simulation. Its shocks are gaps from `means`.
    start: Point
    end: Point
    periods: int | None = None
    means: Mapping[str, float] = field(default_factory=dict)  # the shocks' levels at the end
    lags: Mapping[str, float] = field(default_factory=dict)  # states that `start` does not give
    # By shock, its level in some of the periods from 1; or why those are not known.
    shocks: Mapping[str, Mapping[int, float] | str] = field(default_factory=dict)
    notice: str | None = None
