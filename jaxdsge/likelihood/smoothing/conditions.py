"""The paths that a conditional forecast imposes, and the shocks that meet them."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsge.errors import Error, ModelError, require_flag, suggestion
from jaxdsge.filters.state_space import StochasticEquation
from jaxdsge.likelihood.sample import Sample
from jaxdsge.likelihood.state_space.source import Source
from jaxdsge.numerics.elimination import solve
from jaxdsge.numerics.newton import newton, with_jacobian

# Beyond this many standard deviations, a shock meets a condition only through rounding errors.
_LARGEST_SHOCK = 1e6


class Conditions(eqx.Module):
    variables: tuple[int, ...] = eqx.field(static=True)  # places among the source's
    shocks: tuple[int, ...] = eqx.field(static=True)
    targets: Any  # periods x variables, in the filter's units; NaN leaves one free
    paired: bool = eqx.field(static=True)  # see `Scenario`
    announced: int = eqx.field(
        static=True
    )  # how many periods agents learn at once; 0 for surprises


class Scenario(NamedTuple):
    """A forecast's `conditions` and `shocks`, as the user gave them.

    If they are `paired`, as in Dynare, each shock belongs to the variable in the same place. It is
    then zero in the periods in which that variable is free.
    """

    conditions: Mapping[str, Any] | None = None
    shocks: Sequence[str] | str | None = None
    paired: bool = False
    announced: bool = False

    def checked(self, source: Source, sample: Sample, periods: int) -> Conditions | None:
        require_flag("announced", self.announced)
        if self.announced:
            source.require_foresight()
        if self.conditions is None:
            if self.announced:
                raise Error("announced=True needs a path to announce. Give conditions and shocks.")
            if self.shocks is not None:
                raise Error("shocks names those that meet the conditions. Give conditions too.")
            return None
        if not hasattr(self.conditions, "items") or not len(list(self.conditions)):
            raise Error(f"conditions must look like {{'r': [0.5, 0.5]}}, not {self.conditions!r}.")
        shocks = [self.shocks] if isinstance(self.shocks, str) else list(self.shocks or ())
        if not shocks:
            raise Error(
                "Name the shocks that are to meet the conditions, with shocks=. The model's are: "
                f"{', '.join(source.shock_names)}."
            )
        variables = _places("conditions", "variable", list(self.conditions), source.variable_names)
        controlled = _places("shocks", "shock", list(dict.fromkeys(shocks)), source.shock_names)
        paths = [_path(name, values, sample, periods) for name, values in self.conditions.items()]
        targets = np.column_stack(paths)
        counts = np.isfinite(targets).sum(axis=1)
        if self.paired and len(variables) != len(controlled):
            raise Error(
                f"There are paths for {len(variables)} variable(s), and {len(controlled)} shock(s) "
                "to meet them. Name one shock for each variable."
            )
        if counts.max() > len(controlled):
            raise Error(
                f"Period {counts.argmax() + 1} has {counts.max()} conditions, but only "
                f"{len(controlled)} shock(s) to meet them. Name as many shocks as conditions."
            )
        announced = int(np.flatnonzero(counts)[-1]) + 1 if self.announced else 0
        return Conditions(variables, controlled, targets, self.paired, announced)


def _places(option: str, role: str, given: list, known: tuple[str, ...]) -> tuple[int, ...]:
    for name in given:
        if name not in known:
            raise ModelError(f"{option}: '{name}' is no {role}.{suggestion(name, known)}")
    return tuple(map(known.index, given))


def _path(name: str, values: Any, sample: Sample, periods: int) -> np.ndarray:
    try:
        path = np.atleast_1d(np.asarray(values, dtype=float))
    except (TypeError, ValueError):
        path = np.array([np.inf])
    if path.ndim != 1 or np.isinf(path).any() or np.isnan(path).all():
        raise Error(f"The path of '{name}' must be numbers, with NaN for a period that is free.")
    if len(path) > periods:
        raise Error(f"The path of '{name}' has {len(path)} periods, but the forecast {periods}.")
    if sample.is_logged(name):
        if (path <= 0).any():
            raise Error(f"The path of '{name}' must be positive, since loglinear takes its log.")
        path = np.log(path)
    if name in sample.data and sample.means is not None:
        path = path - sample.means[list(sample.data).index(name)]
    return np.pad(path, (0, periods - len(path)), constant_values=np.nan)


def shock_sizes(transition: StochasticEquation) -> Array:
    """The standard deviations, with 1 for a shock that has none."""
    sizes = jnp.linalg.norm(transition.factor, axis=1)
    return jnp.where(sizes > 0, sizes, 1.0)


def meeting(
    outcome: Callable[[Array], Array],
    drawn: Array,
    sizes: Array,
    target: Array,
    is_linear: bool = False,
) -> Array:
    """The shocks at which `outcome` is `target` wherever that is not NaN; NaN if there are none.

    Newton's steps are the shortest in standard deviations, `sizes`. So where there are more shocks
    than conditions, they stay as near to their `drawn` values as they can. If the outcome
    `is_linear`, all the paths of a batch share its slopes.
    """
    binds, target = ~jnp.isnan(target), jnp.nan_to_num(target)

    def gaps(standard: Array) -> Array:
        return jnp.where(binds, outcome(sizes * standard) - target, 0.0)

    def shortest_step(jacobian: Array, residual: Array) -> Array:
        gram = jacobian @ jacobian.T
        return jacobian.T @ solve(gram + jnp.diag(1.0 * (jnp.diag(gram) == 0)), residual)

    slopes: Any = jax.jacfwd(gaps)(jnp.zeros_like(sizes)) if is_linear else None
    standard = newton(
        (lambda at: (gaps(at), slopes)) if is_linear else with_jacobian(gaps),
        drawn / sizes,
        small=lambda step, at: (jnp.abs(step) <= 1e-7 * (1 + jnp.abs(at))).all(),
        max_iterations=50,
        step=shortest_step,
        weigh=lambda jacobian: jnp.ones(len(jacobian)),
        equations=len(target),
    ).value
    met = (jnp.abs(gaps(standard)) <= 1e-8 * (1 + jnp.abs(target))).all()
    return jnp.where(met & (jnp.abs(standard) < _LARGEST_SHOCK).all(), sizes * standard, jnp.nan)
