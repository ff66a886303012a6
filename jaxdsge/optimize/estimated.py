"""Which parameters are estimated, within what bounds, and from where."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxdsge.backend.keys import Key, as_generator
from jaxdsge.errors import Error, ModelError, warn
from jaxdsge.likelihood.abstract import AbstractLikelihood
from jaxdsge.model import symbols
from jaxdsge.model.calibration import Params
from jaxdsge.model.model import Model
from jaxdsge.optimize.optimizer import ParameterBounds

_INSIDE = 1e-3  # how far a start on a bound moves in, as a share of its size


def prior_names(model: Model) -> tuple[str, ...]:
    """The names of the parameters of a posterior. Each must have a proper prior."""
    if not model.estimated:
        raise ModelError("No parameter has a prior, so there is nothing to estimate.")
    improper = [name for name, prior in model.priors.items() if np.isnan(prior.mean)]
    if improper:
        raise ModelError(
            f"{', '.join(improper)}: a posterior needs a prior, not only bounds. For maximum "
            "likelihood, use jd.maximize or --method ml."
        )
    idle = [name for name in model.estimated if name in model.calibration.unused]
    if idle:
        warn(
            f"No equation uses {', '.join(idle)}, so the posterior there is just the prior. "
            "Values that the file computed from a parameter do not follow it."
        )
    return model.estimated


def unbounded_priors(model: Model, values: Mapping[str, float], near: float) -> list[str]:
    """A sentence for each of these values that is beside a pole of its prior's density.

    Beside means within `near` prior standard deviations.
    """
    found = []
    for name, value in values.items():
        prior = model.priors[name]
        for bound, inwards in zip(prior.support, (prior.sd, -prior.sd), strict=True):
            if math.isfinite(inwards) and abs(value - bound) < near * prior.sd:
                closer, close = prior.log_density(bound + inwards * np.array([1e-10, 1e-6]))
                if closer > close + 1e-3:
                    found.append(
                        f"The prior density of {name} is unbounded at {bound:g}, so the posterior "
                        "has no highest point. A smaller prior standard deviation, or a bound "
                        "just inside, would give it one."
                    )
    return found


def chosen_names(
    likelihood: AbstractLikelihood, parameters: Sequence[str] | None
) -> tuple[str, ...]:
    """The checked, canonical names of the parameters to estimate.

    By default they are those that the model marks for estimation, or else all those of a user's
    state space.
    """
    model = likelihood.model
    if parameters is None:
        parameters = model.estimated or (() if likelihood.solver else tuple(model.params))
    names = tuple(
        map(
            model.calibration.canonical_name,
            [parameters] if isinstance(parameters, str) else parameters,
        )
    )
    if not names:
        raise ModelError("Nothing is marked for estimation. Name the parameters with parameters=.")
    for name in names:
        if names.count(name) > 1:
            raise ModelError(f"parameters lists '{name}' twice.")
        if name in model.calibration.derived:
            raise ModelError(f"'{name}' is set by the steady state, so it cannot be estimated.")
    return names


def box_and_start(
    likelihood: AbstractLikelihood, names: tuple[str, ...], bounds: Any, start: Params | None
) -> tuple[ParameterBounds, np.ndarray]:
    """The bounds and sizes of the named parameters, and a start strictly inside the bounds.

    A parameter's size is its prior's standard deviation, if that is finite. Otherwise it follows
    from the start and the bounds. `bounds` and `start` are the user's, and are checked here.
    """
    model = likelihood.model
    if not isinstance(bounds, Mapping | None):
        raise Error(f"bounds must look like {{'rho': (0, 1)}}, not {bounds!r}.")
    bounds = {model.calibration.canonical_name(name): ends for name, ends in (bounds or {}).items()}
    given = model.calibration.checked(start)
    for name, value in {**bounds, **given}.items():
        if name not in names and (
            name in bounds or value != likelihood.parameter_values(None)[name]
        ):
            raise ModelError(
                f"'{name}' has bounds or a start, but is not estimated. "
                "Fix it with params= of the likelihood."
            )
    lower, upper = np.array([_ends(model, name, bounds) for name in names]).T
    chosen = likelihood.parameter_values(None) | given
    positions = list(map(model.structure.parameters.index, names))
    values = np.array(model.calibration.vector(chosen))[positions]
    spreads = np.array([getattr(model.priors.get(name), "sd", np.nan) for name in names])
    sizes = np.maximum(np.abs(values), np.abs(likelihood.parameter_vector(None))[positions])
    sizes = np.maximum(sizes, np.where(np.isfinite(upper - lower), (upper - lower) / 10, 0.0))
    sizes = np.where(
        (np.isinf(lower) & np.isinf(upper)) | (sizes == 0), np.maximum(sizes, 1.0), sizes
    )
    sizes = np.minimum(
        np.where(np.isfinite(spreads) & (spreads > 0), spreads, sizes), upper - lower
    )
    for name, value, low, high in zip(names, values, lower, upper, strict=True):
        if name in given and not low <= value <= high:
            raise ModelError(
                f"The start of '{name}', {value:g}, is outside its bounds, {low:g} to {high:g}."
            )
    inside = (lower < values) & (values < upper)
    moved = np.clip(values, lower + _INSIDE * sizes, upper - _INSIDE * sizes)
    return ParameterBounds(lower, upper, sizes), np.where(inside, values, moved)


def other_starts(
    model: Model,
    names: tuple[str, ...],
    box: ParameterBounds,
    first: np.ndarray,
    key: Key,
    count: int,
) -> np.ndarray:
    """`count` further starts inside the box, one in each row.

    The first has the file's initial values or the priors' means. Then random points near `first`
    alternate with draws from the file's initial distributions or the priors.
    """
    generator = as_generator(key)
    near = box.support.values(
        box.support.points(first) + 0.5 * box.units * generator.standard_normal((count, len(names)))
    )
    drawn = near.copy()
    for i, name in enumerate(names):
        prior = model.initial_draws.get(name) or model.priors.get(name)
        if prior is not None and np.isfinite(prior.mean):
            drawn[::2, i] = prior.sample(generator, len(drawn[::2]))
        drawn[0, i] = model.starting_values.get(name, drawn[0, i])
    return np.where((box.lower < drawn) & (drawn < box.upper), drawn, near)


def _ends(model: Model, name: str, bounds: Mapping[str, Any]) -> tuple[float, float]:
    """A parameter's bounds: the user's or its prior's, within a stderr's or correlation's range."""
    natural = -math.inf, math.inf
    if name.startswith(symbols.stderr_name("")):
        natural = 0.0, math.inf
    elif name.startswith("corr "):
        natural = -1.0, 1.0
    prior = model.priors.get(name)
    ends = bounds.get(name, prior.support if prior else natural)
    try:
        lower, upper = (
            limit if end is None else float(end) for end, limit in zip(ends, natural, strict=True)
        )
    except (TypeError, ValueError):
        raise Error(f"The bounds of '{name}' must be two numbers or None, not {ends!r}.") from None
    if not max(lower, natural[0]) < min(upper, natural[1]):
        raise Error(f"The bounds of '{name}' leave it no room: {ends!r}.")
    return max(lower, natural[0]), min(upper, natural[1])
