"""Warn about data that seem to be in other units than the model's observables."""

import numpy as np

from jaxdsge.errors import warn
from jaxdsge.likelihood.model_scale import Scale, ScaleFinder
from jaxdsge.likelihood.problem import Problem
from jaxdsge.likelihood.source import ModelSource
from jaxdsge.model.model import Model
from jaxdsge.model.priors import Bounded

_FEWEST_VALUES = 12
_FAR_RATIO = 15.0  # of two standard deviations
_FAR_MEAN = 6.0  # standard deviations from the steady state
_ANNUAL_RATIOS = (2.5, 7.0)  # around 4, for both the mean and the standard deviation
_PRIOR_DRAWS, _PRIOR_TAIL = 40, 0.1


def warn_about_scale(problem: Problem) -> None:
    source, data = problem.source, problem.data
    judged = (data.count() >= _FEWEST_VALUES).to_numpy()
    # A start of the user's own may be far from the steady state on purpose.
    if not isinstance(source, ModelSource) or source.init == "given" or not judged.any():
        return
    theta = problem.model.calibration.vector(problem.base)
    finder = ScaleFinder(source.structure, problem.shared.setup.near, len(data))
    own = finder.at(theta)
    if own is None:
        return  # The likelihood's status says what is wrong.
    judged = judged & (own.moves | problem.facts.linear)
    with np.errstate(all="ignore"):
        mean = np.full(len(judged), np.nan) if source.prefilter else data.mean().to_numpy()
        spread = data.std().to_numpy()
        slips = np.where(judged, _slips(mean, spread, own), "")
        if any(slips) and problem.model.estimated:
            others = filter(None, map(finder.at, _plausible_vectors(problem.model, theta)))
            slips = np.where(_within_reach(mean, spread, own, [own, *others], slips), "", slips)
    sentences = [
        f"'{name}' has {_described('mean', mean[i], spread[i], source.prefilter)} in the data, but "
        f"{_described('steady state', own.level[i], own.spread[i], source.prefilter)} in the "
        f"model. {_QUESTIONS[slips[i]]}"
        for i, name in enumerate(data.columns)
        if slips[i]
    ]
    if sentences:
        warn(f"The data's scale is far from the model's. {' '.join(sentences)}")


_QUESTIONS = {
    "spread": "Is one in percent and the other in decimals, or in levels and the other in logs?",
    "annual": "Is one an annual rate and the other quarterly?",
    "mean": "Is one in levels, and the other in logs or in deviations from a mean or trend?",
}


def _slips(mean: np.ndarray, spread: np.ndarray, own: Scale) -> np.ndarray:
    """For each series, the key of a question, or an empty string."""
    ratio, (least, most) = spread / own.spread, _ANNUAL_RATIOS
    both = np.array([mean / own.level, ratio])
    annual = [((least < r) & (r < most)).all(axis=0) for r in (both, 1 / both)]
    # Near zero, a ratio of means says nothing.
    has_level = (np.abs(mean) > spread / 2) & (np.abs(own.level) > own.spread / 2)
    kinds = {
        "spread": (ratio > _FAR_RATIO) | (ratio < 1 / _FAR_RATIO),
        "annual": has_level & (annual[0] | annual[1]),
        "mean": np.abs(mean - own.level) > _FAR_MEAN * np.maximum(own.reach, spread),
    }
    return np.select(list(kinds.values()), list(kinds), "")


def _within_reach(
    mean: np.ndarray, spread: np.ndarray, own: Scale, scales: list[Scale], slips: np.ndarray
) -> np.ndarray:
    """Whether estimation could close the gap, so that the calibration is only a rough start."""
    ends = (_PRIOR_TAIL, 1 - _PRIOR_TAIL)
    lowest, highest = np.quantile([scale.level for scale in scales], ends, axis=0)
    least, most = np.quantile([scale.spread for scale in scales], ends, axis=0)
    gap = np.abs(mean - np.clip(mean, lowest, highest))
    ratio = spread / np.clip(spread, least, most)
    return np.select(
        [slips == "spread", slips == "annual"],
        [(ratio > 1 / 3) & (ratio < 3), (gap == 0) | (ratio == 1)],
        gap < _FAR_MEAN * np.maximum(own.reach, spread),
    )


def _plausible_vectors(model: Model, theta: np.ndarray) -> np.ndarray:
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
