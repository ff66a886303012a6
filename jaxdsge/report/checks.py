"""Figures by which to judge a result: errors, moments, weights and the marginal likelihood."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxdsge.report.plots import (
    MAIN,
    PLAIN,
    SECOND,
    add_legend,
    colours,
    new_panels,
    plain_log_labels,
    set_title,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SMALLEST_ERROR = 1e-16


def error_sizes(errors: Mapping[str, np.ndarray]) -> "Figure":
    """For each equation, a histogram of the base-10 logarithms of its Euler errors."""
    figure, panels = new_panels(len(errors), min(len(errors), 3), 2.2)
    for axes, (name, values) in zip(panels, errors.items(), strict=True):
        finite = np.isfinite(values)
        axes.hist(np.log10(np.maximum(values[finite], _SMALLEST_ERROR)), 40, color=MAIN, alpha=0.7)
        axes.set(yticks=[])
        set_title(axes, name + ("" if finite.all() else f" ({np.sum(~finite):,} undefined)"))
    figure.supxlabel("Euler error, log10", fontsize=9)
    return figure


def shares(table: pd.DataFrame, title: str) -> "Figure":
    """A bar for each row of shares, cut into its columns. Negative parts go to the left."""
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


def marginal_likelihoods(table: pd.DataFrame, overall: float) -> "Figure":
    """The estimates behind a marginal likelihood, around a line at `overall`.

    The table's first column has the estimates. Geweke's has a second, of their standard errors.
    """
    figure, (axes,) = new_panels(1, 1, 2.8)
    figure.set_figwidth(5.5)
    values, *errors = table.to_numpy().T
    reach = 2 * errors[0] if errors else None
    points = axes.errorbar(table.index, values, reach, fmt="o", color=MAIN, markersize=4)
    line = axes.axhline(overall, color=SECOND, linewidth=1.0)
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.set_xticks(table.index)
    axes.set_xlabel("mass p of the weighting density" if errors else "SMC run", fontsize=9)
    set_title(axes, "Log marginal likelihood")
    add_legend(
        figure,
        [points, line],
        ["estimate" + ", with two standard errors" * len(errors), "all together"],
    )
    return figure


def bayes_factors(log_factors: pd.Series, probabilities: pd.Series, notes: pd.Series) -> "Figure":
    """A bar for each model's log Bayes factor against the best, with its probability."""
    figure, (axes,) = new_panels(1, 1, 0.7 + 0.4 * len(log_factors))
    figure.set_figwidth(7.5)
    rows = np.arange(len(log_factors))
    axes.barh(rows, log_factors, 0.6, color=MAIN, alpha=0.7)
    axes.spines["right"].set_visible(True)
    axes.spines["left"].set_visible(False)
    axes.set_yticks(rows, list(map(str, log_factors.index)), **PLAIN)
    axes.set_ylim(len(rows) - 0.5, -0.5)
    axes.set_xlim(min(1.05 * log_factors.min(), -1.0), 0.0)
    for row, factor, probability, note in zip(rows, log_factors, probabilities, notes, strict=True):
        words = f"{factor:.2f}; probability {probability:.3g}" + f"\n{note}" * bool(note)
        axes.annotate(words, (0, row), (6, 0), textcoords="offset points", va="center", fontsize=8)
    set_title(axes, "Log Bayes factor against the best model")
    return figure


def noise(trials: pd.Series, chosen: int) -> "Figure":
    """The log-likelihood's standard deviation against the number of particles.

    Both scales are logarithmic, so that the square-root law is a straight line.
    """
    figure, (axes,) = new_panels(1, 1, 2.8)
    figure.set_figwidth(5.5)
    counts = np.array([trials.index.min() / 4, trials.index.max() * 4])
    handles = [
        *axes.loglog(trials.replace(np.inf, np.nan), "o", color=MAIN, markersize=4),
        *axes.plot(chosen, trials[chosen], "o", color=SECOND, markersize=10, fillstyle="none"),
        *axes.plot(counts, trials[chosen] * np.sqrt(chosen / counts), color="0.7", zorder=0),
    ]
    plain_log_labels(axes.xaxis)
    plain_log_labels(axes.yaxis)
    axes.set_xlabel("particles", fontsize=9)
    set_title(axes, "Standard deviation of the log-likelihood")
    add_legend(figure, handles, ["measured", "chosen", "square-root law"])
    return figure


def reweighted(draws: Mapping[str, np.ndarray], weights: np.ndarray, title: str) -> "Figure":
    """For each parameter, the histogram with the weights and without."""
    figure, panels = new_panels(len(draws), min(len(draws), 4), 1.8)
    for axes, (name, values) in zip(panels, draws.items(), strict=True):
        axes.hist(values, 25, weights=weights, density=True, color=MAIN, alpha=0.7)
        axes.hist(values, 25, density=True, histtype="step", color=SECOND)
        axes.set(yticks=[])
        axes.locator_params(axis="x", nbins=5)
        set_title(axes, name)
    add_legend(figure, [axes.patches[-1], axes.patches[0]], ["as sampled", "reweighted"])
    figure.suptitle(title, fontsize=10, **PLAIN)
    return figure


def relative_errors(errors: pd.Series) -> "Figure":
    """A bar for each parameter's relative standard error, on a log scale around 1.

    An infinite error runs off the edge, in another colour.
    """
    figure, (axes,) = new_panels(1, 1, 0.7 + 0.22 * len(errors))
    figure.set_figwidth(6.6)
    rows, finite = np.arange(len(errors)), errors[np.isfinite(errors)]
    low, high = min([0.5, *finite]) / 2, max([2.0, *finite]) * 2
    colour = np.where(np.isfinite(errors), MAIN, SECOND)
    axes.barh(rows, np.minimum(errors, high), color=colour, alpha=0.7, log=True)
    axes.axvline(1.0, color="0.3", linewidth=0.8)
    axes.set(xlim=(low, high), ylim=(len(rows) - 0.5, -0.5))
    axes.set_yticks(rows, list(errors.index), **PLAIN)
    plain_log_labels(axes.xaxis)
    set_title(axes, "Standard error, over the prior's s.d. or the parameter's size")
    return figure
