"""A model's parameter values, and the way from a user's `params` to the parameter vector."""

import functools
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxdsge.backend.compiler.interpreter import jit_when_hot
from jaxdsge.backend.compiler.stacking import stack
from jaxdsge.backend.tracing import concretely, is_traced, require_float64
from jaxdsge.errors import ModelError, listed, suggestion, warn
from jaxdsge.model import laws, symbols
from jaxdsge.model.lowering import symbols_within
from jaxdsge.model.steady_formulas import apply_formulas
from jaxdsge.model.structure import Structure

Params = Mapping[str, Any]
_MOST_EXPLAINED = 3


@dataclass(frozen=True, eq=False)
class Calibration:
    """The values that a model's file gives its parameters.

    A user's `params` go through `updated`, which checks them and lays them over these values, and
    then through `vector`, which orders them as `structure.parameters`.
    """

    structure: Structure
    values: Mapping[str, float]
    derived: frozenset[str] = frozenset()  # set by the steady state or by a fixed covariance
    unused: frozenset[str] = frozenset()  # parameters on which nothing depends
    why_unset: Mapping[str, str] = field(default_factory=dict)  # reasons, for error messages

    @property
    def known(self) -> dict[str, float]:
        """The calibration with the derived parameters, as a copy. An unset one is absent."""
        known = {
            n: v for n, v in self.values.items() if n not in self.derived
        } | self._derived_values
        return {name: known[name] for name in self.structure.parameters if name in known}

    @functools.cached_property
    def _derived_values(self) -> dict[str, float]:
        if not self.derived:
            return {}
        structure = self.structure
        theta = np.array([self.values.get(name, np.nan) for name in structure.parameters])
        unknown = dict.fromkeys(structure.states + structure.policies, np.nan)
        formulas = jit_when_hot(lambda theta: apply_formulas(structure, theta, unknown)[0])
        with concretely():
            theta = formulas.on_host(theta)
        values = zip(structure.parameters, np.asarray(theta).tolist(), strict=True)
        return {
            name: value for name, value in values if name in self.derived and np.isfinite(value)
        }

    def updated(self, params: Params | None) -> dict[str, Any]:
        return {**self.values, **self.checked(params)}

    def checked(self, params: Params | None) -> dict[str, Any]:
        """The user's `params` under their canonical names, less the derived parameters.

        It raises for an unknown name or a changed derived parameter, and warns of a change that has
        no effect.
        """
        require_float64()
        if params is not None and not hasattr(params, "items"):
            raise ModelError(f"params must map names to values, and not be {params!r}.")
        values: dict[str, Any] = {}
        for name, value in ({} if params is None else params).items():
            name = self.canonical_name(name)
            traced = not isinstance(value, float) and is_traced(value)
            values[name] = value if traced else _numbers(name, value)
            # Passing all of `params` back is harmless. Changing one of these would not be.
            if name in self.derived and (traced or np.any(value != self.known.get(name))):
                raise ModelError(f"'{name}' is {how_derived(name)}, so params cannot change it.")
            if name in self.unused and not traced and np.any(value != self.known.get(name)):
                warn(
                    f"Changing '{name}' has no effect, since no equation uses it. Values that the "
                    "file computed from it were computed once: change those instead."
                )
        return {name: value for name, value in values.items() if name not in self.derived}

    def canonical_name(self, name: str) -> str:
        """The model's own spelling of a parameter. A correlation's names may be in any order."""
        known = self.structure.parameters
        if name in known:
            return name
        pair = re.fullmatch(r"corr\s+(\w+)\s*,\s*(\w+)", str(name))
        for first, second in (pair.groups(), pair.groups()[::-1]) if pair else ():
            if symbols.corr_name(first, second) in known:
                return symbols.corr_name(first, second)
        for noise, law in self.structure.distributions:
            if pair and noise in pair.groups():
                raise ModelError(f"'{name}' cannot be set: {laws.why_uncorrelated(noise, law)}")
        sized = symbols.stderr_name(name)
        hint = suggestion(sized if sized in known else name, known)
        raise ModelError(f"The model has no parameter '{name}'.{hint}")

    def require_set(self, values: Params, needed: tuple[str, ...]) -> None:
        """Raise if a `needed` parameter has no value, and say where it is used."""
        unset = [name for name in needed if name not in values]
        if unset:
            others = f", and {listed(unset[_MOST_EXPLAINED:])}" * (len(unset) > _MOST_EXPLAINED)
            explained = ", ".join(map(self._with_first_use, unset[:_MOST_EXPLAINED]))
            raise ModelError(
                f"No value for {explained}{others}. Set it in the model file, or pass it in params."
            )

    def _with_first_use(self, parameter: str) -> str:
        structure, symbol = self.structure, symbols.current(parameter.split()[-1])
        equations = structure.conditions + structure.expectations + structure.transitions
        equations += (
            structure.measurements + structure.definitions + structure.analytic_steady_state
        )
        lines = [
            equation.line for equation in equations if symbol in symbols_within(equation.expression)
        ]
        notes = [f"used on line {min(lines)}"] if lines else []
        notes += [self.why_unset[parameter]] if parameter in self.why_unset else []
        return f"'{parameter}'" + (f" ({'; '.join(notes)})" if notes else "")

    def completed(self, values: Params) -> dict[str, Any]:
        """`values`, with zero for each derived or unused parameter that has no usable value."""
        return {**dict.fromkeys(self.derived | self.unused, 0.0), **values} | {
            name: 0.0 for name in self.placeholders if name in self.values
        }

    @property
    def placeholders(self) -> set[str]:
        """The unused parameters that are unset or infinite, and so are zero in a vector."""
        return {n for n in self.unused if not np.isfinite(self.values.get(n, np.nan))}

    def vector(self, values: Params) -> Any:
        """The parameter vector: a NumPy array unless a value is traced."""
        values = self.completed(values)
        self.require_set(values, self.structure.parameters)
        for name, value in values.items():
            if not isinstance(value, float) and np.ndim(value) != 0:
                raise ModelError(
                    f"Parameter '{name}' must be one number, but has shape {np.shape(value)}. "
                    "For many values, use likelihood.batch or jax.vmap."
                )
        ordered = [values[name] for name in self.structure.parameters]
        traced = is_traced(ordered)
        return stack(ordered) if traced else np.array(ordered, dtype=float)


def how_derived(name: str) -> str:
    return "set by a fixed covariance" if name.startswith("corr ") else "set by the steady state"


def _numbers(name: str, value: Any) -> Any:
    if isinstance(value, float):
        return np.float64(value)
    array = np.asarray(value)
    if array.dtype.kind not in "fiu":
        raise ModelError(f"Parameter '{name}' must be a real number, not {value!r}.")
    return array.astype(float)
