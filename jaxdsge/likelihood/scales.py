"""Shocks and measurement errors whose sizes change by period, in ways that are known."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxdsge.errors import DataError, suggestion
from jaxdsge.filters.state_space import Space


class Scales(NamedTuple):
    """Known changes in the sizes of the shocks and errors. Their correlations do not change.

    Each array has a row for each row of the data, or is None. Agents do not know the scales: the
    solution is that of the usual sizes.

    Attributes:
        error_scales: By observable, what multiplies its measurement error.
        shock_scales: By shock, what multiplies its standard deviation.
        shock_stderrs: By shock, the standard deviation that replaces its own, or NaN.
    """

    error_scales: Any = None
    shock_scales: Any = None
    shock_stderrs: Any = None

    def applied_to(self, space: Space) -> Space:
        """The space with a factor of the errors' and of the shocks' covariance for each period."""
        if self.error_scales is not None:
            factors = self.error_scales[:, :, None] * space.measurement.factor
            space = replace(space, error_factors=factors)
        if self.shock_scales is None:
            return space
        usual = space.transition.factor
        factors = self.shock_scales[:, :, None] * usual
        if self.shock_stderrs is not None:
            variances = jnp.sum(usual**2, axis=1, keepdims=True)
            idle = variances == 0  # Such a shock is uncorrelated in the periods in which it acts.
            unit = jnp.where(idle, np.eye(len(usual)), usual / jnp.sqrt(variances + idle))
            stderrs = self.shock_stderrs[:, :, None]
            factors = jnp.where(jnp.isnan(stderrs), factors, jnp.nan_to_num(stderrs) * unit)
        return replace(space, shock_factors=factors)

    def in_rows(self, rows: np.ndarray) -> "Scales":
        """The scales of these rows. The row -1 stands for a period with the usual sizes."""
        return Scales._make(
            None if part is None else np.where(rows[:, None] < 0, usual, part[rows])
            for part, usual in zip(self, (1.0, 1.0, np.nan), strict=True)
        )


def checked_scales(role: str, scales: Any, names: Sequence[str], index: pd.Index) -> np.ndarray:
    """Rows x names, from a table with the data's dates or a mapping to a value for each row.

    Args:
        role: "shock" or "observable". A shock's scale may be zero, which switches it off.
    """
    is_shock = role == "shock"
    option = "shock_scales" if is_shock else "error_scales"
    if not isinstance(scales, pd.DataFrame | Mapping):
        raise DataError(f"{option} must be a DataFrame, or map {role}s to arrays.")
    table = pd.DataFrame(1.0, index, list(names))
    for name, column in scales.items():
        if name not in table:
            raise DataError(f"{option}: '{name}' is no {role}.{suggestion(name, names)}")
        try:
            table[name] = column  # A series is matched by its dates.
            values = table[name].to_numpy(dtype=float)
        except (TypeError, ValueError):
            raise DataError(
                f"{option}: '{name}' needs a number for each of the {len(table)} rows."
            ) from None
        if len(bad := index[~((values >= 0 if is_shock else values > 0) & (values < np.inf))]):
            raise DataError(
                f"{option}: '{name}' needs a positive number{' or zero' * is_shock} for each row "
                f"of the data, under the same date or label, but has none for {bad[0]}."
            )
    return table.to_numpy(dtype=float)
