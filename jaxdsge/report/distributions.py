"""Histograms of the draws of single numbers."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from jaxdsge.report.plots import MAIN, PLAIN, SECOND, add_legend, new_panels, set_title

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def histograms(
    draws: Mapping[str, np.ndarray],
    marks: Mapping[str, float] | None = None,
    title: str = "",
    columns: int = 3,
) -> "Figure":
    """A panel for each name, without the far tails. `marks` are the data's values."""
    figure, panels = new_panels(len(draws), min(len(draws), columns), 1.8)
    for axes, (name, values) in zip(panels, draws.items(), strict=True):
        defined = np.isfinite(values).all()
        low, high = np.quantile(values, [0.01, 0.99]) if defined else (0.0, 0.0)
        if high - low > 1e-10 * abs(high):
            axes.hist(values, 30, range=(low, high), color=MAIN, alpha=0.7)
        else:
            words = f"{low:.5g}, with no spread" if defined else "undefined"
            axes.text(0.5, 0.5, words, ha="center", color="0.45", transform=axes.transAxes)
        if marks:
            line = axes.axvline(marks[name], color=SECOND)
        axes.set(yticks=[])
        axes.locator_params(axis="x", nbins=5)
        axes.tick_params(axis="x", bottom=axes.has_data(), labelbottom=axes.has_data())
        set_title(axes, name)
    if marks:
        add_legend(figure, [line], ["data"])
    if title:
        figure.suptitle(title, fontsize=10, **PLAIN)
    return figure
