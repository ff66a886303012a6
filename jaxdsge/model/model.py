"""The model as users see it: equations, calibration and priors."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxdsge.errors import ModelError
from jaxdsge.model import laws, user_priors, written
from jaxdsge.model.calibration import Calibration, Params
from jaxdsge.model.covariances import with_fixed_covariances
from jaxdsge.model.model_text import ModelText
from jaxdsge.model.priors import PriorDistribution
from jaxdsge.model.run_defaults import FileOptions
from jaxdsge.model.structure import Structure
from jaxdsge.numerics.probability.distributions import Distribution


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A model and its calibration. Get one from `jd.load`, `jd.parse` or `jd.example`."""

    name: str
    calibration: Calibration
    priors: Mapping[str, PriorDistribution] = field(default_factory=dict)
    # From a JBendge file's $InitDraws: distributions of starting points, in place of the priors.
    initial_draws: Mapping[str, PriorDistribution] = field(default_factory=dict)
    steady_state_guess: Mapping[str, float] = field(default_factory=dict)
    # Whether the steady state that the guess leads to is kept even if it has no stable solution.
    keeps_to_guess: bool = True
    grid_bounds: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    initial_values: Mapping[str, float] = field(default_factory=dict)  # for estimation
    no_likelihood: str | None = None  # why the file's likelihood cannot be evaluated
    file_options: FileOptions = field(default_factory=FileOptions)
    labels: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    # Gives `source_text` on demand, since that may take as long as several readings of the file.
    find_source: Callable[[], ModelText] | None = None
    typeset: Callable[[], written.Written] = written.nothing  # called only to show the model
    given_priors: Mapping[str, user_priors.Prior] = field(default_factory=dict)  # from Python
    joint_priors: tuple[user_priors.JointTerm, ...] = ()
    covariances: Mapping[str, float] = field(default_factory=dict)  # see `with_fixed_covariances`

    @property
    def structure(self) -> Structure:
        return self.calibration.structure

    @property
    def marginal_priors(self) -> dict[str, PriorDistribution]:
        """The priors of the parameters that are in no joint prior."""
        joint = {name for term in self.joint_priors for name in term.names}
        return {name: prior for name, prior in self.priors.items() if name not in joint}

    @property
    def source_text(self) -> ModelText | None:
        """The text and files that the model was read from, as a saved run keeps them."""
        return self.find_source() if self.find_source else None

    @property
    def params(self) -> dict[str, float]:
        """The calibration, as a copy. A parameter that the file leaves unset is absent."""
        return self.calibration.known

    @property
    def states(self) -> tuple[str, ...]:
        """The names of s. For a Dynare file, the lagged variables and today's shocks."""
        return self.structure.states

    @property
    def policies(self) -> tuple[str, ...]:
        """The names of x, the variables that the decision rules give."""
        return self.structure.declared or self.structure.policies

    @property
    def shocks(self) -> tuple[str, ...]:
        """The shocks to the states, in the column order of `simulate(shocks=...)`."""
        return self.structure.shocks

    @property
    def observables(self) -> tuple[str, ...]:
        """The names of the observed series."""
        return self.structure.observables

    @property
    def estimated(self) -> tuple[str, ...]:
        """The parameters that have priors."""
        return tuple(self.priors)

    @property
    def distributions(self) -> dict[str, Distribution]:
        """The law of each shock and measurement error. Its size is the parameter "stderr NAME"."""
        names = self.structure.shocks + self.structure.measurement_errors
        return dict(zip(names, self.structure.distributions_of(names), strict=True))

    def with_distributions(self, distributions: Mapping[str, Distribution]) -> "Model":
        """A copy in which these shocks or measurement errors have other laws, at the same sizes.

        Args:
            distributions: Such as `{"Ea": jd.StudentT(5)}`. Names left out keep their laws.
        """
        given = self.distributions | laws.checked(distributions, tuple(self.distributions))
        values = self.calibration.values
        structure = laws.with_laws(self.structure, given, values, self.estimated)
        kept = {name: value for name, value in values.items() if name in structure.parameters}
        unused = self.calibration.unused - {law.parameter for law in given.values()}
        calibration = replace(self.calibration, structure=structure, values=kept, unused=unused)
        return replace(self, calibration=calibration)

    def with_priors(self, priors: user_priors.Priors) -> "Model":
        """A copy with these priors too. Each replaces any that its parameter had.

        Args:
            priors: A `jd.Prior` by name, and a `jd.JointPrior` by a tuple of names.
        """
        free = with_fixed_covariances(self.calibration, self.covariances, ())
        single, joint = user_priors.split(priors, free)
        independent = {**self.priors, **{n: prior.distribution() for n, prior in single.items()}}
        joint = {term.names: term.prior for term in self.joint_priors} | joint
        return replace(
            self,
            calibration=with_fixed_covariances(self.calibration, self.covariances, independent),
            priors=independent,
            initial_draws={n: law for n, law in self.initial_draws.items() if n not in single},
            given_priors={**self.given_priors, **single},
            joint_priors=user_priors.joint_terms(joint, independent),
        )

    def log_prior(self, params: Params | None = None) -> Array:
        """The log prior density at the calibration, overridden by `params`."""
        values = self.calibration.updated(params)
        self.calibration.require_set(values, self.estimated)
        terms = (
            prior.log_density(jnp.asarray(values[name], dtype=float))
            for name, prior in self.priors.items()
        )
        return sum([*terms, *(term(values) for term in self.joint_priors)], jnp.asarray(0.0))

    def to_frame(self) -> pd.DataFrame:
        """Each name's role, with the TeX and long names that the file gives."""
        roles = dict.fromkeys(self.structure.variables, "variable")
        roles |= dict.fromkeys(self.shocks, "shock") | dict.fromkeys(self.observables, "observable")
        roles |= dict.fromkeys(self.structure.parameters, "parameter")
        rows = {name: {"role": role, **self.labels.get(name, {})} for name, role in roles.items()}
        return pd.DataFrame.from_dict(rows, orient="index").reindex(list(rows))

    def __repr__(self) -> str:
        roles = ("states", "policies", "shocks", "observables")
        listed = "; ".join(f"{role} {', '.join(getattr(self, role)) or 'none'}" for role in roles)
        return f"<Model {self.name}: {listed}>"

    def _repr_html_(self) -> str:
        return written.html(
            self.name,
            self.typeset(),
            self.calibration,
            self.priors,
            self.labels,
            self.distributions,
        )

    def _repr_latex_(self) -> str | None:
        return written.latex(self.typeset())

    @property
    def starting_values(self) -> dict[str, float]:
        """Where estimation starts if there is no calibration: initial values, else prior means."""
        means = {name: prior.mean for name, prior in self.priors.items() if np.isfinite(prior.mean)}
        return means | dict(self.initial_values)


def require_model(model: object) -> None:
    if not isinstance(model, Model):
        raise ModelError(f"model must come from jd.load, jd.parse or jd.example, not be {model!r}.")
