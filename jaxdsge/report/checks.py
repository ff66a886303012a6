"""Figures by which to judge a result: errors, moments, weights and the marginal likelihood."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxdsge.report.plots import MAIN, PLAIN, SECOND, add_legend, colours, new_panels, set_title

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SMALLEST_ERROR = 1e-16


def error_sizes(errors: Mapping[str, np.ndarray]) -> "Figure":
    """For each equation, a histogram of the errors' logs."""
    figure, panels = new_panels(len(errors), min(len(errors), 3), 2.2)
    for axes, (name, values) in zip(panels, errors.items(), strict=True):
        finite = np.isfinite(values)
        axes.hist(np.log10(np.maximum(values[finite], _SMALLEST_ERROR)), 40, color=MAIN, alpha=0.7)
        axes.set(yticks=[])
        set_title(axes, name + ("" if finite.all() else f" ({np.sum(~finite):,} undefined)"))
    figure.supxlabel("Euler error, log10", fontsize=9)
    return figure


def shares(table: pd.DataFrame, title: str) -> "Figure":
    """A bar for each row, cut into its columns. Negative parts go to the left."""
    figure, (axes,) = new_panels(1, 1, 0.9 + 0.24 * len(table))
    figure.set_figwidth(7.5)
    rows, (right, left) = np.arange(len(table)), np.zeros((2, len(table)))
    bars = []
    for colour, (_, column) in zip(colours(table.columns), table.items(), strict=True):
        widths = 100 * column.fillna(0.0).to_numpy()
        bars.append(axes.barh(rows, widths, left=np.where(widths < 0, left, right), color=colour))
        right, left = right + widths.clip(min=0), left + widths.clip(max=0)
    axes.set_yticks(rows, list(table.index), **PLAIN)
    axes.set_ylim(len(table) - 0.5, -0.5)
    set_title(axes, title)
    add_legend(figure, bars, table.columns)
    return figure


def estimates(table: pd.DataFrame, overall: float) -> "Figure":
    """The first column with twice the second to either side, against the index."""
    figure, (axes,) = new_panels(1, 1, 2.8)
    figure.set_figwidth(5.5)
    values, errors = table.to_numpy().T
    points = axes.errorbar(table.index, values, 2 * errors, fmt="o", color=MAIN, markersize=4)
    line = axes.axhline(overall, color=SECOND, linewidth=1.0)
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.set_xlabel("mass p of the weighting density", fontsize=9)
    set_title(axes, "Log marginal likelihood")
    add_legend(figure, [points, line], ["estimate, with two standard errors", "weighted mean"])
    return figure


def reweighted(draws: Mapping[str, np.ndarray], weights: np.ndarray, title: str) -> "Figure":
    """For each parameter, the histogram with the weights and without."""
    figure, panels = new_panels(len(draws), min(len(draws), 4), 1.8)
    for axes, (name, values) in zip(panels, draws.items(), strict=True):
        *_, after = axes.hist(values, 25, weights=weights, density=True, color=MAIN, alpha=0.7)
        *_, before = axes.hist(values, 25, density=True, histtype="step", color=SECOND)
        axes.set(yticks=[])
        axes.locator_params(axis="x", nbins=5)
        set_title(axes, name)
    add_legend(figure, [before[0], after[0]], ["as sampled", "reweighted"])
    figure.suptitle(title, **PLAIN)
    return figure
