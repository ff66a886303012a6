"""The listed moments of a pruned solution, without simulation."""

import functools
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsge.errors import Error
from jaxdsge.moment_matching import formulas
from jaxdsge.moment_matching.criterion import Predicted, Prediction, expansions_of, noise_factor
from jaxdsge.moment_matching.formulas import Formula, Lagged, Operation
from jaxdsge.moment_matching.statistics import ListedMoments, second_moment
from jaxdsge.solvers.dynamics import Dynamics
from jaxdsge.solvers.perturbation.pruned_moments import PrunedMoments
from jaxdsge.solvers.perturbation.unit_roots import stable_part
from jaxdsge.status import Status, unless


@dataclass(frozen=True)
class ClosedForm(Prediction):
    """Means of quadratic formulas and second moments of linear ones, from the autocovariances."""

    statistic: ListedMoments

    def __post_init__(self) -> None:
        for moment, text in zip(self.statistic.moments, self.statistic.texts, strict=True):
            if formulas.KINDS[moment.name][1] * max(map(formulas.degree, moment.arguments)) > 2:
                raise Error(
                    f"'{text}' has no closed form: only the variables' first and second moments "
                    "do. Use jd.SimulatedMoments, or make a logarithm or a square a variable of "
                    "the model, with its own column in the data."
                )

    def __call__(self, dynamics: Dynamics, shared: None) -> Predicted:
        series, equations = self.statistic.series, dynamics.equations
        transition, variables = expansions_of(dynamics, series)
        transition, stationary = stable_part(transition, variables)
        laws = equations.distributions_of(equations.structure.shocks)
        pruned = PrunedMoments(transition, equations.shock_factor, laws)
        means, noise = pruned.mean(variables), noise_factor(dynamics, series)

        @functools.cache
        def autocovariance(lag: int) -> Array:
            return pruned.autocovariance(variables, lag) + (0.0 if lag else noise @ noise.T)

        def between(one: Lagged, other: Lagged) -> Array:
            later, earlier = sorted((one, other), key=lambda term: term.lag)
            places = series.index(earlier.name), series.index(later.name)
            return autocovariance(earlier.lag - later.lag)[places]

        def predicted(moment: Operation) -> Array:
            terms = tuple(dict.fromkeys(formulas.terms(moment)))
            centre = means[np.array([series.index(term.name) for term in terms])]
            spread = jnp.array([[between(one, other) for other in terms] for one in terms])
            functions = [functools.partial(_at, argument, terms) for argument in moment.arguments]
            if moment.name == "mean":  # of a quadratic at most
                curvature = jax.hessian(functions[0])(centre)
                return functions[0](centre) + jnp.sum(curvature * spread) / 2
            slopes = [jax.grad(function)(centre) for function in functions]
            return second_moment(moment.name, lambda i, j: slopes[i] @ spread @ slopes[j])

        statistics = jnp.stack(list(map(predicted, self.statistic.moments)))
        return Predicted(statistics, unless(stationary.all(), Status.NO_MOMENTS))


def _at(formula: Formula, terms: tuple[Lagged, ...], point: Array) -> Array:
    """The formula's value, where its terms have the values in `point`."""
    return formulas.evaluate(formula, lambda term: point[terms.index(term)])
