"""Figures of filtered, smoothed and forecast paths, and of likelihood slices."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxdsge.report.plots import MAIN, new_panels, set_title

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_GREYS = {"initial state": "0.75", "interaction": "0.45"}
_LEGEND = {"frameon": False, "fontsize": 8}


def _time(index: pd.Index) -> pd.Index:
    """Dates as years with fractions, which label well at any span."""
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex):
        return index.year + (index.month - 1) / 12 + (index.day - 1) / 366
    return index if pd.api.types.is_numeric_dtype(index) else pd.RangeIndex(1, len(index) + 1)


def fans(
    means: pd.DataFrame,
    bands: Mapping[float, tuple[pd.DataFrame, ...]],
    history: pd.DataFrame | None,
) -> "Figure":
    """A panel for each column. `bands` holds the two ends by level."""
    figure, panels = new_panels(means.shape[1], min(means.shape[1], 3), 2.2)
    figure.set_figwidth(max(figure.get_figwidth(), 6.6))
    time = _time(means.index)
    for axes, name in zip(panels, means, strict=True):
        for lower, upper in bands.values():
            axes.fill_between(time, lower[name], upper[name], color=MAIN, alpha=0.2, linewidth=0)
        axes.plot(time, means[name], color=MAIN, linewidth=1.0)
        if history is not None and name in history:
            axes.plot(_time(history.index), history[name], color="0.15", linewidth=1.0)
        axes.locator_params(axis="x", nbins=6, integer=True)
        set_title(axes, str(name))
    levels = ", ".join(f"{100 * level:g}" for level in sorted(bands))
    figure.supxlabel(f"Mean, with bands of {levels}%" if bands else "Mean", fontsize=8)
    return figure


def stacks(tables: Mapping[str, pd.DataFrame]) -> "Figure":
    """For each table, its columns as stacked bars, under a line for their sum."""
    figure, panels = new_panels(len(tables), 1, 2.4)
    figure.set_figwidth(9)
    for axes, (name, table) in zip(panels, tables.items(), strict=True):
        time = np.asarray(_time(table.index), dtype=float)
        above, below = np.zeros((2, len(table)))
        for i, (part, values) in enumerate(table.items()):
            for level, heights in ((above, values.clip(lower=0)), (below, values.clip(upper=0))):
                style: dict = {"color": _GREYS.get(part, f"C{i}"), "linewidth": 0, "step": "mid"}
                label = part if level is above else None
                axes.fill_between(time, level, level + heights, label=label, **style)
                level += heights.to_numpy()
        axes.plot(time, table.sum(axis=1), color="black", linewidth=0.8, label="sum")
        set_title(axes, f"{name}, less its steady state")
    handles, labels = panels[0].get_legend_handles_labels()
    legend = figure.legend(handles, labels, loc="outside lower center", ncols=6, **_LEGEND)
    for text in legend.get_texts():
        text.set_parse_math(False)
    return figure


def slices(table: pd.DataFrame) -> "Figure":
    """A line for each column, against the index."""
    figure, (axes,) = new_panels(1, 1, 3.6)
    figure.set_figwidth(6.6)
    for name, values in table.replace(-np.inf, np.nan).items():
        axes.plot(table.index, values, marker=".", linewidth=1.2, label=name)
    axes.set_xlabel(str(table.index.name), parse_math=False)
    set_title(axes, "log-likelihood")
    for text in axes.legend(**_LEGEND).get_texts():
        text.set_parse_math(False)
    return figure
