"""Geweke's (1999) modified harmonic mean estimate of the marginal likelihood."""

import math

import numpy as np
import pandas as pd
from scipy import special

from jaxdsge.errors import Error
from jaxdsge.posterior.evidence.marginal_likelihood import MarginalLikelihood
from jaxdsge.samplers.diagnostics import in_segments
from jaxdsge.samplers.sampler import Draws
from jaxdsge.samplers.target import Target
from jaxdsge.samplers.transport_map import fit_transport_map

_MASSES = np.arange(1, 10) / 10
_THIN_SHARE = 0.002  # of the draws, with the lowest densities
_FEWEST_PROBES, _MOST_PROBES = 900, 4500
_FEWEST_CHAINS = 4
_TOO_FEW = "The draws are too few, or vary too little, for a marginal likelihood."


@np.errstate(divide="ignore", invalid="ignore")
def geweke(chains: Draws, target: Target, generator: np.random.Generator) -> MarginalLikelihood:
    """The weighting density is a normal cut to mass p, in coordinates that straighten the draws.

    It is fitted on one half of the run and averaged over the other, in turn: fitting and averaging
    on the same draws would bias the estimate downwards. The result is the precision-weighted mean.
    """
    points, log_density = chains.points, chains.log_density
    if len(points) < _FEWEST_CHAINS:  # The standard error comes from their spread.
        points, log_density = in_segments(points), in_segments(log_density)
    count, length, dimension = points.shape
    if length < 2:
        raise Error(_TOO_FEW)
    cutoffs = special.chdtri(dimension, 1 - _MASSES)
    probes = int(np.clip(count * length // 10, _FEWEST_PROBES, _MOST_PROBES))
    halves = slice(None, length // 2), slice(length // 2, None)
    by_chain, share_variance = [], np.zeros(len(_MASSES))
    for fitting, averaging in (halves, halves[::-1]):
        transport = fit_transport_map(points[:, fitting])
        if transport is None:
            raise Error(_TOO_FEW)
        standardised = transport.forward(points[:, averaging].reshape(-1, dimension))
        radius = np.sum(standardised**2, axis=1).reshape(count, -1)
        log_normal = -(radius + dimension * math.log(math.tau)) / 2 - transport.log_jacobian
        density = log_density[:, averaging]
        floor = np.quantile(log_density[:, fitting], _THIN_SHARE)
        log_ratio = np.where(density >= floor, log_normal - density, -np.inf)

        # No draws come from where the prior is zero, the model has no solution, or a valley lies
        # between modes. The weighting density must be normalised without that part of its ellipse.
        probe = generator.standard_normal((probes, dimension))
        possible = target.afresh(generator, transport.inverse(probe)).log_density >= floor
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
    table = pd.DataFrame(columns, index=pd.Index(_MASSES, name="p"))
    # The estimates share their draws, so averaging them does little to reduce the error.
    value, error = np.average(table.dropna(), axis=0, weights=table.dropna().iloc[:, 1] ** -2)
    return MarginalLikelihood(value, "geweke", error, table)
