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
_CANCELLED = 1e-6  # A curvature this small a share of those along each parameter has cancelled.
_ROUNDING = 1e-8  # the least error that a curvature is taken to have


class Curvature(NamedTuple):
    """The negative Hessian H, diagonalised: axes' H axes = diag(curvatures).

    The axes are in the parameters' own units. They are orthonormal once each parameter is divided
    by its size.
    """

    axes: np.ndarray  # parameters x directions
    curvatures: np.ndarray  # minus the second derivative along each
    flat: np.ndarray  # by direction: the curvature cannot be told from zero
    scores: np.ndarray  # periods x directions
    involves: np.ndarray  # parameters x directions: whether the direction involves the parameter

    @property
    def determined(self) -> np.ndarray:
        """By direction: whether the density clearly curves downwards."""
        return ~self.flat & (self.curvatures > 0)

    def groups(self, directions: np.ndarray) -> list[np.ndarray]:
        """Masks of the parameters that move together in these directions.

        The groups depend only on the subspace that the directions span, and not on its basis.
        """
        involved, axes = self.involves[:, directions].sum(axis=1) > 0, self.axes[:, directions]
        together, lengths = axes @ axes.T, np.linalg.norm(axes, axis=1)
        linked = (
            (np.abs(together) > 0.05 * np.outer(lengths, lengths)) & involved & involved[:, None]
        )
        labels = csgraph.connected_components(linked, directed=False)[1]
        return [labels == label for label in np.unique(labels[involved])]

    def newton_step(self, gradient: np.ndarray) -> np.ndarray:
        """The Newton step for this gradient, within the determined directions."""
        axes = self.axes[:, self.determined]
        return axes @ (gradient @ axes / self.curvatures[self.determined])

    def covariance(self, kind: str) -> np.ndarray:
        """The covariance of kind "hessian", "sandwich" or "outer_product".

        It uses only the determined directions, and so means nothing for a parameter that another
        direction involves.
        """
        axes, curvatures, scores = (
            self.axes[:, self.determined],
            self.curvatures[self.determined],
            self.scores[:, self.determined],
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
    """The Hessian by the `free` parameters. None if vectors with no solution lie too near.

    A first pass along the parameters finds rough axes and step sizes, and a second one measures
    along those axes.
    """
    sizes = np.maximum(box.sizes, np.minimum(np.abs(values), box.upper - box.lower))
    units = np.diag(sizes)[:, free]
    first_pass = _differences(density, box, values, units, np.full(free.sum(), _FIRST_STEP), (1,))
    if first_pass is None:
        return None
    curvatures, first_axes = np.linalg.eigh(first_pass[0][0] + first_pass[0][0].T)
    steps = np.minimum(_STEP / np.sqrt(np.abs(curvatures) / 2 + 1e-300), _LONGEST_STEP)
    # Gradients that are differences themselves cost much, and are too rough for Richardson's rule.
    multiples = (1, 2) if density.difference_steps is None else (1,)
    for shrink in (1.0, 1e-2):
        found = _differences(density, box, values, units @ first_axes, shrink * steps, multiples)
        if found is not None:
            break
    else:
        return None
    (near, far), (near_scores, far_scores) = (part[[0, -1]] for part in found[:2])
    steps = found[2]
    matrix = (4 * near - far) / 3
    # Each entry is measured twice, and rounding hurts the one with the longer step less.
    weights = steps[:, None] ** 2 / (steps[:, None] ** 2 + steps**2)
    curvatures, rotation = np.linalg.eigh(weights * matrix + (weights * matrix).T)
    errors = np.abs(np.diag(rotation.T @ (near - far) @ rotation))
    axes = units @ first_axes @ rotation
    # A small curvature may only mean large units. So a direction counts as flat only if its
    # curvature is within the noise, or is what is left when far larger ones cancel.
    alone = (first_axes @ rotation).T ** 2 @ ((first_axes @ rotation) ** 2 @ np.abs(curvatures))
    is_lost = np.abs(curvatures) < np.maximum(
        100 * errors + 1e-11 * np.abs(curvatures).max() + 1e-13, _CANCELLED * alone
    )
    flat = (is_lost & (np.abs(curvatures) < _SMALL)) | (np.abs(curvatures) < errors / 3)
    # A direction involves a parameter if it adds more to its variance than the determined ones do,
    # or if that parameter is among those that it moves most.
    variances = axes**2 / np.maximum(np.abs(curvatures), np.maximum(errors, _ROUNDING))
    involves = variances > variances[:, ~flat & (curvatures > 0)].sum(axis=1, keepdims=True)
    involves |= np.abs(axes / sizes[:, None]) > 0.3 * np.abs(axes / sizes[:, None]).max(axis=0)
    scores = (4 * near_scores - far_scores).T @ rotation / 3
    return Curvature(axes, curvatures, flat, scores, involves)


def _differences(
    density: LogDensity,
    box: ParameterBounds,
    values: np.ndarray,
    directions: np.ndarray,
    steps: np.ndarray,
    multiples: tuple[int, ...],
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Central differences along the columns of `directions`, at each multiple of the steps.

    It returns the negative Hessians, the scores by period, and the steps, which are shortened near
    a bound. The result is None if any point has no finite density.
    """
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
