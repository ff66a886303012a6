"""Small charts as SVG, for a page.

A report has a hundred of them. Matplotlib would take longer over those than all the rest does, and
a browser can lay separate ones out to fit the window.
"""

import html
import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxdsge.report.plots import (
    MAIN,
    SECOND,
    TRACED_CHAINS,
    colours,
    fan_limits,
    thinned_draws,
    time_axis,
)

# Sizes are in pixels, on a page of this width. The browser scales them to the window.
_LEFT, _RIGHT, _TOP, _BOTTOM = 48, 12, 6, 18
_PAGE_WIDTH, _HEIGHT_BY_COLUMNS = 1120, {1: 220, 2: 170, 3: 160, 4: 150}
_DARK, _LIGHT = "#222", "#ddd"
_LONG_SERIES = 100  # periods
_TALLEST_PRIOR = 3  # times the posterior's peak. The top of a taller prior is out of view.


class _Axes:
    """The frame of one chart, whose ranges hold `x` and `y`, and the marks drawn in it.

    Args:
        columns: How many such charts fill a row of the page.
        y_labels: Whether the vertical axis has labels and grid lines. The line at zero is darker.
    """

    def __init__(self, x: Any, y: Any, columns: int, y_labels: bool = True):
        width, height = self._size = _PAGE_WIDTH // columns, _HEIGHT_BY_COLUMNS[columns]
        self._left = _LEFT if y_labels else _RIGHT
        self._x, self.y_range = _range(x, 0.0), _range(y, 0.05)
        (x0, x1), (y0, y1) = self._x, self.y_range
        self._marks: list[str] = []
        for tick, label in _ticks(x0, x1, min(width // 55, 10), np.asarray(x).dtype.kind == "i"):
            at = self._at(tick, y0)[0]
            self._marks.append(
                f'<text x="{at:.1f}" y="{height - 4}" text-anchor="middle">{label}</text>'
            )
        for tick, label in _ticks(y0, y1, 5, False) if y_labels else ():
            self.line([x0, x1], [tick, tick], "#e3e3e3" if tick else "#666", 1)
            at = self._at(x0, tick)[1] + 3
            self._marks.append(
                f'<text x="{self._left - 4}" y="{at:.1f}" text-anchor="end">{label}</text>'
            )
        if not y_labels:
            self.line([x0, x1], [0, 0], "#999", 1)

    def line(self, x: Any, y: Any, colour: str, width: float = 1.5) -> None:
        self._marks.append(
            f'<path d="{self._path(x, y)}" fill="none" stroke="{colour}" stroke-width="{width}"/>'
        )

    def area(self, x: Any, low: Any, high: Any, colour: str, opacity: float = 1.0) -> None:
        outline = self._path(np.r_[x, x[::-1]], np.clip(np.r_[low, high[::-1]], *self.y_range))
        self._marks.append(f'<path d="{outline}" fill="{colour}" fill-opacity="{opacity}"/>')

    def svg(self, label: str) -> str:
        width, height = self._size
        return (
            f'<svg viewBox="0 0 {width} {height}" role="img" aria-label="{html.escape(label)}">'
            f"{''.join(self._marks)}</svg>"
        )

    def _at(self, x: Any, y: Any) -> tuple[Any, Any]:
        """The pixel of each point. The browser cuts off a line that leaves the chart."""
        (width, height), (y0, y1) = self._size, self.y_range
        across = np.interp(x, self._x, (self._left, width - _RIGHT))
        return across, _TOP + (height - _TOP - _BOTTOM) * (y1 - y) / (y1 - y0)

    def _path(self, x: Any, y: Any) -> str:
        """SVG's commands for a line through the points. One that is not finite breaks the line."""
        across, down = self._at(np.asarray(x, float), np.asarray(y, float))
        known = np.isfinite(down)
        verbs = np.where(np.r_[False, known[:-1]], "L", "M")[known]
        points = (part.tolist() for part in (verbs, across[known], down[known]))
        return "".join(map("{}{:.1f} {:.1f}".format, *points))


def _range(values: Any, margin: float) -> tuple[float, float]:
    """From the lowest finite value to the highest, widened by this share on each side."""
    finite = np.asarray(values, float)[np.isfinite(np.asarray(values, float))]
    low, high = (finite.min(), finite.max()) if finite.size else (0.0, 0.0)
    room = margin * (high - low) if high - low > 1e-10 * (1 + abs(high)) else abs(high) / 10 + 1
    return low - room, high + room


def _ticks(low: float, high: float, most: int, whole: bool) -> list[tuple[float, str]]:
    """Round numbers in the range, each with a label of as many digits as tell them apart."""
    from matplotlib import ticker  # The package comes first, since two threads may be importing it.

    locator = ticker.MaxNLocator(most, steps=[1, 2, 5, 10], integer=whole)
    values = np.asarray(locator.tick_values(low, high))
    step = values[1] - values[0]
    rounded = (round(value / step) * step + 0.0 for value in values if low <= value <= high)
    return [(value, f"{value:.12g}") for value in rounded]


def _columns(count: int, most: int = 4) -> int:
    """How many of `count` charts to put in a row, so that the last row has the fewest gaps."""
    return math.ceil(count / math.ceil(count / most)) if count else 1


class Charts(NamedTuple):
    """Charts in rows that fill the page, under a legend. A plain-text report leaves them out."""

    charts: Mapping[str, str]  # the SVG of each, by the name of what it shows
    legend: Mapping[str, str]  # colours by their meaning
    columns: int
    title: str = ""
    long_names: Mapping[str, str] = {}  # The captions add those that there are.

    def text(self) -> str:
        return ""

    def html(self) -> str:
        keys = (
            f'<span><i style="background: {colour}"></i>{html.escape(str(name))}</span>'
            for name, colour in self.legend.items()
        )
        figures = []
        for name, svg in self.charts.items():
            words = html.escape(self.long_names.get(name, ""))
            caption = html.escape(name) + f" <span>{words}</span>" * bool(words)
            figures.append(f"<figure><figcaption>{caption}</figcaption>{svg}</figure>")
        grid = f'<div class="charts" style="--columns: {self.columns}">{"".join(figures)}</div>'
        heading = f"<h5>{html.escape(self.title)}</h5>" if self.title else ""
        return f'{heading}<p class="legend">{" ".join(keys)}</p>{grid}'


def densities(draws: Mapping[str, np.ndarray], priors: Mapping[str, Any]) -> Charts:
    """Each posterior as a histogram, with its prior's density on the same scale.

    A prior has `log_density`, `mean`, `sd` and `support`. A parameter may have none.
    """
    charts, columns = {}, _columns(len(draws))
    for name, values in draws.items():
        low, high = _range(np.quantile(values, [0.0005, 0.9995]), 1e-9)
        heights, edges = np.histogram(values, 30, (low, high), density=True)
        grid, prior = np.linspace(*_window(low, high, priors.get(name)), 200), np.full(200, np.nan)
        if name in priors:
            prior = np.exp(np.asarray(priors[name].log_density(grid)))
        top = np.clip(
            np.fmax.reduce(prior, initial=0), heights.max(), _TALLEST_PRIOR * heights.max()
        )
        axes = _Axes(grid, [0.0, top], columns, y_labels=False)
        axes.area(edges.repeat(2)[1:-1], np.zeros(2 * len(heights)), heights.repeat(2), MAIN, 0.6)
        axes.line(grid, prior, SECOND)
        charts[name] = axes.svg(name)
    return Charts(charts, {"posterior": MAIN, "prior": SECOND}, columns)


def _window(low: float, high: float, prior: Any) -> tuple[float, float]:
    """The posterior's range, widened towards the prior's bulk by up to its own width each way."""
    width = high - low
    if prior is None:
        return low - 0.1 * width, high + 0.1 * width
    lower, upper = prior.support
    left = np.fmax(np.fmax(prior.mean - 2.5 * prior.sd, lower), low - width)
    right = np.fmin(np.fmin(prior.mean + 2.5 * prior.sd, upper), high + width)
    return min(left, low) - 0.05 * width, max(right, high) + 0.05 * width


def traces(draws: Mapping[str, np.ndarray]) -> Charts:
    """For each array of chains x draws, the first few chains over a band that holds all of them."""
    charts, columns, palette = {}, _columns(len(draws)), colours(range(TRACED_CHAINS))
    for name, values in draws.items():
        positions, shown = thinned_draws(values, 200)
        axes = _Axes(positions + 1, shown, columns)
        axes.area(positions + 1, shown.min(axis=0), shown.max(axis=0), _LIGHT, 0.7)
        for chain, colour in zip(shown, palette, strict=False):
            axes.line(positions + 1, chain, colour, 0.6)
        charts[name] = axes.svg(f"traces of {name}")
    legend = {f"chain {i + 1}": colour for i, colour in enumerate(palette[: len(shown)])}
    return Charts(charts, legend | {f"range of all {len(shown)} chains": _LIGHT}, columns)


def fans(
    means: pd.DataFrame,
    bands: Mapping[float, Iterable[pd.DataFrame]],
    history: pd.DataFrame | None = None,
    with_zero: bool = False,
) -> Charts:
    """A chart for each column of `means`.

    Args:
        bands: By level, the tables of the lower and the upper ends.
        history: Data to draw in the charts of the same names.
        with_zero: Whether to keep the line at zero in view, as an impulse response needs.
    """
    time, ends, charts = np.asarray(time_axis(means.index)), list(map(tuple, bands.values())), {}
    is_long = len(time) >= _LONG_SERIES
    columns = _columns(means.shape[1], 2 if is_long else 4)
    for name, mean in means.items():
        past = history[name] if history is not None and name in history else mean.iloc[:0]
        before, limits = np.asarray(time_axis(past.index)), [e[name] for pair in ends for e in pair]
        in_view = fan_limits([mean, *limits], past)
        shown = np.clip(np.concatenate([mean, *limits]), *in_view)
        axes = _Axes(np.r_[before, time], np.concatenate([past, shown, [0.0] * with_zero]), columns)
        for lower, upper in ends:
            axes.area(time, lower[name].to_numpy(), upper[name].to_numpy(), MAIN, 0.2)
        axes.line(time, mean.where(mean.between(*in_view)), MAIN, 1.0 if is_long else 1.5)
        axes.line(before, past, _DARK, 1.2)
        charts[str(name)] = axes.svg(str(name))
    levels = " and ".join(f"{level:.0%}" for level in sorted(bands))
    legend = {f"mean, with bands of {levels}": MAIN} if bands else {}
    return Charts(charts, legend | ({} if history is None else {"data": _DARK}), columns)


def stacks(tables: Mapping[str, pd.DataFrame]) -> Charts:
    """For each table, its columns as stacked bars, under a line for their sum."""
    charts, parts = {}, next(iter(tables.values())).columns
    palette = colours(parts)
    for name, table in tables.items():
        time, values = np.asarray(time_axis(table.index), float), table.to_numpy()
        half = (time[-1] - time[0]) / max(len(time) - 1, 1) / 2 or 0.5
        edges = np.column_stack([time - half, time + half]).ravel()
        sides = [
            np.pad(s.cumsum(axis=1), ((0, 0), (1, 0))) for s in (values.clip(0), values.clip(max=0))
        ]
        axes = _Axes(edges, np.hstack(sides), 1)
        for levels in sides:
            for i, colour in enumerate(palette):
                axes.area(edges, levels[:, i].repeat(2), levels[:, i + 1].repeat(2), colour)
        axes.line(time, values.sum(axis=1), _DARK, 0.9)
        charts[name] = axes.svg(name)
    return Charts(charts, dict(zip(parts, palette, strict=True)) | {"sum": _DARK}, 1)
