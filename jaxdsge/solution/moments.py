"""A solution's unconditional moments, as users see them."""

import functools
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from jaxdsge.backend.compiler.interpreter import jit_when_hot
from jaxdsge.backend.tracing import is_traced
from jaxdsge.errors import Error, require_count, warn
from jaxdsge.numerics.probability.distributions import Distribution, all_normal
from jaxdsge.report import checks, page
from jaxdsge.solution import forecast_errors
from jaxdsge.solution.cycle_filters import CycleFilter, frequency_response
from jaxdsge.solution.results import ByName, by_name
from jaxdsge.solution.simulation import burn_in, long_run, warn_about_path
from jaxdsge.solvers.dynamics import Dynamics
from jaxdsge.solvers.perturbation.higher_order import Expansions, expand
from jaxdsge.solvers.perturbation.pruned_moments import PrunedMoments
from jaxdsge.solvers.perturbation.unit_roots import stable_part

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FORECAST_PATHS = 10  # periods of the long run for each path of a forecast


def has_closed_form(dynamics: Dynamics) -> bool:
    """Whether the means and autocovariances have one. Above first order, skewness rules it out."""
    return dynamics.is_linear or (dynamics.series.is_pruned and dynamics.series.skewness is None)


class Moments:
    """Moments without measurement error. Those that a unit root or fat tails take away are NaN.

    `method` says of each whether it is a closed form or comes from simulation. With a filter,
    all but the mean are those of the filtered variables.
    """

    def __init__(
        self, dynamics: Dynamics, periods: int, key: Array, cycle: CycleFilter | None = None
    ):
        self.dynamics, self._periods, self._key, self._cycle = dynamics, periods, key, cycle
        self._structure = structure = dynamics.equations.structure
        self._names, self._all_shocks = structure.variables, np.ones(len(structure.shocks))
        self._laws = structure.distributions_of(structure.shocks)
        self._degree = dynamics.series.order
        self._closed = dynamics.is_linear if cycle else has_closed_form(dynamics)
        self._normal = (
            dynamics.is_linear and dynamics.series.skewness is None and all_normal(self._laws)
        )
        self._has_mean = self._exists = _stationary_variables(dynamics)
        transition = dynamics.linear.transition
        if (
            cycle
            and self._closed
            and (is_traced(transition) or cycle.removes_unit_roots(np.asarray(transition)))
        ):
            self._exists = jnp.ones_like(self._exists)
        if not is_traced(self._exists) and self.nonstationary:
            warn(
                f"{', '.join(self.nonstationary)}: a unit root leaves no moments, so they are NaN."
            )

    @property
    def method(self) -> dict[str, str]:
        """For each kind of moment, "closed form" or "simulation"."""
        label = {True: "closed form", False: "simulation"}
        closed = dict.fromkeys(("mean", "variance", "autocovariance"), label[self._closed])
        return closed | dict.fromkeys(("skewness", "kurtosis"), label[self._normal])

    @property
    def nonstationary(self) -> tuple[str, ...]:
        """The variables that have no moments."""
        return tuple(
            n for n, exists in zip(self._names, self._exists.tolist(), strict=True) if not exists
        )

    @property
    def mean(self) -> ByName:
        """The ergodic mean, which above first order differs from the steady state."""
        mean = self._at_lag_zero[0]
        return self._named(jnp.where(self._has_mean, mean, jnp.nan))

    @property
    def variance(self) -> ByName:
        """By variable."""
        return self._named(jnp.diag(self._covariance))

    @property
    def covariance(self) -> pd.DataFrame:
        """A table of variables by variables."""
        table = np.where(np.outer(self._exists, self._exists), self._covariance, np.nan)
        return pd.DataFrame(table, self._names, self._names)

    @property
    def correlation(self) -> pd.DataFrame:
        """A table of variables by variables."""
        covariance = self.covariance
        sizes = np.sqrt(np.diag(covariance))
        return covariance / np.outer(sizes, sizes)

    def autocovariance(self, lag: int = 1) -> ByName:
        """Each variable's covariance with itself this many periods earlier."""
        return self._named(self._diagonal_autocovariance(lag))

    def autocorrelation(self, lag: int = 1) -> ByName:
        """Each variable's correlation with itself this many periods earlier."""
        return self._named(self._diagonal_autocovariance(lag) / jnp.diag(self._covariance))

    @property
    def skewness(self) -> ByName:
        """The standardised third moment. Above first order it is simulated."""
        return self._standardised(3, 0.0)

    @property
    def kurtosis(self) -> ByName:
        """3 for a normal variable."""
        return self._standardised(4, 3.0)

    def variance_decomposition(self, horizon: int | None = None) -> pd.DataFrame:
        """Each variance's share from each shock, when it alone hits under the same policy.

        Correlated shocks are orthogonalised in their order. A nonlinear solution has a last column
        for what the shocks give only together, as a volatility shock does with the one it scales.

        Args:
            horizon: Decompose the error of a forecast this many periods ahead, where 1 is the
                period of impact. For a nonlinear solution the forecast starts at the steady state,
                and is simulated. By default the unconditional variance is decomposed.
        """
        dynamics, shocks = self.dynamics, self._structure.shocks
        if horizon is None:
            total, *alone = self._variances_by_shock()
            total = np.where(self._exists, total, np.nan)
        else:
            total, *alone = np.asarray(self._forecast_variances(horizon))
        # Where nothing moves a variable, rounding errors would be shared out.
        total = np.where(total > 1e-26 * np.nanmax(total, initial=0.0), total, np.nan)
        shares = np.reshape(alone, (len(shocks), len(total))) / total
        table = pd.DataFrame(shares.T, self._names, shocks)
        if not dynamics.is_linear:
            table["interaction"] = 1 - table.sum(axis=1, skipna=False)
        return table

    def to_frame(self) -> pd.DataFrame:
        """A row for each variable. Columns that come from simulation say so."""
        columns = {
            ("mean", "mean"): self.mean,
            ("variance", "variance"): self.variance,
            ("autocorrelation", "autocovariance"): self.autocorrelation(1),
            ("skewness", "skewness"): self.skewness,
            ("kurtosis", "kurtosis"): self.kurtosis,
        }
        suffix = {"closed form": "", "simulation": " (simulated)"}
        return pd.DataFrame(
            {name + suffix[self.method[kind]]: dict(v) for (name, kind), v in columns.items()}
        )

    def plot(self, names: list[str] | None = None) -> "Figure":
        """The variance decomposition, as a bar for each variable."""
        table = self.variance_decomposition().loc[self.mean.chosen_names(names)]
        return checks.shares(table, "Shares of the variance, percent")

    def __repr__(self) -> str:
        return repr(self.to_frame())

    def _repr_html_(self) -> str:
        return page.to_html("", self.to_frame())

    def _variances_by_shock(self) -> list[np.ndarray]:
        """The unconditional variances under all shocks, and then under each alone."""
        if self.dynamics.is_linear and not self._cycle:
            alone = _linear_variances.on_host(self.dynamics)
            total = self._if_tails_allow(2, "Variances and covariances", alone.sum(axis=0))
            return [np.asarray(total), *alone]
        each = (self._compute(0, active)[1] for active in np.eye(len(self._all_shocks)))
        return [np.diag(self._covariance), *map(np.diag, each)]

    def _forecast_variances(self, horizon: int) -> Array:
        require_count("horizon", horizon, 1)
        if self._cycle:
            raise Error("A filtered variable has no forecast errors: leave out it or the horizon.")
        if self.dynamics.is_linear:
            variances = forecast_errors.of_linear(self.dynamics, horizon)
        else:
            paths = self._periods // _FORECAST_PATHS
            variances = forecast_errors.by_simulation(self.dynamics, horizon, paths, self._key)
        return self._if_tails_allow(2, "Variances and covariances", variances)

    def _named(self, values: Array) -> ByName:
        return by_name(self._names, jnp.where(self._exists, values, jnp.nan))

    @functools.cached_property
    def _at_lag_zero(self) -> tuple[Array, Array]:
        return self._compute(0, self._all_shocks)

    @property
    def _covariance(self) -> Array:
        return self._if_tails_allow(2, "Variances and covariances", self._at_lag_zero[1])

    def _if_tails_allow(self, power: int, what: str, values: Array) -> Array:
        """`values`, or NaN with a warning if the shocks lack the moments that this power needs."""
        missing = self._structure.missing_moment(power * self._degree)
        if missing is None:
            return values
        warn(f"{missing}. {what} of this solution need it, so they are NaN.")
        return jnp.full_like(values, jnp.nan)

    def _diagonal_autocovariance(self, lag: int) -> Array:
        require_count("lag", lag, 0)
        values = jnp.diag(self._compute(lag, self._all_shocks)[1])
        return self._if_tails_allow(2, "Variances and covariances", values)

    def _compute(self, lag: int, active: np.ndarray) -> tuple[Array, Array]:
        """The means, and the matrix of autocovariances, if only the `active` shocks hit."""
        if self._closed:
            return self._in_closed_form(lag, active)
        level, values = self._sample if active.all() else self._simulate(active)
        if lag >= len(values):
            raise Error(f"The simulated paths have {len(values)} periods, too few for lag {lag}.")
        mean = values.mean(axis=(0, 1))
        earlier, later = values[: len(values) - lag] - mean, values[lag:] - mean
        return level, jnp.einsum("tpi,tpj->ij", earlier, later) / (
            earlier.shape[0] * earlier.shape[1]
        )

    def _in_closed_form(self, lag: int, active: np.ndarray) -> tuple[Array, Array]:
        if self._cycle:
            frequencies, weights = self._cycle.quadrature()
            response = self._frequency_response * active
            weighted = (weights * np.exp(1j * frequencies * lag))[:, None, None] * response
            level = self.dynamics.taylor_expansions().variables.level
            return level, jnp.einsum("fik,fjk->ij", response.conj(), weighted).real
        # If a cumulant is infinite, only the means are used, and they are the same for every law.
        laws = () if self._structure.missing_moment(2 * self._degree) else self._laws
        mean, covariance = _closed_form(self.dynamics, lag, active, laws)
        summed = self._degree == 3 and not all_normal(laws)
        if summed and not is_traced(covariance) and np.isnan(covariance).all():
            warn(
                "A root is too near 1 to sum what the non-normal shocks add to the variances at "
                "order 3, so they are NaN. Order 2 has no such limit."
            )
        return mean, covariance

    @functools.cached_property
    def _frequency_response(self) -> Array:
        assert self._cycle is not None
        return frequency_response(self.dynamics, self._cycle.quadrature()[0])

    @functools.cached_property
    def _sample(self) -> tuple[Array, Array]:
        return self._simulate(self._all_shocks)

    def _simulate(self, active: np.ndarray) -> tuple[Array, Array]:
        """The means, and the paths after any filter."""
        dynamics = self.dynamics
        states, values = long_run(dynamics, self._key, self._periods, burn_in(dynamics), active)
        # Each single shock's simulation would repeat the warning about the grid.
        warn_about_path("The simulation for the moments", dynamics, states, values, active.all())
        return values.mean(axis=(0, 1)), self._cycle.of_paths(values) if self._cycle else values

    def _standardised(self, power: int, if_normal: float) -> ByName:
        if self._normal:
            return self._named(jnp.where(jnp.diag(self._at_lag_zero[1]) > 0, if_normal, jnp.nan))
        gaps = self._sample[1] - self._sample[1].mean(axis=(0, 1))
        values = (gaps**power).mean(axis=(0, 1)) / (gaps**2).mean(axis=(0, 1)) ** (power / 2)
        what = "Skewnesses" if power == 3 else "Kurtoses"
        return self._named(self._if_tails_allow(power, what, values))


