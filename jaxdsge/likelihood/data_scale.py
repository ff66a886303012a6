"""Warn about data that seem to be in other units than the model's observables."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxdsge.backend.tracing import concretely
from jaxdsge.errors import warn
from jaxdsge.likelihood.state_space.observation import Observation
from jaxdsge.model.model import Model
from jaxdsge.model.priors import Bounded
from jaxdsge.model.structure import Structure
from jaxdsge.solvers.driver import Setup, solve_vector
from jaxdsge.solvers.perturbation.solver import Perturbation
from jaxdsge.solvers.steady_state.system import Anchor

_HORIZON = 400  # periods of impulse responses, from which variances are summed
_FEWEST_VALUES = 12
_FAR_RATIO = 15.0  # of two standard deviations
_FAR_MEAN = 6.0  # standard deviations from the steady state
_ANNUAL_RATIOS = (2.5, 7.0)  # around 4, for both the mean and the standard deviation
_PRIOR_DRAWS, _PRIOR_TAIL = 40, 0.1


class Scale(NamedTuple):
    """The level and the variation of each series, under the first-order solution."""

    level: np.ndarray  # at the steady state
    spread: np.ndarray  # the standard deviation within a sample that starts there
    reach: np.ndarray  # the standard deviation in the long run; infinite with a unit root
    moves: np.ndarray  # whether shocks have any effect


def warn_about_scale(
    model: Model,
    data: pd.DataFrame,
    observation: Observation,
    theta: Any,
    near: Anchor,
    linear: bool,
) -> None:
    """Warn about each series whose mean or spread is far from what the model can give.

    `data` are in the filter's units, and `near` is the steady state at `theta`.
    """
    judged = data.count() >= _FEWEST_VALUES
    judged = (judged & ~data.columns.isin([name for name, _ in observation.trends])).to_numpy()

    def scale_at(theta: np.ndarray) -> Scale | None:
        return model_scale(model.structure, list(data), len(data), theta, near)

    calibrated = scale_at(theta) if judged.any() else None
    if calibrated is None:
        return  # The likelihood's status says what is wrong.
    judged, demeaned = judged & (calibrated.moves | linear), observation.prefilter
    with np.errstate(all="ignore"):
        mean = np.full(len(judged), np.nan) if demeaned else data.mean().to_numpy()
        spread = data.std().to_numpy()
        mismatches = np.where(judged, _mismatches(mean, spread, calibrated), "")
        if any(mismatches) and model.estimated:
            scales = [calibrated, *filter(None, map(scale_at, _plausible_vectors(model, theta)))]
            mismatches = np.where(
                _within_reach(mean, spread, calibrated, scales, mismatches), "", mismatches
            )
    sentences = [
        f"'{name}' has {_described('mean', mean[i], spread[i], demeaned)} in the data, but "
        f"{_described('steady state', calibrated.level[i], calibrated.spread[i], demeaned)} "
        f"in the model. {_QUESTIONS[mismatches[i]]}"
        for i, name in enumerate(data.columns)
        if mismatches[i]
    ]
    if sentences:
        warn(f"The data's scale is far from the model's. {' '.join(sentences)}")


def model_scale(
    structure: Structure,
    series: list[str],
    periods: int,
    theta: np.ndarray,
    near: Anchor,
) -> Scale | None:
    """The scale of these series in a sample of `periods`; None without a unique stable solution."""
    with concretely():
        status, variables, transition, impact, errors = jax.device_get(
            _linear_solution(structure, theta, near)
        )
    if status:
        return None
    rows = list(map(structure.variables.index, series))
    level, slopes = variables.level[rows], variables.first[rows]
    noise = pd.Series(np.sum(errors**2, axis=1), structure.observables)
    noise = noise.reindex(series, fill_value=0.0).to_numpy()
    if not np.isfinite(level).all():  # as for the logarithm of a negative level
        return None
    responses = np.empty((_HORIZON, len(series), impact.shape[1]))
    for horizon in range(_HORIZON):
        responses[horizon], impact = slopes @ impact, transition @ impact
    squares, periods = np.sum(responses**2, axis=2), min(periods, _HORIZON)
    # The mean square, less the square of the sample's mean.
    within = np.cumsum(squares[:periods], axis=0).mean(axis=0)
    within -= np.sum(np.cumsum(responses[:periods], axis=0) ** 2, axis=(0, 2)) / periods**2
    within, total = np.maximum(within, 0.0), squares.sum(axis=0)
    total = np.where(squares[_HORIZON // 2 :].sum(axis=0) > 0.2 * total, np.inf, total)
    return Scale(level, np.sqrt(within + noise), np.sqrt(total + noise), within > 1e-24)


# It runs a few times at most, so its compilation is all that anyone waits for.
@functools.partial(
    jax.jit, static_argnums=0, compiler_options={"xla_backend_optimization_level": 0}
)
def _linear_solution(structure: Structure, theta: np.ndarray, near: Anchor) -> tuple:
    dynamics = solve_vector(structure, Perturbation(), theta, Setup(near, None))  # type: ignore[arg-type]
    linear, equations = dynamics.linear, dynamics.equations
    variables = dynamics.taylor_expansions().variables
    impact = linear.impact @ equations.shock_factor
    return dynamics.status, variables, linear.transition, impact, equations.noise_factor


_QUESTIONS = {
    "spread": "Is one in percent and the other in decimals, or in levels and the other in logs?",
    "annual": "Is one an annual rate and the other quarterly?",
    "mean": "Is one in levels, and the other in logs or in deviations from a mean or trend?",
}


def _mismatches(mean: np.ndarray, spread: np.ndarray, scale: Scale) -> np.ndarray:
    """For each series, the key in `_QUESTIONS` of the way in which it is off, or ""."""
    ratio, (least, most) = spread / scale.spread, _ANNUAL_RATIOS
    both = np.array([mean / scale.level, ratio])
    annual = [((least < r) & (r < most)).all(axis=0) for r in (both, 1 / both)]
    # Near zero, a ratio of means says nothing.
    has_level = (np.abs(mean) > spread / 2) & (np.abs(scale.level) > scale.spread / 2)
    kinds = {
        "spread": (ratio > _FAR_RATIO) | (ratio < 1 / _FAR_RATIO),
        "annual": has_level & (annual[0] | annual[1]),
        "mean": np.abs(mean - scale.level) > _FAR_MEAN * np.maximum(scale.reach, spread),
    }
    return np.select(list(kinds.values()), list(kinds), "")


def _within_reach(
    mean: np.ndarray, spread: np.ndarray, scale: Scale, scales: list[Scale], mismatches: np.ndarray
) -> np.ndarray:
    """Whether estimation could close the gap, so that the calibration is only a rough start."""
    ends = (_PRIOR_TAIL, 1 - _PRIOR_TAIL)
    lowest, highest = np.quantile([each.level for each in scales], ends, axis=0)
    least, most = np.quantile([each.spread for each in scales], ends, axis=0)
    gap = np.abs(mean - np.clip(mean, lowest, highest))
    ratio = spread / np.clip(spread, least, most)
    return np.select(
        [mismatches == "spread", mismatches == "annual"],
        [(ratio > 1 / 3) & (ratio < 3), (gap == 0) | (ratio == 1)],
        gap < _FAR_MEAN * np.maximum(scale.reach, spread),
    )


def _plausible_vectors(model: Model, theta: np.ndarray) -> np.ndarray:
    """Copies of `theta` whose estimated parameters are drawn from their priors or bounds."""
    generator, vectors = np.random.default_rng(0), np.tile(theta, (_PRIOR_DRAWS, 1))
    for name, prior in model.priors.items():
        column = vectors[:, model.structure.parameters.index(name)]
        if not isinstance(prior, Bounded) or prior.base is not None:
            column[:] = prior.sample(generator, _PRIOR_DRAWS)
        elif np.isfinite([prior.lower, prior.upper]).all():
            column[:] = generator.uniform(prior.lower, prior.upper, _PRIOR_DRAWS)
        else:  # Nothing is known but the start, so try up to ten times its size, either way.
            moves = (abs(column[0]) or 1.0) * 10 ** generator.uniform(-1, 1, _PRIOR_DRAWS)
            moves *= generator.choice([-1, 1], _PRIOR_DRAWS)
            column[:] = np.clip(column + moves, prior.lower, prior.upper)
    return vectors


def _described(centre: str, mean: float, spread: float, demeaned: bool) -> str:
    deviation = f"standard deviation {spread:.3g}"
    return deviation if demeaned else f"{centre} {round(mean, 12) + 0:.3g} and {deviation}"
