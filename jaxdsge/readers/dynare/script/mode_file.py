"""The starting point that an estimation takes from its mode_file."""

from collections.abc import Sequence

import numpy as np

from jaxdsge.errors import DataError
from jaxdsge.readers.mat_file import variables_in


def saved_mode(raw: bytes, estimated: Sequence[str], observed: Sequence[str]) -> dict[str, float]:
    """The values of the estimated parameters that the file holds, by name if it has names."""
    saved = variables_in(raw)
    mode = saved.get("xparam1")
    if not isinstance(mode, np.ndarray) or mode.dtype.kind not in "fiu":
        raise DataError("it holds no vector xparam1.")
    values = mode.astype(float).ravel().tolist()
    if "parameter_names" not in saved:
        if len(values) != len(estimated):
            raise DataError(
                f"it holds {len(values)} values without names, for {len(estimated)} parameters."
            )
        return dict(zip(_in_dynare_order(estimated, observed), values, strict=True))
    names = ["".join(map(str, np.ravel(n))).strip() for n in np.ravel(saved["parameter_names"])]
    by_name = dict(zip(names, values, strict=False))
    found = {n: by_name[s] for n in estimated for s in _spellings(n) if s in by_name}
    if not found:
        raise DataError("it holds none of the estimated parameters.")
    return found


def _spellings(name: str) -> list[str]:
    """The names under which a mode file may hold a parameter.

    Dynare saves a size under its shock's name, and a correlation in the order written.
    """
    kind, _, rest = name.partition(" ")
    if kind == "corr" and rest:
        return [name, "corr " + ", ".join(reversed(rest.split(", ")))]
    return [rest or name]


def _in_dynare_order(estimated: Sequence[str], observed: Sequence[str]) -> list[str]:
    """Sort names as in xparam1.

    The sizes of shocks come first, then those of measurement errors, the correlations of each, and
    the other parameters.
    """

    def rank(name: str) -> int:
        kind, _, rest = name.partition(" ")
        return 2 * (kind == "corr") + (rest.split(",")[0] in observed) if rest else 4

    return sorted(estimated, key=rank)
