"""A deterministic simulation: where it starts and ends, and the shocks on the way."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from jaxdsge.model.model import Model


@dataclass(frozen=True, eq=False)
class Point:
    """The variables' levels at one end of a path.

    Variables that are not `given` are at the steady state of the model `steady`, which is None if
    all are given.
    """

    steady: Model | None
    given: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Scenario:
    """The inputs of a perfect-foresight simulation, as a model file states them."""

    model: Model  # with the parameters of the simulation. Its shocks are gaps from `means`.
    start: Point
    end: Point
    periods: int | None = None
    means: Mapping[str, float] = field(default_factory=dict)  # the shocks' levels at the end
    lags: Mapping[str, float] = field(default_factory=dict)  # states that `start` does not give
    # For each shock, its levels by period, counted from 1; or the reason why they are not known.
    shocks: Mapping[str, Mapping[int, float] | str] = field(default_factory=dict)
    notice: str | None = None  # a warning to give with the result