def _stationary_variables(dynamics: Dynamics) -> Array:
    """For each variable, whether it is free of unit roots."""
    exists = _free_of_unit_roots(dynamics.taylor_expansions())
    if dynamics.region.bounds() is None or is_traced(exists) or exists.all():
        return exists
    # A variable may follow the unit root only nonlinearly, as its square does.
    return _free_of_unit_roots(jax.jit(expand, static_argnums=1)(dynamics.linear, 3, None))


@jit_when_hot
def _free_of_unit_roots(expansions: Expansions) -> Array:
    return stable_part(expansions.transition, expansions.variables)[1]


@jit_when_hot
def _linear_variances(dynamics: Any) -> Array:
    """A linear solution's variances from each shock alone: shocks x variables."""
    variables, factor = dynamics.expansions.variables, dynamics.equations.shock_factor
    transition, _ = stable_part(dynamics.expansions.transition, variables)

    def alone(active: Array) -> Array:
        return jnp.diag(PrunedMoments(transition, factor * active).autocovariance(variables, 0))

    return lax.map(alone, jnp.eye(len(factor)))


@functools.partial(jit_when_hot, static_argnums=(1, 3))
def _closed_form(
    dynamics: Any, lag: int, active: Array, laws: tuple[Distribution, ...]
) -> tuple[Array, Array]:
    variables = dynamics.expansions.variables
    transition, _ = stable_part(dynamics.expansions.transition, variables)
    laws = tuple(law.at(dynamics.equations.parameter) for law in laws)
    moments = PrunedMoments(transition, dynamics.equations.shock_factor * active, laws)
    return moments.mean(variables), moments.autocovariance(variables, lag)
