"""The historical shock decomposition."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from jaxdsge.backend.compiler.effort import jit_to_suit
from jaxdsge.errors import Error, ModelError, suggestion
from jaxdsge.likelihood.smoothing.smoother import Smoothing
from jaxdsge.likelihood.specification import Specification
from jaxdsge.likelihood.state_space.source import Source
from jaxdsge.report import filtering, page

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Groups = Mapping[str, Sequence[str] | str]
_OTHER_PARTS = ("initial state", "interaction")


class Decomposition(Mapping[str, pd.DataFrame]):
    """By variable, a table whose columns add up to its smoothed gap from the steady state.

    "initial state" is the path with no shocks, from the smoothed start. A shock's column is what
    that shock alone adds to it. "interaction" is the rest, which is zero in a linear model.
    """

    def __init__(self, tables: dict[str, pd.DataFrame], observables: tuple[str, ...]):
        self._tables, self._observables = tables, observables

    def __getitem__(self, name: str) -> pd.DataFrame:
        if name not in self._tables:
            raise KeyError(f"There is no '{name}' here.{suggestion(name, self._tables)}")
        return self._tables[name].copy()

    def __iter__(self) -> Iterator[str]:
        return iter(self._tables)

    def __len__(self) -> int:
        return len(self._tables)

    def to_frame(self) -> pd.DataFrame:
        return pd.concat(self._tables, axis=1, names=["variable", "source"])

    def plot(self, names: list[str] | None = None) -> "Figure":
        """Stacked bars for these variables; by default, the observables."""
        names = [names] if isinstance(names, str) else names
        return filtering.stacks({name: self[name] for name in names or self._observables})

    def __repr__(self) -> str:
        return repr(self.to_frame())

    def _repr_html_(self) -> str:
        """The observables, as in `plot`."""
        shown = self.to_frame()[[name for name in self._observables if name in self] or list(self)]
        return page.to_html("Shock decomposition", shown, f"Variables: {', '.join(self)}.")


class Decomposer:
    """Splits smoothed variables by shock or, with `groups`, by named groups of shocks."""

    def __init__(self, specification: Specification, groups: Groups | None):
        self._specification, shocks = specification, specification.source.shock_names
        members = _checked(groups, shocks)
        self._grouping = np.array(
            [[1.0 * (e in group) for e in shocks] for group in members.values()]
        )
        self._parts = [*members, *_OTHER_PARTS]

    def contributions(self, smoothing: Smoothing) -> np.ndarray:
        """The contributions as an array of variables x periods x parts."""
        source, shared = self._specification.source, self._specification.shared
        arguments = (
            smoothing.solved,
            shared,
            smoothing.initial,
            smoothing.shocks.mean,
            self._grouping,
        )
        rest, (no_shocks, *alone) = map(np.asarray, _paths(source, *arguments))
        parts = [*(path - no_shocks for path in alone), no_shocks - rest]
        return np.array([*parts, smoothing.variables.mean - rest - sum(parts)]).T

    def named(self, contributions: np.ndarray) -> Decomposition:
        specification, index = self._specification, self._specification.sample.data.index
        pairs = zip(specification.source.variable_names, contributions, strict=True)
        tables = {n: pd.DataFrame(parts, index, self._parts) for n, parts in pairs}
        return Decomposition(tables, specification.model.observables)


def _checked(groups: Groups | None, shocks: tuple[str, ...]) -> dict[str, list[str]]:
    """Each group's shocks by its name. A shock that is in no group becomes a group of its own."""
    if not isinstance(groups, Mapping | None):
        raise Error(f"groups must look like {{'demand': ['e_b', 'e_g']}}, not {groups!r}.")
    members = {str(n): [g] if isinstance(g, str) else list(g) for n, g in (groups or {}).items()}
    grouped = [shock for group in members.values() for shock in group]
    for shock in grouped:
        if shock not in shocks:
            raise ModelError(f"groups: '{shock}' is no shock.{suggestion(shock, shocks)}")
        if grouped.count(shock) > 1:
            raise Error(f"groups: '{shock}' is listed twice, so the parts would not add up.")
    alone = {shock: [shock] for shock in shocks if shock not in grouped}
    if taken := members.keys() & {*alone, *_OTHER_PARTS}:
        raise Error(f"groups: '{taken.pop()}' names another part already.")
    return members | alone


@functools.partial(jit_to_suit, static_argnums=0)
def _paths(
    source: Source, solved: Any, shared: Any, start: Array, shocks: Array, grouping: Array
) -> tuple:
    """The variables' steady state, and their paths with no shock and with each group alone."""
    space = source.build(solved, shared).space

    def path(active: Array) -> Array:
        def step(state: Array, period: Array) -> tuple[Array, Array]:
            state = space.transition_into(period).function(state, shocks[period] * active)
            return state, source.variables(solved, state)

        return lax.scan(step, start, jnp.arange(len(shocks)))[1]

    return source.at_rest(solved), jax.vmap(path)(jnp.pad(grouping, ((1, 0), (0, 0))))
