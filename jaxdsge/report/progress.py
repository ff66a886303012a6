"""A snapshot of a live run, as a sentence and as a figure."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxdsge.errors import Error, suggestion
from jaxdsge.report.plots import (
    MAIN,
    PLAIN,
    SECOND,
    colours,
    new_panels,
    plain_log_labels,
    set_title,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_R_LIMIT = 1.1


def status(now: Any) -> str:
    """One line on the snapshot `now`: its error, or its draws, acceptance rate and R."""
    if now.error is not None:
        return now.error
    if now.state == "compiling":
        return "The first sweep waits for the compiler."
    if now.kept:
        facts = [f"{now.kept:,} of {now.wanted:,} draws after a burn-in of {now.burn_in:,}"]
    else:
        facts = [f"{now.burn_in:,} sweeps of burn-in"] + [now.phase] * (now.phase != "burn-in")
    if np.isfinite(now.acceptance).all():
        facts.append(f"acceptance {np.mean(now.acceptance):.2f}")
    if not math.isnan(now.R):
        facts.append(f"R {now.R:.3f}" if now.R < 100 else f"R {now.R:.3g}")
    return "; ".join(facts)


def figure(now: Any, parameter: str | None) -> "Figure":
    """The monitor's panels for the snapshot `now`. Burn-in is shaded, and changes are marked."""
    parameter = now.parameters[0] if parameter is None else parameter
    if parameter not in now.parameters:
        raise Error(f"'{parameter}' is not estimated.{suggestion(parameter, now.parameters)}")
    picture, (traces, density, late, acceptance, ratio, variances) = new_panels(6, 3, 2.2)
    later = now.sweeps > now.sweeps.max(initial=0) / 2
    for axes, shown, rows, title in [
        (traces, slice(None), now.traces[..., now.parameters.index(parameter)], parameter),
        (density, slice(None), now.log_posterior, "log posterior"),
        (late, later, now.log_posterior, "log posterior, the later half"),
    ]:
        axes.set_prop_cycle(color=colours(range(len(rows))))
        axes.plot(now.sweeps[shown], rows[:, shown].T, linewidth=0.3, alpha=0.7)
        set_title(axes, title)
    acceptance.bar(range(len(now.acceptance)), np.nan_to_num(now.acceptance), color=MAIN, alpha=0.7)
    acceptance.set_ylim(0, 1)
    acceptance.locator_params(axis="x", integer=True)
    set_title(acceptance, "recent acceptance, by chain")
    sweeps, R, V, W = now.convergence.T
    ratio.plot(sweeps, R, color=MAIN, linewidth=1.2)
    ratio.axhline(_R_LIMIT, color=SECOND, linestyle="--", linewidth=0.8)
    set_title(ratio, f"R, which should stay below {_R_LIMIT}")
    variances.plot(sweeps, V, color=MAIN, linewidth=1.2, label="V")
    variances.plot(sweeps, W, color=SECOND, linewidth=1.2, label="W")
    variances.legend(frameon=False, fontsize=8)
    set_title(variances, "V and W, which should agree")
    for axes, values in ((ratio, R), (variances, np.append(V, W))):
        positive = values[np.isfinite(values) & (values > 0)]
        if positive.size and positive.max() > 10 * positive.min():
            axes.set_yscale("log")
            plain_log_labels(axes.yaxis)
    for axes in (traces, density, late, ratio, variances):
        _mark_history(axes, now)
    picture.suptitle(f"{now.model}, {now.state}: {status(now)}", fontsize=10, **PLAIN)
    return picture


def _mark_history(axes: "Axes", now: Any) -> None:
    span = axes.get_xlim()
    axes.axvspan(0, now.burn_in, color="0.93", linewidth=0, zorder=0)
    for sweep, _ in now.changes:
        axes.axvline(sweep, color="0.3", linestyle=":", linewidth=0.9)
    axes.set_xlim(span)
    axes.locator_params(axis="x", nbins=5)
