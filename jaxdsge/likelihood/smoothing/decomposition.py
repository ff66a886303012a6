"""The historical shock decomposition."""

import functools
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from jaxdsge.errors import suggestion
from jaxdsge.likelihood.state_space.source import Source
from jaxdsge.report import filtering, page

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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


def decompose(
    source: Source,
    solved: Any,
    shared: Any,
    table: pd.DataFrame,
    start: Array,
    observables: tuple[str, ...],
) -> Decomposition:
    """`table` has the smoothed means of the variables and the shocks."""
    shocks = table[list(source.shock_names)].to_numpy()
    rest, (calm, *alone) = map(np.asarray, _paths(source, solved, shared, start, shocks))
    parts = {name: path - calm for name, path in zip(source.shock_names, alone, strict=True)}
    parts["initial state"] = calm - rest
    parts["interaction"] = (
        table[list(source.variable_names)].to_numpy() - rest - sum(parts.values())
    )
    tables = {
        name: pd.DataFrame({part: path[:, i] for part, path in parts.items()}, table.index)
        for i, name in enumerate(source.variable_names)
    }
    return Decomposition(tables, observables)


@functools.partial(jax.jit, static_argnums=0)
def _paths(source: Source, solved: Any, shared: Any, start: Array, shocks: Array) -> tuple:
    """The variables at rest, and their paths with no shock and with each alone."""
    space, count = source.build(solved, shared).space, shocks.shape[1]

    def path(active: Array) -> Array:
        def step(state: Array, period: Array) -> tuple[Array, Array]:
            state = space.transition_into(period).function(state, shocks[period] * active)
            return state, source.variables(solved, state)

        return lax.scan(step, start, jnp.arange(len(shocks)))[1]

    return source.at_rest(solved), jax.vmap(path)(jnp.eye(count + 1, count, -1))
