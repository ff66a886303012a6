"""The figure of a point estimate."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxdsge.report.plots import MAIN, PLAIN, SECOND, new_panels, set_title

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def peaks(lines: Mapping[str, pd.Series], estimates: Mapping[str, float], title: str) -> "Figure":
    """For each parameter, the objective along it. Crosses mark values with no solution."""
    figure, panels = new_panels(len(lines), min(len(lines), 4), 1.9)
    for axes, (name, line) in zip(panels, lines.items(), strict=True):
        solved = np.isfinite(line)
        axes.plot(line.where(solved), color=MAIN, linewidth=1.2)
        axes.plot(line.index[~solved], np.zeros((~solved).sum()), "x", color="0.5")
        axes.plot(estimates[name], 0, "o", color=SECOND, markersize=4)
        axes.locator_params(axis="x", nbins=4)
        set_title(axes, name)
    figure.suptitle(title, fontsize=10, **PLAIN)
    return figure
