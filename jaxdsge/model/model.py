"""The model as users see it: equations, calibration and priors."""

import functools
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxdsge.errors import ModelError, suggestion, warn
from jaxdsge.model import laws, symbols, written
from jaxdsge.model.model_text import ModelText
from jaxdsge.model.priors import Prior
from jaxdsge.model.run_defaults import RunDefaults
from jaxdsge.model.steady_formulas import apply_formulas
from jaxdsge.model.structure import Structure
from jaxdsge.numerics.distributions import Distribution
from jaxdsge.numerics.stacking import stack
from jaxdsge.runtime import concretely, is_traced, require_float64

Params = Mapping[str, Any]


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A model and its calibration. Get one from `jd.load`, `jd.parse` or `jd.example`."""

    name: str
    _structure: Structure
    _calibration: Mapping[str, float]
    _priors: Mapping[str, Prior] = field(default_factory=dict)
    _initial_draws: Mapping[str, Prior] = field(default_factory=dict)
    _start_values: Mapping[str, float] = field(default_factory=dict)
    _bounds: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    _derived: frozenset[str] = frozenset()  # parameters that the steady state sets
    _unused: frozenset[str] = frozenset()  # parameters on which nothing depends
    _why_unset: Mapping[str, str] = field(default_factory=dict)
    _initial_values: Mapping[str, float] = field(default_factory=dict)  # for estimation
    _no_likelihood: str | None = None  # why the file's likelihood cannot be evaluated
    _defaults: RunDefaults = field(default_factory=RunDefaults)
    _labels: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    _source: ModelText | None = None
    _written: Callable[[], written.Written] = written.nothing  # typeset only when shown

    @property
    def params(self) -> dict[str, float]:
        """The calibration, as a copy. A parameter that the file leaves unset is absent."""
        known = {
            n: v for n, v in self._calibration.items() if n not in self._derived
        } | self._derived_values
        return {name: known[name] for name in self._structure.parameters if name in known}

    @functools.cached_property
    def _derived_values(self) -> dict[str, float]:
        if not self._derived:
            return {}
        structure = self._structure
        theta = np.array([self._calibration.get(name, np.nan) for name in structure.parameters])
        unknown = dict.fromkeys(structure.states + structure.policies, np.nan)
        with concretely():
            theta = jax.jit(lambda theta: apply_formulas(structure, theta, unknown)[0])(theta)
        values = zip(structure.parameters, np.asarray(theta).tolist(), strict=True)
        return {
            name: value for name, value in values if name in self._derived and np.isfinite(value)
        }

    @property
    def states(self) -> tuple[str, ...]:
        return self._structure.states

    @property
    def policies(self) -> tuple[str, ...]:
        return self._structure.declared or self._structure.policies

    @property
    def shocks(self) -> tuple[str, ...]:
        """The shocks to the states, in the column order of `simulate(shocks=...)`."""
        return self._structure.shocks

    @property
    def observables(self) -> tuple[str, ...]:
        return self._structure.observables

    @property
    def estimated(self) -> tuple[str, ...]:
        """The parameters that have priors."""
        return tuple(self._priors)

    @property
    def distributions(self) -> dict[str, Distribution]:
        """The law of each shock and measurement error. Its size is the parameter "stderr NAME"."""
        names = self._structure.shocks + self._structure.measurement_errors
        return dict(zip(names, self._structure.distributions_of(names), strict=True))

    def with_distributions(self, distributions: Mapping[str, Distribution]) -> "Model":
        """A copy in which these shocks or measurement errors have other laws, at the same sizes.

        Args:
            distributions: Such as `{"Ea": jd.StudentT(5)}`. Names left out keep their laws.
        """
        given = self.distributions | laws.checked(distributions, tuple(self.distributions))
        structure = laws.applied(self._structure, given, self._calibration, self.estimated)
        calibration = {n: v for n, v in self._calibration.items() if n in structure.parameters}
        return replace(self, _structure=structure, _calibration=calibration)

    def log_prior(self, params: Params | None = None) -> Array:
        """The log prior density at the calibration, overridden by `params`."""
        values = self._values(params)
        self._require_set(values, self.estimated)
        terms = (
            prior.log_density(jnp.asarray(values[name], dtype=float))
            for name, prior in self._priors.items()
        )
        return sum(terms, jnp.asarray(0.0))

    def to_frame(self) -> pd.DataFrame:
        """Each name's role, with the TeX and long names that the file gives."""
        roles = dict.fromkeys(self._structure.variables, "variable")
        roles |= dict.fromkeys(self.shocks, "shock") | dict.fromkeys(self.observables, "observable")
        roles |= dict.fromkeys(self._structure.parameters, "parameter")
        rows = {name: {"role": role, **self._labels.get(name, {})} for name, role in roles.items()}
        return pd.DataFrame.from_dict(rows, orient="index").reindex(list(rows))

    def __repr__(self) -> str:
        roles = ("states", "policies", "shocks", "observables")
        listed = "; ".join(f"{role} {', '.join(getattr(self, role)) or 'none'}" for role in roles)
        return f"<Model {self.name}: {listed}>"

    def _repr_html_(self) -> str:
        return written.html(self)

    def _repr_latex_(self) -> str | None:
        return written.latex(self)

    @property
    def _stand_ins(self) -> dict[str, float]:
        """An estimated parameter needs no calibration: its initial value or prior mean serves."""
        means = {
            name: prior.mean for name, prior in self._priors.items() if np.isfinite(prior.mean)
        }
        return means | dict(self._initial_values)

    def _values(self, params: Params | None) -> dict[str, Any]:
        return {**self._calibration, **self._checked(params)}

    def _checked(self, params: Params | None) -> dict[str, Any]:
        require_float64()
        if params is not None and not hasattr(params, "items"):
            raise ModelError(f"params must map names to values, and not be {params!r}.")
        values: dict[str, Any] = {}
        for name, value in ({} if params is None else params).items():
            name, traced = self._spelled(name), is_traced(value)
            values[name] = value if traced else _numbers(name, value)
            # Passing all of `params` back is harmless. Changing one of these would not be.
            if name in self._derived and (traced or np.any(value != self.params.get(name))):
                raise ModelError(
                    f"'{name}' is set by the steady state, so params cannot change it."
                )
            if name in self._unused and not traced and np.any(value != self.params.get(name)):
                warn(
                    f"Changing '{name}' has no effect, since no equation uses it. Values that the "
                    "file computed from it were computed once: change those instead."
                )
        return {name: value for name, value in values.items() if name not in self._derived}

    def _spelled(self, name: str) -> str:
        known = self._structure.parameters
        if name in known:
            return name
        pair = re.fullmatch(r"corr\s+(\w+)\s*,\s*(\w+)", str(name))
        for first, second in (pair.groups(), pair.groups()[::-1]) if pair else ():
            if symbols.corr_name(first, second) in known:
                return symbols.corr_name(first, second)
        for noise, law in self._structure.distributions:
            if pair and noise in pair.groups():
                raise ModelError(f"'{name}' cannot be set: {laws.why_uncorrelated(noise, law)}")
        sized = symbols.stderr_name(name)
        hint = suggestion(sized if sized in known else name, known)
        raise ModelError(f"The model has no parameter '{name}'.{hint}")

    def _require_set(self, values: Params, needed: tuple[str, ...]) -> None:
        unset = [name for name in needed if name not in values]
        if unset:
            raise ModelError(
                f"No value for {', '.join(map(self._with_first_use, unset))}. "
                "Set it in the model file, or pass it in params."
            )

    def _with_first_use(self, parameter: str) -> str:
        structure, symbol = self._structure, symbols.current(parameter.split()[-1])
        equations = structure.conditions + structure.expectations + structure.transitions
        equations += (
            structure.measurements + structure.definitions + structure.analytic_steady_state
        )
        lines = [equation.line for equation in equations if equation.expression.has(symbol)]
        notes = [f"used on line {min(lines)}"] if lines else []
        notes += [self._why_unset[parameter]] if parameter in self._why_unset else []
        return f"'{parameter}'" + (f" ({'; '.join(notes)})" if notes else "")

    def _complete(self, values: Params) -> dict[str, Any]:
        """With a placeholder for each parameter whose value is never read."""
        return {**dict.fromkeys(self._derived | self._unused, 0.0), **values} | {
            name: 0.0 for name in self._placeholders if name in self._calibration
        }

    @property
    def _placeholders(self) -> set[str]:
        """The unused parameters that are unset or infinite, as no entry of a vector can be."""
        return {n for n in self._unused if not np.isfinite(self._calibration.get(n, np.nan))}

    def _vector_of(self, values: Params) -> Any:
        """The parameter vector: a NumPy array unless a value is traced."""
        values = self._complete(values)
        self._require_set(values, self._structure.parameters)
        for name, value in values.items():
            if np.ndim(value) != 0:
                raise ModelError(
                    f"Parameter '{name}' must be one number, but has shape {np.shape(value)}. "
                    "For many values, use likelihood.batch or jax.vmap."
                )
        ordered = [values[name] for name in self._structure.parameters]
        traced = is_traced(ordered)
        return stack(ordered) if traced else np.array(ordered, dtype=float)


def require_model(model: object) -> None:
    if not isinstance(model, Model):
        raise ModelError(f"model must come from jd.load, jd.parse or jd.example, not be {model!r}.")


def _numbers(name: str, value: Any) -> np.ndarray:
    array = np.asarray(value)
    if array.dtype.kind not in "fiu":
        raise ModelError(f"Parameter '{name}' must be a real number, not {value!r}.")
    return array.astype(float)
