"""Small charts as SVG, for a page.

A report has a hundred of them. Matplotlib would take longer over those than all the rest does, and
a browser can lay separate ones out to fit the window.
"""

import html
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxdsge.report.plots import MAIN, SECOND, colours, fan_limits, time_axis

_LEFT, _RIGHT, _TOP, _BOTTOM = 44, 10, 6, 18
_SMALL, _WIDE = (250, 140), (760, 190)
_DARK = "#222"


class _Axes:
    def __init__(self, x: Any, y: Any, size: tuple[int, int], y_labels: bool = True):
        self._size, self._left = size, _LEFT if y_labels else _RIGHT
        self._x, self._y = _range(x, 0.0), _range(y, 0.05)
        (x0, x1), (y0, y1) = self._x, self._y
        self._marks = []
        for tick, label in _ticks(x0, x1, size[0] // 60):
            at = self._at(tick, y0)[0]
            self._marks.append(
                f'<text x="{at:.1f}" y="{size[1] - 4}" text-anchor="middle">{label}</text>'
            )
        for tick, label in _ticks(y0, y1, 4) if y_labels else ():
            self.line([x0, x1], [tick, tick], "#e3e3e3" if tick else "#999", 1)
            at = self._at(x0, tick)[1] + 3
            self._marks.append(
                f'<text x="{self._left - 4}" y="{at:.1f}" text-anchor="end">{label}</text>'
            )
        self.line([x0, x1], [y0, y0], "#999", 1)

    def line(self, x: Any, y: Any, colour: str, width: float = 1.5) -> None:
        self._marks.append(
            f'<path d="{self._path(x, y)}" fill="none" stroke="{colour}" stroke-width="{width}"/>'
        )

    def area(self, x: Any, low: Any, high: Any, colour: str, opacity: float = 1.0) -> None:
        outline = self._path(np.r_[x, x[::-1]], np.r_[low, high[::-1]])
        self._marks.append(f'<path d="{outline}" fill="{colour}" fill-opacity="{opacity}"/>')

    def titled(self, title: str) -> str:
        words, (width, height) = html.escape(title), self._size
        return (
            f'<figure><figcaption>{words}</figcaption><svg viewBox="0 0 {width} {height}" '
            f'role="img" aria-label="{words}">{"".join(self._marks)}</svg></figure>'
        )

    def _at(self, x: Any, y: Any) -> tuple[Any, Any]:
        (width, height), (y0, y1) = self._size, self._y
        across = np.interp(x, self._x, (self._left, width - _RIGHT))
        return across, _TOP + (height - _TOP - _BOTTOM) * (y1 - np.clip(y, y0, y1)) / (y1 - y0)

    def _path(self, x: Any, y: Any) -> str:
        """A missing value breaks the line."""
        across, down = self._at(np.asarray(x, float), np.asarray(y, float))
        known = np.isfinite(down)
        verbs = np.where(np.r_[False, known[:-1]], "L", "M")[known]
        return "".join(map("{}{:.1f} {:.1f}".format, verbs, across[known], down[known]))


def _range(values: Any, margin: float) -> tuple[float, float]:
    finite = np.asarray(values, float)[np.isfinite(np.asarray(values, float))]
    low, high = (finite.min(), finite.max()) if finite.size else (0.0, 0.0)
    room = margin * (high - low) if high - low > 1e-10 * (1 + abs(high)) else abs(high) / 10 + 1
    return low - room, high + room


def _ticks(low: float, high: float, most: int) -> list[tuple[float, str]]:
    from matplotlib.ticker import MaxNLocator

    values = np.asarray(MaxNLocator(most, steps=[1, 2, 5, 10]).tick_values(low, high))
    step = values[1] - values[0]
    rounded = (round(value / step) * step + 0.0 for value in values if low <= value <= high)
    return [(value, f"{value:.6g}") for value in rounded]


class Charts(NamedTuple):
    """Charts side by side, over a legend. In a plain-text report they are left out."""

    charts: Sequence[str]
    legend: Mapping[str, str]  # colours by their meaning
    wide: bool = False
    title: str = ""

    def text(self) -> str:
        return ""

    def html(self) -> str:
        keys = (
            f'<span><i style="background: {colour}"></i>{html.escape(str(name))}</span>'
            for name, colour in self.legend.items()
        )
        grid = f'<div class="charts{" wide" * self.wide}">{"".join(self.charts)}</div>'
        heading = f"<h5>{html.escape(self.title)}</h5>" if self.title else ""
        return f'{heading}<p class="legend">{" ".join(keys)}</p>{grid}'


def densities(draws: Mapping[str, np.ndarray], log_priors: Mapping[str, Any]) -> Charts:
    """Each posterior as a histogram, under its prior."""
    charts = []
    for name, values in draws.items():
        low, high = _range(np.quantile(values, [0.0005, 0.9995]), 1e-9)
        heights, edges = np.histogram(values, 30, (low, high), density=True)
        grid = np.linspace(1.4 * low - 0.4 * high, 1.4 * high - 0.4 * low, 120)
        axes = _Axes(grid, [0.0, 1.15 * heights.max()], _SMALL, y_labels=False)
        axes.area(edges.repeat(2)[1:-1], np.zeros(2 * len(heights)), heights.repeat(2), MAIN, 0.6)
        axes.line(grid, np.exp(log_priors[name](grid)), SECOND)
        charts.append(axes.titled(name))
    return Charts(charts, {"posterior": MAIN, "prior": SECOND})


def fans(
    means: pd.DataFrame,
    bands: Mapping[float, Iterable[pd.DataFrame]],
    history: pd.DataFrame | None = None,
) -> Charts:
    """A chart for each column. `bands` holds the two ends by level."""
    time, ends, charts = np.asarray(time_axis(means.index)), list(map(tuple, bands.values())), []
    for name, mean in means.items():
        past = history[name] if history is not None and name in history else mean.iloc[:0]
        before, limits = np.asarray(time_axis(past.index)), [e[name] for pair in ends for e in pair]
        shown = np.clip(np.concatenate([mean, *limits]), *fan_limits([mean, *limits], past))
        axes = _Axes(np.r_[before, time], np.concatenate([past, shown]), _SMALL)
        for lower, upper in ends:
            axes.area(time, lower[name].to_numpy(), upper[name].to_numpy(), MAIN, 0.2)
        axes.line(time, mean, MAIN, 1.5 if len(time) < 100 else 0.8)
        axes.line(before, past, _DARK, 1.2)
        charts.append(axes.titled(str(name)))
    levels = " and ".join(f"{level:.0%}" for level in sorted(bands))
    legend = {f"mean, with bands of {levels}": MAIN} if bands else {}
    return Charts(charts, legend | ({} if history is None else {"data": _DARK}))


def stacks(tables: Mapping[str, pd.DataFrame]) -> Charts:
    """For each table, its columns as stacked bars, under a line for their sum."""
    charts, parts = [], next(iter(tables.values())).columns
    palette = [{"0.75": "#bfbfbf", "0.45": "#737373"}.get(c, c) for c in colours(parts)]
    for name, table in tables.items():
        time, values = np.asarray(time_axis(table.index), float), table.to_numpy()
        half = (time[-1] - time[0]) / max(len(time) - 1, 1) / 2 or 0.5
        edges = np.column_stack([time - half, time + half]).ravel()
        sides = [
            np.pad(s.cumsum(axis=1), ((0, 0), (1, 0))) for s in (values.clip(0), values.clip(max=0))
        ]
        axes = _Axes(edges, np.hstack(sides), _WIDE)
        for levels in sides:
            for i, colour in enumerate(palette):
                axes.area(edges, levels[:, i].repeat(2), levels[:, i + 1].repeat(2), colour)
        axes.line(time, values.sum(axis=1), _DARK, 0.9)
        charts.append(axes.titled(name))
    return Charts(charts, dict(zip(parts, palette, strict=True)) | {"sum": _DARK}, wide=True)
