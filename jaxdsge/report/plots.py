"""Figures, from plain arrays. Matplotlib is imported on first use, because that is slow."""

import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MAIN, SECOND = "#1f5f99", "#c2571a"
_TRACED_CHAINS, _TRACED_DRAWS = 4, 500


def new_panels(count: int, columns: int, height: float) -> tuple["Figure", list["Axes"]]:
    from matplotlib import pyplot

    rows = math.ceil(count / columns)
    figure = pyplot.figure(figsize=(3.3 * columns, height * rows + 0.4), layout="constrained")
    panels = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=8)
    # Closed, a figure still saves, and shows in a notebook: once, and not a second time unasked.
    pyplot.close(figure)
    return figure, panels


def set_title(axes: "Axes", text: str) -> None:
    axes.set_title(text, loc="left", fontsize=10, parse_math=False)


def series(table: pd.DataFrame) -> "Figure":
    """A panel for each column."""
    figure, panels = new_panels(table.shape[1], min(table.shape[1], 3), 2.0)
    time = table.index.to_timestamp() if isinstance(table.index, pd.PeriodIndex) else table.index
    for axes, (name, values) in zip(panels, table.items(), strict=True):
        axes.plot(time, values, color=MAIN, linewidth=1.2)
        set_title(axes, str(name))
    return figure


def posterior(
    draws: Mapping[str, np.ndarray],
    log_priors: Mapping[str, Callable[[Any], Any]],
    log_posterior: np.ndarray,
    title: str,
) -> "Figure":
    """For each parameter, its posterior over its prior, and beside them a few chains' traces."""
    figure, panels = new_panels(2 * len(draws) + 1, 4 if len(draws) > 1 else 2, 1.8)
    for i, (name, values) in enumerate(draws.items()):
        density, trace = panels[2 * i : 2 * i + 2]
        low, high = np.quantile(values, [0.0005, 0.9995])
        margin = 0.3 * (high - low) or 1.0
        heights, *_ = density.hist(
            values.ravel(),
            50,
            range=(low, high),
            density=True,
            color=MAIN,
            alpha=0.7,
            label="posterior",
        )
        grid = np.linspace(low - margin, high + margin, 400)
        density.plot(grid, np.exp(log_priors[name](grid)), color=SECOND, label="prior")
        density.set(yticks=[], ylim=(0, 1.3 * np.max(heights)))
        density.locator_params(axis="x", nbins=5)
        set_title(density, name)
        _trace(trace, values, f"{name}: traces")
    _trace(panels[-1], log_posterior, "log posterior: traces")
    panels[0].legend(frameon=False, fontsize=8)
    figure.suptitle(title, parse_math=False)
    return figure


def _trace(axes: "Axes", values: np.ndarray, title: str) -> None:
    """A few chains, over a band that holds all of them."""
    shown = np.arange(0, values.shape[1], math.ceil(values.shape[1] / _TRACED_DRAWS))
    thinned = values[:, shown]
    axes.fill_between(shown, thinned.min(axis=0), thinned.max(axis=0), color="0.88", linewidth=0)
    axes.plot(shown, thinned[:_TRACED_CHAINS].T, linewidth=0.4, alpha=0.8)
    set_title(axes, title)
