"""The package's exceptions and warnings, and helpers that check arguments and word messages."""

import contextlib
import contextvars
import difflib
import importlib
import math
import os
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from numbers import Integral, Real
from typing import Any


class Error(Exception):
    """Base of every error that jaxdsge raises for bad input."""


class ModelError(Error):
    """The model file, or a name or value given for the model, is at fault."""


class DataError(Error):
    """The data are at fault."""


class SolveError(Error):
    """The model has no solution that the solver can find at these parameters."""


class ResultWarning(UserWarning):
    """Base of every warning that jaxdsge gives: a result was returned, but needs a look."""


class BoundsWarning(ResultWarning):
    """States left the box on which the policy was approximated."""


class ConvergenceWarning(ResultWarning):
    """The sampler's draws cannot be trusted yet."""


_muted = contextvars.ContextVar("muted", default=False)


@contextlib.contextmanager
def muted() -> Iterator[None]:
    """Silence `warn` in this thread. Python's own filters would silence other threads too."""
    token = _muted.set(True)
    try:
        yield
    finally:
        _muted.reset(token)


def warn(message: str, category: type[Warning] = ResultWarning) -> None:
    """Warn at the first line outside this package, which is the line that the user wrote."""
    if _muted.get():
        return
    package = os.path.dirname(__file__) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def listed(names: Iterable[object], most: int = 30) -> str:
    """The names, separated by commas, and cut short so that a message fits on a screen."""
    texts = list(map(str, names))
    return ", ".join(texts[:most]) + (f" and {len(texts) - most} more" if texts[most:] else "")


def suggestion(name: object, known: Iterable[str]) -> str:
    """A sentence, with its leading space, that names the nearest known name or else all."""
    by_lower_case = {candidate.lower(): candidate for candidate in known}
    close = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1)
    if close:
        return f" Did you mean '{by_lower_case[close[0]]}'?"
    return f" The choices are: {listed(by_lower_case.values())}." if by_lower_case else ""


def import_extra(module: str, extra: str, purpose: str) -> Any:
    """An optional dependency, or an error that says how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise Error(
            f"{purpose} needs the package {module}. "
            f'In your clone of jaxdsge, run: pip install ".[{extra}]"'
        ) from None


def require_count(name: str, value: object, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise Error(f"{name} must be a whole number of at least {least}, not {value!r}.")


def require_flag(name: str, value: object) -> None:
    import numpy as np  # The command line imports this file before it sets NumPy's threads.

    if not isinstance(value, bool | np.bool_):
        raise Error(f"{name} must be True or False, not {value!r}.")


def require_number(name: str, value: object, rule: str, obeys: Callable[[float], bool]) -> None:
    """Raise unless `value` is a finite number that `obeys` accepts. `rule` says so in words."""
    if not (isinstance(value, Real) and math.isfinite(value) and obeys(float(value))):
        raise Error(f"{name} must be a number {rule}, not {value!r}.")
