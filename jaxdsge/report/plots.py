"""What all Matplotlib figures share, and the figures of paths and of a posterior.

Matplotlib is imported on first use, because that is slow.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

MAIN, SECOND = "#1f5f99", "#c2571a"
# For every text that can hold a user's name: no formulas, and no LaTeX even if that is turned on.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
_OTHERS = ("#3b8f5a", "#8a5fb0", "#d9a520", "#4fb0c6", "#b03a5b", "#7a5c3e", "#9bbb3c", "#e88fb4")
_GREYS = {"initial state": "#bfbfbf", "interaction": "#737373"}
_EXPLODED = 20  # A fan has exploded where it is this many times as wide as in its first period.
TRACED_CHAINS = 4


def new_panels(
    count: int, columns: int, height: float, layout: str = "constrained"
) -> tuple["Figure", list["Axes"]]:
    """A figure with `count` panels in rows of `columns`. Each row is `height` inches high."""
    from matplotlib import pyplot

    rows = math.ceil(count / columns)
    figure = pyplot.figure(figsize=(3.3 * columns, height * rows + 0.4), layout=layout)
    panels = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=8)
    # A notebook would show an open figure twice. A closed one can still be shown and saved.
    pyplot.close(figure)
    return figure, panels


def fan_limits(lines: Sequence[Any], past: Any) -> tuple[float, float]:
    """The lowest and highest values that a fan chart shows; infinite if it can show all.

    If the mean or the bands explode, the limits hold the part before they do, and the `past` data.
    `lines` has the mean and the ends of the bands.
    """
    values = np.array(lines, float)
    if np.isfinite(values).all():
        return -np.inf, np.inf
    with np.errstate(invalid="ignore"):
        sizes = np.abs(values - np.median(values[:, 0]))
    shown = np.concatenate([values[sizes <= _EXPLODED * np.median(sizes[:, 0])], past])
    shown = shown[np.isfinite(shown)]
    if not shown.size or shown.min() == shown.max():
        return -np.inf, np.inf
    return shown.min() - 0.1 * np.ptp(shown), shown.max() + 0.1 * np.ptp(shown)


def set_title(axes: "Axes", text: str) -> None:
    axes.set_title(text, loc="left", y=1.0, fontsize=10, **PLAIN)  # Finding y is slow.


def colours(names: Iterable[object]) -> list[str]:
    """A colour for each name. The parts of a decomposition that are no shock's are grey."""
    cycle = itertools.cycle((MAIN, SECOND, *_OTHERS))
    return [_GREYS.get(str(name)) or next(cycle) for name in names]


def add_legend(figure: "Figure", handles: Sequence[Any], names: Iterable[object]) -> None:
    """Put a legend below the panels.

    Its texts are set afterwards, since Matplotlib leaves out a label that starts with an
    underscore.
    """
    words = list(map(str, names))
    columns = max(1, int(10 * figure.get_figwidth() / (max(map(len, words), default=0) + 6)))
    style: dict = {"frameon": False, "fontsize": 8, "ncols": min(columns, len(words))}
    legend = figure.legend(handles, ["-"] * len(words), loc="outside lower center", **style)
    for text, handle, name in zip(legend.get_texts(), handles, words, strict=True):
        handle.set_label(name)
        text.set(text=name, **PLAIN)


def time_axis(index: pd.Index) -> pd.Index:
    """The labels of rows as numbers. Dates become fractional years, which label well."""
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex):
        return index.year + (index.month - 1) / 12 + (index.day - 1) / 366
    return index if pd.api.types.is_numeric_dtype(index) else pd.RangeIndex(1, len(index) + 1)


def mark_zero(axes: "Axes") -> None:
    """Draw a faint line at zero, if that is in view."""
    low, high = axes.get_ylim()
    if low < 0 < high:
        axes.axhline(0.0, color="0.8", linewidth=0.7, zorder=0)


