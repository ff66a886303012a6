"""A likelihood and its model's priors, as a sampler's target."""

import functools
from dataclasses import dataclass

import jax
import numpy as np
from jax import Array

from jaxdsge.backend.keys import Key
from jaxdsge.errors import Error
from jaxdsge.likelihood.criterion import Criterion
from jaxdsge.model.model import Model
from jaxdsge.model.priors import Bounded, PriorDistribution
from jaxdsge.numerics.probability.gaussian import Gaussian
from jaxdsge.numerics.probability.log_density import Densities, Gradients
from jaxdsge.numerics.support import Support
from jaxdsge.optimize.fit import Fit
from jaxdsge.optimize.objective import Objective, ObjectiveKernel, Shared
from jaxdsge.samplers.sampler import Sampler
from jaxdsge.samplers.target import Differentiable, Target

_INSIDE = 0.1  # A guide's centre keeps this many standard deviations from a bound.


@dataclass(frozen=True)
class _LogDensity:
    kernel: ObjectiveKernel
    support: Support

    def __call__(self, point: Array, shared: Shared) -> Array:
        values = self.support.values(point)
        return self.kernel.log_posterior(values, shared) + self.support.log_jacobian(point)


def support_for(model: Model, sampler: Sampler) -> Support:
    priors = model.priors.values()
    return Support(
        tuple(p.support if sampler.uses_gradients else p.sampling_bounds for p in priors)
    )


class PosteriorTarget(Target):
    """The unnormalised posterior, with all its constants, on the scale of `support`."""

    def __init__(
        self, likelihood: Criterion, names: tuple[str, ...], support: Support, batch: int, key: Key
    ):
        model = likelihood.model
        self.likelihood, self.support, self._names = likelihood, support, names
        self._priors = [model.priors[name] for name in names]
        self._initial = np.array([model.initial_values.get(name, np.nan) for name in names])
        self._starts = [model.initial_draws.get(name, model.priors[name]) for name in names]
        self.objective = Objective(likelihood, names, True, key, batch)
        self.is_noisy = likelihood.is_random and not likelihood.has_fixed_random_numbers

    @property
    def dimension(self) -> int:
        return len(self._starts)

    @property
    def bounds(self) -> tuple[tuple[float, float], ...]:
        ends = self.support.points(np.array([prior.support for prior in self._priors]).T)
        return tuple((float(min(pair)), float(max(pair))) for pair in ends.T)

    def params(self, point: np.ndarray) -> dict[str, float]:
        return dict(zip(self._names, self.support.values(point).tolist(), strict=True))

    def starting_points(self) -> np.ndarray:
        """The likelihood's own values, the file's initial ones, and the priors' means."""
        means = {name: prior.mean for name, prior in zip(self._names, self._priors, strict=True)}
        sources = (
            self.likelihood.parameter_values(None),
            self.likelihood.model.initial_values,
            means,
        )
        values = [[source.get(name, means[name]) for name in self._names] for source in sources]
        lower, upper, sd = np.array([(*prior.support, prior.sd) for prior in self._priors]).T
        margin = 1e-3 * np.fmin(np.fmin(sd, upper - lower), np.abs(values[-1]) + 1e-3)
        inside = np.clip(np.array(values, float), lower + margin, upper - margin)
        return self.support.points(np.unique(inside, axis=0))

    def __call__(self, points: np.ndarray, streams: np.ndarray) -> Densities:
        log_density, status = self.objective(self.support.values(points), streams)
        with np.errstate(invalid="ignore"):
            log_density = log_density + self.support.log_jacobian(points)
        return Densities(np.where(log_density < np.inf, log_density, -np.inf), status)

    def draw_starts(self, generator: np.random.Generator, count: int) -> np.ndarray:
        if self.guide is not None:
            factor = np.linalg.cholesky(self.guide.covariance)
            return (
                np.asarray(self.guide.mean)
                + generator.standard_normal((count, len(factor))) @ factor.T
            )
        values = np.column_stack([start.sample(generator, count) for start in self._starts])
        values[0] = np.where(np.isnan(self._initial), values[0], self._initial)
        return self.support.points(values)

    def draw_prior(self, generator: np.random.Generator, count: int) -> np.ndarray:
        # A density is not rescaled for its bounds, so draws beyond them must count as failures.
        whole = map(_without_bounds, self._priors)
        return self.support.points(np.column_stack([p.sample(generator, count) for p in whole]))

    def log_prior(self, points: np.ndarray) -> np.ndarray:
        log_prior = _log_priors(self.objective.kernel, self.support.values(points))
        return np.asarray(log_prior) + self.support.log_jacobian(points)

    def follow(self, fit: Fit) -> None:
        """Take the guide from a fit. Where it has no standard error, a small spread stands in."""
        if not isinstance(fit, Fit) or not set(self._names) <= set(fit.params):
            raise Error(
                f"start must come from jd.find_mode or jd.maximize, and cover "
                f"{', '.join(self._names)}."
            )
        centre = np.array([fit.params[name] for name in self._names])
        lower, upper, prior_sd = np.array([(*p.support, p.sd) for p in self._priors]).T
        covariance = fit.covariance("hessian").loc[list(self._names), list(self._names)].to_numpy()
        known = np.isfinite(np.diag(covariance))
        self.guide_is_measured = bool(known.all())
        small = 0.03 * np.fmin(prior_sd, np.abs(centre) + 1)
        covariance = np.where(known & known[:, None], covariance, np.diag(small**2))
        margin = np.fmin(_INSIDE * np.sqrt(np.diag(covariance)), (upper - lower) / 4)
        mean = self.support.points(np.clip(centre, lower + margin, upper - margin))
        slopes = self.support.slopes(mean)
        # Beside a bound the change of scale is steep, and would blow the spread up.
        bounded = np.isfinite(self.support.bounds).any(axis=1)
        slopes = np.where(
            bounded,
            np.sign(slopes) * np.maximum(np.abs(slopes), np.sqrt(np.diag(covariance))),
            slopes,
        )
        self.guide = Gaussian(mean, covariance / np.outer(slopes, slopes))  # type: ignore[arg-type]

    def gradients(self, points: np.ndarray) -> Gradients:
        found = self.objective.gradients(self.support.values(points))
        with np.errstate(invalid="ignore", over="ignore"):
            log_density = found.log_density + self.support.log_jacobian(points)
            gradient = self.support.pull_back(points, found.gradient)
        usable = (log_density < np.inf) & np.isfinite(gradient).all(axis=1)
        return found._replace(log_density=np.where(usable, log_density, -np.inf), gradient=gradient)

    def differentiable(self) -> Differentiable:
        density = _LogDensity(self.objective.kernel, self.support)
        return Differentiable(density, self.objective.shared)


def _without_bounds(prior: PriorDistribution) -> PriorDistribution:
    return _without_bounds(prior.base) if isinstance(prior, Bounded) and prior.base else prior


@functools.partial(jax.jit, static_argnums=0)
def _log_priors(kernel: ObjectiveKernel, values: Array) -> Array:
    # That is what can be drawn from. Tempering brings a joint prior in along with the likelihood.
    return jax.vmap(kernel.independent_prior)(values)
