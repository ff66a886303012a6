"""Priors that are written in Python: of one parameter, or of several together."""

import math
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsge.errors import ModelError, suggestion
from jaxdsge.model import priors
from jaxdsge.model.calibration import Calibration
from jaxdsge.model.priors import PriorDistribution

_BY_MOMENTS: dict[str, Callable[[float, float], PriorDistribution]] = {
    "normal": priors.Normal,
    "beta": priors.Beta,
    "gamma": priors.Gamma,
    "inv_gamma": priors.InverseGamma,
    "inv_gamma2": priors.InverseGamma2,
    "weibull": priors.Weibull,
}
_FAMILIES = (*_BY_MOMENTS, "uniform")
_CANDIDATES = 200  # independent draws for each that is kept from a joint prior


@dataclass(frozen=True)
class Prior:
    """One parameter's prior, as in Dynare's `estimated_params`: `Prior("beta", mean=0.8, sd=0.1)`.

    Args:
        family: "normal", "beta", "gamma", "inv_gamma" (of a standard deviation), "inv_gamma2"
            (of a variance), "weibull" or "uniform".
        mean, sd: Of the distribution. Those of an inverse gamma may have an infinite `sd`.
        lower, upper: The ends of a uniform prior, in place of its moments. For another family
            they rule values out and, as in Dynare, the density is not rescaled for that.
    """

    family: str
    _: KW_ONLY
    mean: float | None = None
    sd: float | None = None
    lower: float | None = None
    upper: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.family, str) or self.family not in _FAMILIES:
            hint = suggestion(self.family, _FAMILIES)
            raise ModelError(f"There is no family of priors {self.family!r}.{hint}")
        for name in ("mean", "sd", "lower", "upper"):
            if (value := getattr(self, name)) is not None:
                if not isinstance(value, Real) or math.isnan(value):
                    raise ModelError(f"A prior's {name} must be a number, not {value!r}.")
                object.__setattr__(self, name, float(value))
        try:
            self.distribution()
        except ValueError as problem:
            raise ModelError(f"In the {self.family} prior, {problem}.") from None

    def distribution(self) -> PriorDistribution:
        """The distribution that the estimation uses. Bad arguments raise ValueError."""
        lower = -math.inf if self.lower is None else self.lower
        upper = math.inf if self.upper is None else self.upper
        bounded = (lower, upper) != (-math.inf, math.inf)
        if self.family == "uniform":
            if self.mean is not None and self.sd is not None and not bounded:
                lower, upper = (self.mean + side * math.sqrt(3) * self.sd for side in (-1, 1))
            elif self.mean is not None or self.sd is not None:
                raise ValueError("give either lower and upper, or mean and sd")
            if not 0 < upper - lower < math.inf:
                raise ValueError("lower and upper must be finite, with room between them")
            return priors.Uniform(lower, upper)
        if self.mean is None or self.sd is None:
            raise ValueError("mean and sd are both needed")
        whole = _BY_MOMENTS[self.family](self.mean, self.sd)
        if not max(lower, whole.lower) < min(upper, whole.upper):
            raise ValueError("lower and upper leave no value that it allows")
        return priors.Bounded(whole, lower, upper) if bounded else whole


@dataclass(frozen=True, kw_only=True)
class JointPrior:
    """A density of your own, or a restriction, for the parameters that its key in `priors=` names.

    Each of them has a prior of its own too. The functions are written in `jax.numpy`, and take one
    number for each name, in that order: `{("a", "b"): JointPrior(restriction=lambda a, b: a < b)}`.

    Args:
        log_density: It replaces the densities of their own priors, which still give the range of
            each and the draws that samplers start from. With all its constants, marginal
            likelihoods are right.
        restriction: Where it is False the prior is zero. The density is not rescaled for that.
    """

    log_density: Callable[..., Any] | None = None
    restriction: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        given = [part for part in (self.log_density, self.restriction) if part is not None]
        if not given or not all(map(callable, given)):
            raise ModelError("JointPrior needs a function as log_density, restriction or both.")


@dataclass(frozen=True)
class JointTerm:
    """What a joint prior adds to the sum of the independent priors' log densities."""

    names: tuple[str, ...]
    prior: JointPrior
    independent: tuple[PriorDistribution, ...]

    def __call__(self, values: Mapping[str, Any]) -> Array:
        return jnp.vectorize(self._at)(*(jnp.asarray(values[n], dtype=float) for n in self.names))

    def _at(self, *values: Array) -> Array:
        term = jnp.zeros(())
        if self.prior.log_density is not None:
            pairs = zip(self.independent, values, strict=True)
            term = self.prior.log_density(*values) - sum(p.log_density(v) for p, v in pairs)
        allowed = self.prior.restriction is None or self.prior.restriction(*values)
        return jnp.where(allowed & jnp.isfinite(term), term, -jnp.inf)


