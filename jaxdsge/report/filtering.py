"""Figures of filtered, smoothed and forecast paths, and of likelihood slices."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxdsge.report.plots import (
    MAIN,
    PLAIN,
    add_legend,
    colours,
    fan_limits,
    mark_zero,
    new_panels,
    set_title,
    time_axis,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def fans(
    means: pd.DataFrame,
    bands: Mapping[float, tuple[pd.DataFrame, ...]],
    history: pd.DataFrame | None,
) -> "Figure":
    """A fan chart for each column of `means`, after any `history` of the same name.

    `bands` holds, by level, the tables of the lower and the upper ends.
    """
    figure, panels = new_panels(means.shape[1], min(means.shape[1], 3), 2.2)
    figure.set_figwidth(max(figure.get_figwidth(), 6.6))
    time = time_axis(means.index)
    for axes, name in zip(panels, means, strict=True):
        lines = [means[name], *(end[name] for ends in bands.values() for end in ends)]
        limits = fan_limits(lines, history.get(name, []) if history is not None else [])
        for ends in bands.values():
            lower, upper = (end[name].clip(*limits) for end in ends)
            axes.fill_between(time, lower, upper, color=MAIN, alpha=0.2, linewidth=0)
        axes.plot(time, means[name].where(means[name].between(*limits)), color=MAIN, linewidth=1.0)
        if np.isfinite(limits).all():
            axes.set_ylim(limits)
        if history is not None and name in history:
            axes.plot(time_axis(history.index), history[name], color="0.15", linewidth=1.0)
        axes.locator_params(axis="x", nbins=6, integer=True)
        mark_zero(axes)
        set_title(axes, str(name))
    levels = ", ".join(f"{100 * level:g}" for level in sorted(bands))
    figure.supxlabel(f"Mean, with bands of {levels}%" if bands else "Mean", fontsize=8)
    return figure


def stacks(tables: Mapping[str, pd.DataFrame]) -> "Figure":
    """For each table, its columns as stacked bars, under a line for their sum."""
    figure, panels = new_panels(len(tables), 1, 2.4)
    figure.set_figwidth(9)
    for axes, (name, table) in zip(panels, tables.items(), strict=True):
        time = np.asarray(time_axis(table.index), dtype=float)
        (above, below), handles = np.zeros((2, len(table))), []
        for colour, (_, values) in zip(colours(table), table.items(), strict=True):
            for level, heights in ((above, values.clip(lower=0)), (below, values.clip(upper=0))):
                style: dict = {"color": colour, "linewidth": 0, "step": "mid"}
                area = axes.fill_between(time, level, level + heights, **style)
                level += heights.to_numpy()
            handles.append(area)
        total = axes.plot(time, table.sum(axis=1), color="black", linewidth=0.8)
        set_title(axes, f"{name}, less its steady state")
    add_legend(figure, [*handles, *total], [*table, "sum"])
    return figure


def slices(table: pd.DataFrame) -> "Figure":
    """Each column's log-likelihood as a line, against the parameter in the index."""
    figure, (axes,) = new_panels(1, 1, 3.6)
    figure.set_figwidth(6.6)
    axes.set_prop_cycle(color=colours(table))
    lines = axes.plot(table.index, table.replace(-np.inf, np.nan), marker=".", linewidth=1.2)
    axes.set_xlabel(str(table.index.name), **PLAIN)
    set_title(axes, "log-likelihood")
    add_legend(figure, lines, table)
    return figure