def plain_log_labels(axis: "Axis") -> None:
    """Label a logarithmic axis at round numbers, written out."""
    from matplotlib import ticker

    low, high = axis.get_view_interval()
    steps = (1, 2, 5) if high < 100 * low else (1,)
    axis.set_major_locator(ticker.LogLocator(subs=steps, numticks=7))
    axis.set_major_formatter("{x:,.9g}")
    axis.set_minor_locator(ticker.NullLocator())


def series(table: pd.DataFrame, others: Mapping[str, pd.DataFrame], label: str) -> "Figure":
    """A panel for each column, with the same column of the other tables beside it."""
    figure, panels = new_panels(table.shape[1], min(table.shape[1], 3), 2.0)
    figure.set_figwidth(max(figure.get_figwidth(), 6.6))
    tables = [table, *others.values()]
    for axes, name in zip(panels, table, strict=True):
        dashes = itertools.cycle(["-", "--", ":", "-."])
        lines = []
        for each, colour in zip(tables, colours(range(len(tables))), strict=True):
            time = time_axis(each.index)
            lines += axes.plot(time, each[name], next(dashes), color=colour, linewidth=1.2)
        axes.locator_params(axis="x", nbins=6, integer=True)
        mark_zero(axes)
        set_title(axes, str(name))
    if others:
        add_legend(figure, lines, [label, *others])
    return figure


def posterior(
    draws: Mapping[str, np.ndarray],
    log_priors: Mapping[str, Callable[[Any], Any]],
    log_posterior: np.ndarray,
    title: str,
) -> "Figure":
    """For each parameter, its posterior over its prior, and beside them a few chains' traces."""
    # Measuring every label of dozens of panels would take most of the time, so margins are fixed.
    figure, panels = new_panels(2 * len(draws) + 1, 4 if len(draws) > 1 else 2, 1.8, "none")
    width, height = figure.get_size_inches()
    margins = {"left": 0.7 / width, "right": 1 - 0.2 / width, "bottom": 0.35 / height}
    figure.subplots_adjust(**margins, top=1 - 0.75 / height, wspace=0.25, hspace=0.55)
    for i, (name, values) in enumerate(draws.items()):
        density, trace = panels[2 * i : 2 * i + 2]
        low, high = np.quantile(values, [0.0005, 0.9995])
        margin = 0.3 * (high - low) or 1.0
        heights, edges = np.histogram(values, 50, (low, high), density=True)
        density.stairs(heights, edges, fill=True, color=MAIN, alpha=0.7, label="posterior")
        grid = np.linspace(low - margin, high + margin, 200)
        if name in log_priors:
            density.plot(grid, np.exp(log_priors[name](grid)), color=SECOND, label="prior")
        density.set(yticks=[], ylim=(0, 1.3 * np.max(heights)))
        density.locator_params(axis="x", nbins=4)
        set_title(density, name)
        _trace(trace, values, f"{name}: traces")
    _trace(panels[-1], log_posterior, "log posterior: traces")
    panels[0].legend(frameon=False, fontsize=8)
    figure.suptitle(title, y=1 - 0.12 / height, **PLAIN)
    return figure


def thinned_draws(values: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Up to `most` evenly spaced columns of an array of chains x draws, after their positions."""
    positions = np.arange(0, values.shape[1], math.ceil(values.shape[1] / most))
    return positions, values[:, positions]


def _trace(axes: "Axes", values: np.ndarray, title: str) -> None:
    """Draw a few chains' traces, over a band that holds all the chains."""
    shown, thinned = thinned_draws(values, 500)
    axes.fill_between(shown, thinned.min(axis=0), thinned.max(axis=0), color="0.88", linewidth=0)
    axes.set_prop_cycle(color=colours(range(TRACED_CHAINS)))
    axes.plot(shown, thinned[:TRACED_CHAINS].T, linewidth=0.4, alpha=0.8)
    axes.locator_params(nbins=3)
    set_title(axes, title)
