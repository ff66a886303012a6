"""The live monitor: a widget that shows a sampler's snapshots, and passes the user's clicks on."""

import functools
import math
import threading
from collections.abc import Callable, Mapping
from importlib import resources
from typing import Any

import numpy as np

from jaxdsge.errors import Error, import_extra
from jaxdsge.report import page
from jaxdsge.report.progress import status

_MOST_TRACED_CHAINS = 64
OVER = ("finished", "stopped", "failed")  # the states of a run that has ended


@functools.cache
def _widget_type() -> Any:
    """The widget's class, which is made on first use since anywidget is optional."""
    anywidget = import_extra("anywidget", "notebook", "The live monitor")
    traitlets = import_extra("traitlets", "notebook", "The live monitor")
    folder = resources.files(__package__)

    class SamplingMonitor(anywidget.AnyWidget):  # type: ignore[name-defined]
        _esm = folder.joinpath("monitor.js").read_text("utf-8")
        _css = folder.joinpath("monitor.css").read_text("utf-8")
        view = traitlets.Dict().tag(sync=True)
        parameter = traitlets.Int(0).tag(sync=True)  # whose traces are shown
        seconds = traitlets.Float(1.0, min=0.1).tag(sync=True)  # between two updates

    return SamplingMonitor


class Monitor:
    """It updates from a thread of its own, so it goes on while other cells run.

    Args:
        snapshot: Gives the run as it stands, in plain values and arrays.
        controls: What each button calls, by name.
    """

    def __init__(self, snapshot: Callable[[], Any], controls: Mapping[str, Callable[..., None]]):
        self._snapshot, self._controls = snapshot, controls
        self._updating, self._woken = threading.Lock(), threading.Event()
        self.widget: Any = None  # until it is first shown

    def bundle(self, text: str) -> dict[str, Any]:
        """What `_repr_mimebundle_` returns. A notebook without a kernel shows `text`."""
        try:
            if self.widget is None or self.widget.comm is None:
                self._open()
        except Error as missing:
            now = self._snapshot()
            advice = f"{missing}\nWithout it, use the run's methods: plot() draws it as it stands."
            html = page.to_html(f"{now.model}: {now.state}", status(now), advice)
            return {"text/plain": f"{text}\n{advice}", "text/html": html}
        shown = self.widget._repr_mimebundle_() or {}
        return (shown[0] if isinstance(shown, tuple) else shown) | {"text/plain": text}

    def _open(self) -> None:
        self.widget = _widget_type()(view=_view(self._snapshot(), 0))
        self.widget.on_msg(self._clicked)
        self.widget.observe(lambda _: self._update(), "parameter")
        self.widget.observe(lambda _: self._woken.set(), "seconds")
        threading.Thread(target=self._follow, daemon=True).start()

    def _follow(self) -> None:
        """Update the widget at its chosen interval, until it is closed or the run has ended."""
        while self.widget.comm is not None and self._update() not in OVER:
            self._woken.wait(self.widget.seconds)
            self._woken.clear()

    def _update(self) -> str:
        with self._updating:  # Without the lock, an older view could replace a newer one.
            now = self._snapshot()
            self.widget.view = _view(now, self.widget.parameter)
            return now.state

    def _clicked(self, _: Any, message: dict[str, Any], buffers: Any) -> None:
        try:
            self._controls[message["control"]](**message["arguments"])
            self.widget.send({"refusal": ""})
        except Error as problem:
            self.widget.send({"refusal": str(problem)})
        self._update()


def _view(now: Any, parameter: int) -> dict[str, Any]:
    """The snapshot as monitor.js reads it. JSON has no NaN, so arrays go as bytes."""
    shown = slice(None, None, math.ceil(len(now.traces) / _MOST_TRACED_CHAINS))
    arrays = {
        "sweeps": now.sweeps,
        "traces": now.traces[shown, :, parameter],
        "log_posterior": now.log_posterior[shown],
        "acceptance": now.acceptance,
        **dict(zip(("judged", "R", "V", "W"), now.convergence.T, strict=True)),
    }
    return {
        "model": now.model,
        "state": now.state,
        "status": status(now),
        "over": now.state in OVER,
        "burning": now.kept == 0,
        "burn_in": int(now.burn_in),
        "done": now.kept / now.wanted,
        "settings": {name: f"{v:.3g}" if v == v else "" for name, v in now.settings.items()},
        "changes": [[int(sweep), what] for sweep, what in now.changes],
        "parameters": list(now.parameters),
        "arrays": {name: np.asarray(array, "<f8").tobytes() for name, array in arrays.items()},
    }
