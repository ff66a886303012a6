"""What the Jacobian of the model's statistics says about an estimate."""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxdsge.moment_matching import weights
from jaxdsge.optimize.curvature import Curvature

# A parameter has no effect if a big change in it moves the statistics by fewer standard errors.
_NO_EFFECT = 1e-7
# With columns of length 1, a singular value below the first counts as zero. The second is noise.
_DEPENDENT, _ROUNDING = 1e-6, 1e-8


class JTest(NamedTuple):
    """Hansen's (1982) test of the overidentifying restrictions. NaN where there is none."""

    statistic: float
    degrees_of_freedom: int
    p_value: float


class Sensitivity(NamedTuple):
    """How an estimate depends on the data's statistics, to first order."""

    loadings: np.ndarray  # parameters x statistics: the estimates' slopes in the data's statistics
    spanned: np.ndarray  # statistics x rank: a basis of the Jacobian's column space
    flat: list[np.ndarray]  # for each group that is not identified, which parameters are in it


def sensitivity(jacobian: np.ndarray, root: np.ndarray | None, sizes: np.ndarray) -> Sensitivity:
    """The pseudo-inverse (G'WG)^+ G'W of the Jacobian G, and the groups that it cannot tell apart.

    The columns are scaled to length 1 first, so that the rank does not depend on any units.

    Args:
        jacobian: Statistics x parameters.
        root: R, with R'R the weighting matrix W. None stands for the identity.
        sizes: A large change in each parameter, by which one that has no effect is recognised.
    """
    weighted = jacobian if root is None else root @ jacobian
    lengths = np.linalg.norm(weighted, axis=0)
    lengths = np.where(lengths * sizes > _NO_EFFECT, lengths, np.inf)
    left, singular, right = np.linalg.svd(weighted / lengths, full_matrices=False)
    determined = singular > _DEPENDENT
    # A direction involves a parameter if it adds more to its variance than the determined ones do.
    variances = (right.T / np.maximum(singular, _ROUNDING)) ** 2
    involves = variances > variances[:, determined].sum(axis=1, keepdims=True)
    shape = Curvature(right.T, singular**2, ~determined, np.empty(0), involves)
    axes = right[determined].T / lengths[:, None]
    loadings = axes / singular[determined] @ left[:, determined].T
    return Sensitivity(
        loadings if root is None else loadings @ root,
        jacobian @ axes,
        [] if determined.all() else shape.groups(~determined),
    )


def flat_directions(jacobian: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Rows that span the null space of the Jacobian's columns for one unidentified group.

    There is at least one. Each is scaled to move some parameter by its size, and none by more.
    """
    lengths = np.linalg.norm(jacobian, axis=0)
    has_effect = lengths * sizes > _NO_EFFECT
    lengths = np.where(has_effect, lengths, 1 / sizes)
    singular, right = np.linalg.svd(has_effect * jacobian / lengths, full_matrices=False)[1:]
    flat = right[singular <= max(_DEPENDENT, singular.min())] / lengths
    return flat / np.abs(flat / sizes).max(axis=1, keepdims=True)


def j_test(gaps: np.ndarray, covariance: np.ndarray | None, spanned: np.ndarray) -> JTest:
    """Test the part of the gaps that no change in the parameters could close (Newey, 1985).

    At the two-step estimate that is all of them. At any other estimate, the statistic still has its
    chi-squared distribution. `spanned` is that of a `Sensitivity`.
    """
    freedom = len(gaps) - spanned.shape[1]
    if covariance is None or weights.dependent(covariance).any():
        return JTest(np.nan, freedom, np.nan)
    root = weights.inverse_root(covariance)
    left_over = np.linalg.qr(root @ spanned, "complete")[0][:, spanned.shape[1] :].T @ root @ gaps
    statistic = float(left_over @ left_over)
    return JTest(
        statistic, freedom, float(special.chdtrc(freedom, statistic)) if freedom else np.nan
    )
