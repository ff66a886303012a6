"""Where a sampler starts: at the model's values and draws from its priors, or around a fit."""

from typing import Any

import numpy as np

from jaxdsge.backend.keys import as_generator
from jaxdsge.errors import Error
from jaxdsge.likelihood.abstract import AbstractLikelihood
from jaxdsge.numerics.probability.gaussian import Gaussian
from jaxdsge.optimize.fit import Fit
from jaxdsge.optimize.log_density import LogDensity
from jaxdsge.optimize.starts import Starts

_INSIDE = 0.1  # The chains' centre keeps this many standard deviations from a bound.


def starts_for(likelihood: AbstractLikelihood, density: LogDensity, fit: Fit | None) -> Starts:
    """The points that the model names, and a way to draw more: near the fit, or from the priors."""
    model, names, given = likelihood.model, density.prior.names, _given(likelihood, density)
    if fit is not None:
        normal, is_measured = _around(fit, density)
        factor = np.linalg.cholesky(normal.covariance)

        def near_fit(key: Any, count: int) -> np.ndarray:
            gaps = as_generator(key).standard_normal((count, len(names))) @ factor.T
            return np.asarray(normal.mean) + gaps

        return Starts(given, near_fit, normal, is_measured)
    initial = np.array([model.initial_values.get(name, np.nan) for name in names])

    def from_priors(key: Any, count: int) -> np.ndarray:
        generator, laws = (
            as_generator(key),
            (model.initial_draws.get(n, model.priors[n]) for n in names),
        )
        values = np.column_stack([law.sample(generator, count) for law in laws])
        values[0] = np.where(np.isnan(initial), values[0], initial)
        return density.support.points(values)

    return Starts(given, from_priors)


def _given(likelihood: AbstractLikelihood, density: LogDensity) -> np.ndarray:
    """Up to three starts, on the sampler's scale and just inside the priors' bounds.

    They are the likelihood's own values, the file's initial values, and the priors' means.
    """
    model, names = likelihood.model, density.prior.names
    means = {name: model.priors[name].mean for name in names}
    sources = likelihood.base_values, model.initial_values, means
    values = [[source.get(name, means[name]) for name in names] for source in sources]
    lower, upper, sd = _limits(density)
    margin = 1e-3 * np.fmin(np.fmin(sd, upper - lower), np.abs(values[-1]) + 1e-3)
    inside = np.clip(np.array(values, float), lower + margin, upper - margin)
    return density.support.points(np.unique(inside, axis=0))


def _around(fit: Fit, density: LogDensity) -> tuple[Gaussian, bool]:
    """The fit's normal approximation on the sampler's scale, and whether it has every variance.

    A parameter for which the fit has no standard error is given a small one.
    """
    names, support = list(density.prior.names), density.support
    if not isinstance(fit, Fit) or not set(names) <= set(fit.params):
        raise Error(
            f"start must come from jd.find_mode or jd.maximize, and cover {', '.join(names)}."
        )
    centre, (lower, upper, prior_sd) = np.array([fit.params[n] for n in names]), _limits(density)
    covariance = fit.covariance("hessian").loc[names, names].to_numpy()
    known = np.isfinite(np.diag(covariance))
    small = 0.03 * np.fmin(prior_sd, np.abs(centre) + 1)
    covariance = np.where(known & known[:, None], covariance, np.diag(small**2))
    sd = np.sqrt(np.diag(covariance))
    margin = np.fmin(_INSIDE * sd, (upper - lower) / 4)
    mean = support.points(np.clip(centre, lower + margin, upper - margin))
    slopes = support.slopes(mean)
    # Beside a bound the change of scale is steep, and would blow the spread up.
    limited = np.sign(slopes) * np.maximum(np.abs(slopes), sd)
    slopes = np.where(support.has_two_bounds | support.has_one_bound, limited, slopes)
    return Gaussian(mean, covariance / np.outer(slopes, slopes)), bool(known.all())  # type: ignore[arg-type]


def _limits(density: LogDensity) -> np.ndarray:
    """The priors' lower bounds, upper bounds and standard deviations."""
    priors: Any = density.prior.marginals
    return np.array([(*prior.support, prior.sd) for prior in priors]).T
