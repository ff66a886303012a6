"""Results that are keyed by the user's names."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from jaxdsge.backend.tracing import is_traced
from jaxdsge.errors import BoundsWarning, Error, listed, suggestion, warn
from jaxdsge.report import page, plots

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class ByName(Mapping[str, Any]):
    """Numbers or arrays of one shape, by name."""

    def __init__(self, values: Mapping[str, Any], index: pd.Index | None = None):
        self._values, self.index = dict(values), index

    def __getitem__(self, name: str) -> Any:
        if name not in self._values:
            raise KeyError(f"There is no '{name}' here.{suggestion(name, self._values)}")
        return self._values[name]

    def __contains__(self, name: object) -> bool:
        return name in self._values

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def to_frame(self) -> pd.DataFrame:
        """A row for each name if the values are numbers; otherwise a column for each."""
        if all(np.ndim(value) == 0 for value in self._values.values()):
            return pd.DataFrame({"value": {name: float(v) for name, v in self._values.items()}})
        columns = {name: np.ravel(value) for name, value in self._values.items()}
        return pd.DataFrame(columns, index=self.index)

    def __repr__(self) -> str:
        return repr(self._shown())

    def _repr_html_(self) -> str:
        return page.to_html("", self._shown())

    def _shown(self) -> pd.DataFrame:
        table = self.to_frame()
        by_rows = list(table.index) == list(self)
        return page.without_noise(table) if by_rows else page.without_noise(table.T).T

    def chosen_names(self, names: Sequence[str] | str | None) -> list[str]:
        """The names without repeats, or all by default. An unknown one raises a KeyError."""
        chosen = [names] if isinstance(names, str) else list(names or self)
        for name in chosen:
            self[name]  # It raises, with a suggestion.
        return list(dict.fromkeys(chosen))


class Paths(ByName):
    """A series over time for each name."""

    def plot(
        self,
        names: list[str] | None = None,
        *,
        against: Mapping[str, "Paths"] | None = None,
        label: str = "baseline",
    ) -> "Figure":
        """A panel for each name.

        Args:
            names: By default, all.
            against: Other paths to draw in the same panels, by their labels in the legend.
            label: The label of these paths.
        """
        chosen, against = self.chosen_names(names), {} if against is None else against
        if not isinstance(against, Mapping) or not all(
            isinstance(paths, Paths) for paths in against.values()
        ):
            raise Error("against takes paths by label, as in {'linear': other.irf('e')}.")
        others = {
            name: paths.to_frame()[paths.chosen_names(chosen)] for name, paths in against.items()
        }
        return plots.series(self.to_frame()[chosen], others, label)


def by_name(names: Sequence[str], values: Any) -> ByName:
    """Name the entries of the first axis. Unless traced, they become floats or NumPy arrays."""
    if not is_traced(values):
        values = np.array(values)
        values = values.tolist() if values.ndim == 1 else values
    return ByName(dict(zip(names, values, strict=True)))


for _kind in (ByName, Paths):
    jax.tree_util.register_pytree_node(
        _kind,
        lambda result: (list(result.values()), tuple(result)),
        lambda names, values, kind=_kind: kind(dict(zip(names, values, strict=True))),  # type: ignore[misc]
    )


def warn_if_outside(
    what: str, names: tuple[str, ...], lowest: Any, highest: Any, bounds: tuple[Any, Any] | None
) -> None:
    """Warn if states went beyond the grid's bounds, with figures for the one that went farthest."""
    if bounds is None:
        return
    rows = zip(names, *map(np.asarray, (lowest, highest, *bounds)), strict=True)
    outside = [
        (np.fmax(lower - low, high - upper) / (upper - lower), name, low, high, lower, upper)
        for name, low, high, lower, upper in rows
        if low < lower - 1e-9 * (upper - lower) or high > upper + 1e-9 * (upper - lower)
    ]
    if outside:
        (_, name, low, high, lower, upper), *others = sorted(outside, reverse=True)
        also = f" Less far out: {listed((row[1] for row in others), 3)}." if others else ""
        warn(
            f"{what} left the grid's bounds, where the policy is extrapolated: {name} runs from "
            f"{low:.4g} to {high:.4g}, and its bounds from {lower:.4g} to {upper:.4g}.{also} "
            "Widen the bounds.",
            BoundsWarning,
        )
