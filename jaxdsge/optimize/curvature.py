"""The Hessian and the scores at an estimate, from differences of exact gradients.

A compiled Hessian takes long to build, where this reuses the optimiser's code. The steps run along
the Hessian's own axes, each in proportion to its standard error, and Richardson's rule removes
their leading error. So a thin ridge is measured as well as the directions across it.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph

from jaxdsge.optimize.log_density import LogDensity
from jaxdsge.optimize.optimizer import ParameterBounds

_FIRST_STEP, _LONGEST_STEP = 1e-5, 1e-3  # in units of the parameters' sizes
_STEP = 1e-2  # in standard errors
_SMALL = 1e-4  # a curvature at which the standard error is a hundred times the size
_CANCELLED = 1e-6  # of the curvatures along the parameters one by one
_ROUNDING = 1e-8  # in a curvature


class Curvature(NamedTuple):
    """Along the axes of minus the Hessian. Directions and their lengths are in natural units."""

    axes: np.ndarray  # parameters x directions
    curvatures: np.ndarray  # minus the second derivative along each
    flat: np.ndarray  # by direction: the curvature cannot be told from zero
    scores: np.ndarray  # periods x directions
    parts: np.ndarray  # parameters x directions: whether it takes a real part in the direction

    @property
    def firm(self) -> np.ndarray:
        return ~self.flat & (self.curvatures > 0)

    def groups(self, directions: np.ndarray) -> list[np.ndarray]:
        """The parameters that move together in these directions, whichever way they are turned."""
        involved, axes = self.parts[:, directions].sum(axis=1) > 0, self.axes[:, directions]
        together, lengths = axes @ axes.T, np.linalg.norm(axes, axis=1)
        linked = (
            (np.abs(together) > 0.05 * np.outer(lengths, lengths)) & involved & involved[:, None]
        )
        labels = csgraph.connected_components(linked, directed=False)[1]
        return [labels == label for label in np.unique(labels[involved])]

    def newton_step(self, gradient: np.ndarray) -> np.ndarray:
        axes = self.axes[:, self.firm]
        return axes @ (gradient @ axes / self.curvatures[self.firm])

    def covariance(self, kind: str) -> np.ndarray:
        """Over the firm directions. It means nothing for a parameter with a part in another."""
        axes, curvatures, scores = (
            self.axes[:, self.firm],
            self.curvatures[self.firm],
            self.scores[:, self.firm],
        )
        axes, scores = axes / np.sqrt(curvatures), scores / np.sqrt(curvatures)
        outer = scores.T @ scores
        if kind == "hessian":
            return axes @ axes.T
        if kind == "sandwich":
            return axes @ outer @ axes.T
        if np.linalg.eigvalsh(outer).min(initial=1.0) < 1e-10:  # as with too few periods
            return np.full((len(axes),) * 2, np.nan)
        return axes @ np.linalg.solve(outer, axes.T)


def curvature(
    density: LogDensity, box: ParameterBounds, values: np.ndarray, free: np.ndarray
) -> Curvature | None:
    """By the `free` parameters. None if vectors with no solution lie too near."""
    sizes = np.maximum(box.sizes, np.minimum(np.abs(values), box.upper - box.lower))
    units = np.diag(sizes)[:, free]
    rough = _differences(density, box, values, units, np.full(free.sum(), _FIRST_STEP), (1,))
    if rough is None:
        return None
    curvatures, turn = np.linalg.eigh(rough[0][0] + rough[0][0].T)
    steps = np.minimum(_STEP / np.sqrt(np.abs(curvatures) / 2 + 1e-300), _LONGEST_STEP)
    # Gradients that are differences themselves cost much, and are too rough for Richardson's rule.
    multiples = (1, 2) if density.difference_steps is None else (1,)
    for shrink in (1.0, 1e-2):
        found = _differences(density, box, values, units @ turn, shrink * steps, multiples)
        if found is not None:
            break
    else:
        return None
    (near, far), (near_scores, far_scores) = (part[[0, -1]] for part in found[:2])
    steps = found[2]
    matrix = (4 * near - far) / 3
    # Each entry is measured twice, and rounding hurts the one with the longer step less.
    weights = steps[:, None] ** 2 / (steps[:, None] ** 2 + steps**2)
    curvatures, again = np.linalg.eigh(weights * matrix + (weights * matrix).T)
    errors = np.abs(np.diag(again.T @ (near - far) @ again))
    axes = units @ turn @ again
    # A small curvature may only mean large units. It is flat if noise, or if larger ones cancel.
    alone = (turn @ again).T ** 2 @ ((turn @ again) ** 2 @ np.abs(curvatures))
    lost = np.abs(curvatures) < np.maximum(
        100 * errors + 1e-11 * np.abs(curvatures).max() + 1e-13, _CANCELLED * alone
    )
    flat = (lost & (np.abs(curvatures) < _SMALL)) | (np.abs(curvatures) < errors / 3)
    # A parameter has a part in a direction that adds more to its variance than the firm ones do.
    variances = axes**2 / np.maximum(np.abs(curvatures), np.maximum(errors, _ROUNDING))
    parts = variances > variances[:, ~flat & (curvatures > 0)].sum(axis=1, keepdims=True)
    parts |= np.abs(axes / sizes[:, None]) > 0.3 * np.abs(axes / sizes[:, None]).max(axis=0)
    scores = (4 * near_scores - far_scores).T @ again / 3
    return Curvature(axes, curvatures, flat, scores, parts)


def _differences(
    density: LogDensity,
    box: ParameterBounds,
    values: np.ndarray,
    directions: np.ndarray,
    steps: np.ndarray,
    multiples: tuple[int, ...],
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """For each multiple of the steps: minus the Hessian, and the scores. Then the steps taken."""
    room = np.minimum(values - box.lower, box.upper - values)[:, None]
    steps = np.minimum(steps, (room / (np.abs(directions) + 1e-300)).min(axis=0) / 10)
    lengths = np.multiply.outer(multiples, steps)[..., None]
    moves = np.array([lengths * directions.T, -lengths * directions.T])
    derivatives = density.gradients((values + moves).reshape(-1, len(values)))
    if not np.isfinite(derivatives.value).all():
        return None
    gradients, terms = (
        a.reshape(*moves.shape[:3], -1) for a in (derivatives.gradient, derivatives.contributions)
    )
    curvatures = (gradients[1] - gradients[0]) / (2 * lengths) @ directions
    return curvatures, (terms[0] - terms[1]) / (2 * lengths), steps
