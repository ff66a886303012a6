"""The figure of a point estimate."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxdsge.report.plots import _MAIN, _SECOND, _panels, _title

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def peaks(lines: Mapping[str, pd.Series], estimates: Mapping[str, float], title: str) -> "Figure":
    """A panel for each parameter. Crosses mark values with no solution."""
    figure, panels = _panels(len(lines), min(len(lines), 4), 1.9)
    for axes, (name, line) in zip(panels, lines.items(), strict=True):
        solved = np.isfinite(line)
        axes.plot(line.where(solved), color=_MAIN, linewidth=1.2)
        axes.plot(line.index[~solved], np.zeros((~solved).sum()), "x", color="0.5")
        axes.plot(estimates[name], 0, "o", color=_SECOND, markersize=4)
        axes.locator_params(axis="x", nbins=4)
        _title(axes, name)
    figure.suptitle(title, fontsize=10, parse_math=False)
    return figure
