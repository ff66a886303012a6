"""Options and states, to and from plain values. A file never says which code to run."""

import dataclasses
import importlib
import inspect
import pkgutil
import types
import typing
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxdsge.errors import Error


def plain(value: Any) -> Any:
    """The value with each dataclass and named tuple as a mapping of its fields.

    A sequence of arrays of one shape becomes one array.
    """
    if dataclasses.is_dataclass(value) or hasattr(value, "_fields"):
        return {name: plain(getattr(value, name)) for name in _field_names(type(value))}
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        arrays = all(isinstance(item, np.ndarray) for item in value)
        alike = arrays and len({item.shape for item in value}) == 1
        return np.stack(value) if alike else [plain(item) for item in value]
    return value


def restored(kind: Any, value: Any) -> Any:
    """The inverse of `plain`, guided by the annotations of `kind`.

    A field that the record lacks takes its default, so adding such a field needs no new format.
    """
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin in (types.UnionType, typing.Union):
        return None if value is None else restored(arguments[0], value)
    if origin is tuple:
        return tuple(restored(arguments[0], item) for item in value)
    if dataclasses.is_dataclass(kind) or hasattr(kind, "_fields"):
        hints = typing.get_type_hints(kind)
        defaults = inspect.signature(kind).parameters
        names = [
            name
            for name in _field_names(kind)
            if name in value or defaults[name].default is inspect.Parameter.empty
        ]
        return kind(**{name: restored(hints[name], value[name]) for name in names})
    return value


def of_options(options: Any) -> dict[str, Any]:
    """The class name and the fields of a solver, filter, sampler or distribution."""
    return {"kind": type(options).__name__, "options": plain(options)}


def options_from(record: Mapping[str, Any], base: type) -> Any:
    """The inverse of `of_options`. Only a subclass of `base` can be made."""
    # The package imports its classes at their first use, so this one may not have been seen yet.
    folder = importlib.import_module(".".join(base.__module__.split(".")[:2]))
    for module in pkgutil.walk_packages(getattr(folder, "__path__", []), f"{folder.__name__}."):
        importlib.import_module(module.name)
    for kind in _descendants(base):
        if kind.__name__ == record["kind"]:
            return kind(**record["options"])
    raise Error(f"The run used {record['kind']}, which this jaxdsge does not have.")


def of_table(table: pd.DataFrame) -> dict[str, Any]:
    """A table of floats as plain values, with its dates or other labels."""
    index = table.index
    rows: dict[str, Any] = {"kind": "labels", "labels": list(map(str, index))}
    if isinstance(index, pd.RangeIndex):
        rows = {"kind": "range", "range": [index.start, index.stop, index.step]}
    elif isinstance(index, pd.PeriodIndex):
        rows = {"kind": "periods", "labels": rows["labels"], "frequency": index.freqstr}
    elif isinstance(index, pd.DatetimeIndex):
        rows |= {"kind": "times", "frequency": index.freqstr, "zone": index.tz and str(index.tz)}
    elif index.dtype.kind in "fiu":
        rows["labels"] = index.tolist()
    return {
        "columns": list(map(str, table.columns)),
        "values": table.to_numpy(dtype=float),
        "rows": rows | {"name": None if index.name is None else str(index.name)},
    }


def table_from(record: Mapping[str, Any]) -> pd.DataFrame:
    """The inverse of `of_table`."""
    rows = record["rows"]
    if rows["kind"] == "range":
        index = pd.RangeIndex(*rows["range"])
    elif rows["kind"] == "periods":
        index = pd.PeriodIndex(rows["labels"], freq=rows["frequency"])
    elif rows["kind"] == "times":
        times = pd.to_datetime(rows["labels"], utc=bool(rows["zone"]), format="ISO8601")
        times = times.tz_convert(rows["zone"]) if rows["zone"] else times
        index = pd.DatetimeIndex(times, freq=rows["frequency"])
    else:
        index = pd.Index(rows["labels"])
    return pd.DataFrame(record["values"], index.rename(rows["name"]), record["columns"])


def _field_names(kind: Any) -> tuple[str, ...]:
    if dataclasses.is_dataclass(kind):
        return tuple(field.name for field in dataclasses.fields(kind) if field.init)
    return kind._fields


def _descendants(base: Any) -> Iterator[type]:
    for kind in base.__subclasses__():
        yield kind
        yield from _descendants(kind)
