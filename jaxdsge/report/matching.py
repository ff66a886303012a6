"""The figure of the data's statistics against the model's."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxdsge.report.plots import MAIN, PLAIN, SECOND, add_legend, mark_zero, new_panels, set_title

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_ROW, _PANEL = 0.24, 2.0  # heights, in inches


def moments(single: pd.DataFrame, paths: Mapping[str, pd.DataFrame]) -> "Figure":
    """Panels for the `paths`, such as responses, over a bar for each of the `single` moments.

    Each table has the columns data, model, se and t. The rows of a path are periods.
    """
    columns = min(len(paths), 3) or 1
    heights = [_PANEL] * math.ceil(len(paths) / columns)
    heights += [0.7 + _ROW * len(single)] * bool(len(single))
    figure, panels = new_panels(len(paths) + bool(len(single)), columns, 1.0)
    figure.set_size_inches(max(3.3 * columns, 7.0), sum(heights) + 0.4)
    grid = figure.add_gridspec(len(heights), columns, height_ratios=heights)
    for i, (name, table) in enumerate(paths.items()):
        panels[i].set_subplotspec(grid[i])
        handles = _response(panels[i], name, table)
    if paths:
        add_legend(figure, handles, ["data", "two standard errors", "model"])
    if len(single):
        panels[-1].set_subplotspec(grid[-1, :])
        _gaps(panels[-1], single)
    return figure


def _response(axes: "Axes", name: str, table: pd.DataFrame) -> list:
    """Draw one path in the data and in the model. Returns the handles for a legend."""
    periods, data, reach = table.index, table["data"], 2 * table["se"]
    band = axes.fill_between(
        periods, data - reach, data + reach, color=MAIN, alpha=0.2, linewidth=0
    )
    (data_line,) = axes.plot(periods, data, ".-", color=MAIN, linewidth=1.2, markersize=3)
    (model,) = axes.plot(periods, table["model"], ".--", color=SECOND, linewidth=1.2, markersize=3)
    axes.locator_params(axis="x", nbins=6, integer=True)
    mark_zero(axes)
    set_title(axes, name)
    return [data_line, band, model]


def _gaps(axes: "Axes", table: pd.DataFrame) -> None:
    """Draw each moment's t statistic as a bar, with the values behind it on the right."""
    rows, gaps = np.arange(len(table)), table["t"].to_numpy()
    axes.axvspan(-2, 2, color=MAIN, alpha=0.12, linewidth=0)
    axes.axvline(0.0, color="0.6", linewidth=0.7)
    axes.barh(rows, gaps, 0.55, color=np.where(np.abs(gaps) > 2, SECOND, MAIN))
    axes.set_yticks(rows, list(table.index), **PLAIN)
    reach = 1.1 * np.abs(np.nan_to_num(gaps)).max(initial=2.5)
    axes.set(xlim=(-reach, reach), ylim=(len(table) - 0.5, -0.5))
    pairs = zip(table["data"], table["model"], strict=True)
    values = axes.secondary_yaxis("right")
    values.set_yticks(rows, [f"data {data:.4g}, model {model:.4g}" for data, model in pairs])
    values.tick_params(labelsize=8, length=0)
    values.spines["right"].set_visible(False)
    set_title(axes, "Data less model, in standard errors")
