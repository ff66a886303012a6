"""Policies and Euler errors over one or two states, beside those of the linear solution."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxdsge.report.plots import MAIN, PLAIN, SECOND, new_panels, set_title

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Arrays = Mapping[str, np.ndarray]
_SMALLEST_ERROR = 1e-16


def policies(states: Arrays, nonlinear: Arrays, linear: Arrays | None, label: str) -> "Figure":
    """Over one state, both policies. Over two, the policy and its gap to the linear one."""
    if len(states) == 1:
        return _curves(states, nonlinear, linear, label)
    figure, panels = _maps(len(nonlinear), linear is not None)
    for name, (first, *second) in zip(nonlinear, panels, strict=True):
        _contours(first, states, nonlinear[name], name, cmap="viridis")
        if linear is not None:
            gap = nonlinear[name] - linear[name]
            reach = np.abs(gap[np.isfinite(gap)]).max(initial=0.0) or 1.0
            levels = np.linspace(-reach, reach, 22)
            _contours(second[0], states, gap, f"{name}, less linear", cmap="RdBu_r", levels=levels)
    return figure


def errors(states: Arrays, nonlinear: Arrays, linear: Arrays | None, label: str) -> "Figure":
    """The Euler errors of both solutions, on one logarithmic scale."""
    nonlinear = _in_logs(nonlinear)
    linear = None if linear is None else _in_logs(linear)
    if len(states) == 1:
        figure = _curves(states, nonlinear, linear, label)
    else:
        figure, panels = _maps(len(nonlinear), linear is not None)
        solutions = {label: nonlinear} if linear is None else {label: nonlinear, "linear": linear}
        for name, row in zip(nonlinear, panels, strict=True):
            values = np.concatenate([logs[name].ravel() for logs in solutions.values()])
            values = values[np.isfinite(values)]
            # The errors pass through zero here and there, which says nothing about their size.
            low, high = np.quantile(values, [0.02, 1]) if len(values) else (0, 0)
            levels = np.arange(np.floor(low), max(np.ceil(high), np.floor(low) + 1) + 0.25, 0.5)
            for axes, (kind, logs) in zip(row, solutions.items(), strict=True):
                style = {"cmap": "magma_r", "levels": levels, "extend": "min"}
                _contours(axes, states, logs[name], f"{name}: {kind}", **style)
    figure.suptitle("Euler errors, log10")
    return figure


def _in_logs(values: Arrays) -> Arrays:
    return {name: np.log10(np.maximum(value, _SMALLEST_ERROR)) for name, value in values.items()}


def _curves(states: Arrays, nonlinear: Arrays, linear: Arrays | None, label: str) -> "Figure":
    ((state, points),) = states.items()
    figure, panels = new_panels(len(nonlinear), min(len(nonlinear), 3), 2.3)
    for axes, name in zip(panels, nonlinear, strict=True):
        axes.plot(points, nonlinear[name], color=MAIN, linewidth=1.4, label=label)
        if linear is not None:
            axes.plot(points, linear[name], "--", color=SECOND, linewidth=1.1, label="linear")
        axes.set_xlabel(state, fontsize=9, **PLAIN)
        axes.locator_params(axis="x", nbins=5)
        set_title(axes, name)
    panels[0].legend(frameon=False, fontsize=8)
    return figure


def _maps(count: int, paired: bool) -> tuple["Figure", list[list["Axes"]]]:
    """A figure and, for each of `count` functions, its one panel or its pair of panels."""
    width = 1 + paired
    figure, panels = new_panels(width * count, width * min(count, 2 if paired else 3), 2.6)
    return figure, [panels[i : i + width] for i in range(0, len(panels), width)]


def _contours(axes: "Axes", states: Arrays, values: np.ndarray, title: str, **style: Any) -> None:
    from matplotlib.ticker import MaxNLocator

    (across, x), (up, y) = states.items()
    filled = axes.contourf(x, y, np.ma.masked_invalid(values), **{"levels": 15, **style})
    bar = axes.figure.colorbar(filled, ax=axes, ticks=MaxNLocator(5))
    bar.ax.tick_params(labelsize=8)
    axes.set_xlabel(across, fontsize=9, **PLAIN)
    axes.set_ylabel(up, fontsize=9, **PLAIN)
    axes.locator_params(nbins=4)
    set_title(axes, title)
