"""Geweke's (1999) modified harmonic mean estimate of the marginal likelihood."""

import math

import numpy as np
import pandas as pd
from scipy import special

from jaxdsge.errors import Error
from jaxdsge.inference.samplers.sampler import Chains
from jaxdsge.inference.samplers.straightening import fit_straightening
from jaxdsge.inference.target import Target

_MASSES = np.arange(1, 10) / 10
_THIN_SHARE = 0.002  # of the draws, with the lowest densities
_FEWEST_PROBES, _MOST_PROBES = 900, 4500


class MarginalLikelihood(float):
    """The log marginal likelihood: a float, the precision-weighted mean of Geweke's over p."""

    table: pd.DataFrame  # by p: the estimate and its Monte Carlo standard error

    def __new__(cls, table: pd.DataFrame) -> "MarginalLikelihood":
        estimates, errors = table.dropna().to_numpy().T
        result = super().__new__(cls, np.average(estimates, weights=errors**-2))
        result.table = table
        return result

    def __reduce__(self) -> tuple:
        return MarginalLikelihood, (self.table,)

    def to_frame(self) -> pd.DataFrame:
        return self.table.copy()


@np.errstate(divide="ignore", invalid="ignore")
def geweke(chains: Chains, target: Target, generator: np.random.Generator) -> MarginalLikelihood:
    """The weighting density is a normal cut to mass p, in coordinates that straighten the draws.

    It is fitted on one half of the run and averaged over the other, in turn: fitting and averaging
    on the same draws would bias the estimate downwards.
    """
    count, length, dimension = chains.points.shape
    cutoffs = special.chdtri(dimension, 1 - _MASSES)
    probes = int(np.clip(count * length // 10, _FEWEST_PROBES, _MOST_PROBES))
    halves = slice(None, length // 2), slice(length // 2, None)
    by_chain, share_variance = [], np.zeros(len(_MASSES))
    for fitting, averaging in (halves, halves[::-1]):
        straightening = fit_straightening(chains.points[:, fitting])
        if straightening is None:
            raise Error("The draws are too few, or vary too little, for a marginal likelihood.")
        straight = straightening.straighten(chains.points[:, averaging].reshape(-1, dimension))
        radius = np.sum(straight**2, axis=1).reshape(count, -1)
        log_normal = -(radius + dimension * math.log(math.tau)) / 2 - straightening.log_jacobian
        density = chains.log_density[:, averaging]
        floor = np.quantile(chains.log_density[:, fitting], _THIN_SHARE)
        log_ratio = np.where(density >= floor, log_normal - density, -np.inf)

        # No draws come from where the prior is zero, the model has no solution, or a valley lies
        # between modes. The weighting density must be normalised without that part of its ellipse.
        probe = generator.standard_normal((probes, dimension))
        possible = target(straightening.bend(probe)).log_density >= floor
        within = np.sum(probe**2, axis=1) <= cutoffs[:, None]
        share = (within & possible).sum(axis=1) / within.sum(axis=1)
        share_variance += (1 - share) / (share * within.sum(axis=1)) / 4

        sums = [
            special.logsumexp(np.where(radius <= c, log_ratio, -np.inf), axis=1) for c in cutoffs
        ]
        by_chain.append(np.array(sums) - np.log(radius.shape[1] * _MASSES * share)[:, None])

    log_inverse = np.logaddexp(*by_chain) - math.log(2)  # p x chains
    estimates = math.log(count) - special.logsumexp(log_inverse, axis=1)
    estimates[~np.isfinite(estimates)] = np.nan  # A small ellipse can lie wholly between modes.
    if np.isnan(estimates).all():
        raise Error("The two halves of the run do not overlap. Raise draws.")
    variance = np.exp(log_inverse + estimates[:, None]).var(axis=1, ddof=1) / count + share_variance
    columns = {"log marginal likelihood": estimates, "standard error": np.sqrt(variance)}
    return MarginalLikelihood(pd.DataFrame(columns, index=pd.Index(_MASSES, name="p")))
