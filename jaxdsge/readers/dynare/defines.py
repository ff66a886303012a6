"""The macro variables that a caller sets, in a form that JSON keeps.

JSON has no tuples and no infinities, so those are {"tuple": [...]} and {"real": "inf"}.
A variable without a value is {"flag": true}.
"""

import math
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np

from jaxdsge.errors import ModelError
from jaxdsge.readers.dynare.macro_operations import FLAG


def stored(defines: Mapping[str, Any] | None) -> dict[str, Any]:
    """Check the user's macro variables, and convert them to the form that JSON keeps."""
    if defines is None:
        return {}
    if not isinstance(defines, Mapping) or not all(isinstance(name, str) for name in defines):
        raise ModelError(f"defines must look like {{'countries': 2}}, not {defines!r}.")
    return {name: _stored(name, value) for name, value in defines.items()}


def macro_value(value: Any) -> Any:
    """Convert a stored variable to a value of the macro language."""
    if value == {"flag": True}:
        return FLAG
    if isinstance(value, dict):
        return tuple(macro_value(value["tuple"])) if "tuple" in value else float(value["real"])
    if isinstance(value, list):
        return list(map(macro_value, value))
    return float(value) if type(value) is int else value


def _stored(name: str, value: Any) -> Any:
    if value is FLAG:
        return {"flag": True}
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, bool | str):
        return value
    if isinstance(value, Integral):
        return int(value)
    if isinstance(value, Real):
        return float(value) if math.isfinite(value) else {"real": str(float(value))}
    if isinstance(value, list | range | tuple):
        items = [_stored(name, item) for item in value]
        return {"tuple": items} if isinstance(value, tuple) else items
    raise ModelError(
        f"defines: '{name}' must be a number, a string, a bool, or a list or tuple of those, "
        f"not {value!r}."
    )