Priors = Mapping[Any, Prior | JointPrior]  # by name, or by a tuple of names


def split(
    given: Priors, calibration: Calibration
) -> tuple[dict[str, Prior], dict[tuple[str, ...], JointPrior]]:
    """The single priors and the joint ones, by the parameters' canonical names."""
    single, joint = {}, {}
    for key, prior in checked(given).items():
        names = tuple(map(calibration.canonical_name, key if isinstance(key, tuple) else (key,)))
        if derived := calibration.derived.intersection(names):
            raise ModelError(f"'{min(derived)}' is set by the steady state, so it has no prior.")
        if isinstance(prior, Prior):
            single[names[0]] = prior
        else:
            joint[names] = prior
    return single, joint


def checked(given: Priors) -> Priors:
    """Return `given` if each name has a `Prior`, and each tuple of names a `JointPrior`."""
    if not isinstance(given, Mapping):
        raise ModelError(f"priors must map names to jd.Prior(...), and not be {given!r}.")
    for key, prior in given.items():
        several = isinstance(key, tuple) and 0 < len(set(key)) == len(key)
        if not (isinstance(prior, JointPrior) and several) and not (
            isinstance(prior, Prior) and isinstance(key, str)
        ):
            raise ModelError(
                "In priors, a name takes a jd.Prior, and a tuple of distinct names takes a "
                f"jd.JointPrior. But {key!r} has {prior!r}."
            )
    return given


def joint_terms(
    joint: Mapping[tuple[str, ...], JointPrior], independent: Mapping[str, PriorDistribution]
) -> tuple[JointTerm, ...]:
    """Check the joint priors against the `independent` ones, and return the term that each adds."""
    replaced = [name for names, prior in joint.items() if prior.log_density for name in names]
    for names, prior in joint.items():
        for name in names:
            if name not in independent:
                raise ModelError(
                    f"'{name}' is in a joint prior, and so needs a jd.Prior of its own too, which "
                    "gives its range and the draws that samplers start from."
                )
            if replaced.count(name) > 1:
                raise ModelError(f"'{name}' has two joint densities. Write them as one.")
        _require_one_value(names, prior.log_density, np.floating, "log_density", "one number")
        _require_one_value(names, prior.restriction, np.bool_, "restriction", "True or False")
    return tuple(
        JointTerm(names, prior, tuple(independent[name] for name in names))
        for names, prior in joint.items()
    )


def _require_one_value(
    names: tuple[str, ...], function: Callable | None, kind: type, role: str, wanted: str
) -> None:
    if function is None:
        return
    subject = f"The {role} of {', '.join(names)}"
    try:
        result = jax.eval_shape(lambda values: jnp.asarray(function(*values)), np.ones(len(names)))
    except TypeError as problem:
        raise ModelError(
            f"{subject} must take {len(names)} number(s) and be written in jax.numpy, with & and | "
            f"for 'and' and 'or': {str(problem).splitlines()[0]}"
        ) from None
    if result.shape or not np.issubdtype(result.dtype, kind):
        raise ModelError(f"{subject} must return {wanted}, not {result.dtype}{list(result.shape)}.")


def draw(
    independent: Mapping[str, PriorDistribution],
    terms: tuple[JointTerm, ...],
    generator: np.random.Generator,
    count: int,
) -> np.ndarray:
    """Draw from the prior, as an array of draws x parameters.

    With joint terms, the draws are resampled by those terms' weights from many independent ones.
    """
    size = count * (_CANDIDATES if terms else 1)
    columns = {name: prior.sample(generator, size) for name, prior in independent.items()}
    values = np.column_stack(list(columns.values()))
    if not terms:
        return values
    logs = np.sum([term(columns) for term in terms], axis=0)
    weights = np.exp(logs - logs.max()) if np.isfinite(logs).any() else np.zeros(size)
    if not weights.sum() ** 2 > count / 2 * (weights @ weights):
        raise ModelError(
            "Too few draws from the parameters' own priors fit their joint prior. Make their own "
            "priors more like its marginal distributions."
        )
    return values[generator.choice(size, count, p=weights / weights.sum())]
