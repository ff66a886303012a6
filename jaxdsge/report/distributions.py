"""Figures of numbers that are known by their draws."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from jaxdsge.report.plots import MAIN, SECOND, new_panels, set_title

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def histograms(
    draws: Mapping[str, np.ndarray], marks: Mapping[str, float] | None = None, title: str = ""
) -> "Figure":
    """A panel for each name, without the far tails. `marks` are the data's values."""
    figure, panels = new_panels(len(draws), min(len(draws), 3), 2.0)
    for axes, (name, values) in zip(panels, draws.items(), strict=True):
        if np.isfinite(values).all():
            low, high = np.quantile(values, [0.01, 0.99])
            varies = high - low > 1e-10 * abs(high)
            span = (low, high) if varies else (low - 0.5, high + 0.5)
            axes.hist(values, 30, range=span, color=MAIN, alpha=0.7)
        if marks:
            axes.axvline(marks[name], color=SECOND, label="data")
        axes.set(yticks=[])
        axes.locator_params(axis="x", nbins=5)
        set_title(axes, name)
    if marks:
        panels[0].legend(frameon=False, fontsize=8)
    figure.suptitle(title, parse_math=False)
    return figure
