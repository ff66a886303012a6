"""The solution as users see it."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxdsge.backend.keys import Key, as_key
from jaxdsge.backend.tracing import is_traced
from jaxdsge.errors import Error, require_count, require_flag, require_number
from jaxdsge.report.page import Page
from jaxdsge.solution import impulse_responses, plots, reports, simulation
from jaxdsge.solution.cycle_filters import CycleFilter
from jaxdsge.solution.decision_rules import DecisionRules
from jaxdsge.solution.moments import Moments
from jaxdsge.solution.results import ByName, Paths, by_name
from jaxdsge.solution.scenarios import shock_matrix, shock_position, starting_state

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Solution(DecisionRules):
    """A solved model. Get one from `jd.solve`."""

    @property
    def stochastic_steady_state(self) -> ByName:
        """Every variable where the economy settles if shocks are expected, but never come."""
        state = starting_state(self.model, self.solver, self.dynamics, "stochastic_steady_state", 0)
        values = simulation.variables_at(self.dynamics, state[None])[0]
        return by_name(self.structure.variables, values)

    def plot(
        self,
        names: str | Sequence[str] | None = None,
        *,
        over: str | Sequence[str] | None = None,
        at: Mapping[str, float] | None = None,
    ) -> "Figure":
        """Variables over one or two states, against the linear solution.

        Args:
            names: The variables; by default the policies.
            over: One state, or two; by default the first.
            at: Values for the other states, which are otherwise at rest.
        """
        return plots.policies(self, names, over, at)

    def plot_errors(
        self, *, over: str | Sequence[str] | None = None, at: Mapping[str, float] | None = None
    ) -> "Figure":
        """Euler errors over one or two states, against the linear solution's. See `plot`."""
        return plots.errors(self, over, at)

    def simulate(
        self,
        periods: int | None = None,
        *,
        key: Key | None = None,
        shocks: Any = None,
        measurement_errors: bool | None = None,
        start: str | Mapping[str, float] = "steady_state",
    ) -> Paths:
        """A path whose first row is the period of the first shock.

        Args:
            periods: How many to draw; 200 by default.
            key: An integer or a JAX key; 0 by default.
            shocks: In place of draws, periods x `model.shocks` in their own units.
            measurement_errors: Whether to draw these too, and add them to the observables. By
                default only where shocks are drawn and observables have names of their own.
            start: As in `irf`.
        """
        if measurement_errors is None:
            measurement_errors = shocks is None and self.structure.has_named_observables
        if shocks is not None:
            shocks = shock_matrix(self.model, shocks)
            if periods not in (None, len(shocks)) or (key is not None and not measurement_errors):
                raise Error("With shocks given, nothing is drawn: leave out periods and key.")
            periods = len(shocks)
        periods = 200 if periods is None else periods
        require_count("periods", periods, 1)
        self._require_memory(f"A simulation of {periods:,} periods", periods)
        if measurement_errors:
            self.model.calibration.require_set({}, self._unset)
        if shocks is None or measurement_errors:
            drawn, errors = simulation.draw_noise(
                self.dynamics, as_key(0 if key is None else key), periods
            )
            shocks = drawn if shocks is None else shocks
        state = starting_state(self.model, self.solver, self.dynamics, start, 0)
        states, values = simulation.path_from(self.dynamics, state, shocks)
        simulation.warn_about_path("The simulation", self.dynamics, states, values)
        named = {
            **by_name(self.structure.variables, values.T),
            **by_name(self.model.shocks, shocks.T),
        }
        if measurement_errors:
            for name, error in by_name(self.model.observables, errors.T).items():
                named[name] = named[name] + error
        return Paths(named, pd.RangeIndex(1, periods + 1, name="period"))

    def irf(
        self,
        shock: str,
        periods: int = 40,
        *,
        size: float | None = None,
        start: str | Mapping[str, float] = "steady_state",
        future_shocks: bool = True,
        percent: bool = False,
        draws: int = 2_000,
        key: Key = 0,
    ) -> Paths:
        """The generalised impulse response: the expected path given the shock, less that without.

        That is E(x_(t+h) | s_(t-1), the shock) - E(x_(t+h) | s_(t-1)), as in Koop, Pesaran and
        Potter (1996). A pruned solution has it in closed form (Andreasen, Fernandez-Villaverde and
        Rubio-Ramirez, 2018).

        Args:
            shock: It hits in the first row. By default all other shocks stay random.
            periods: The number of rows.
            size: In the shock's own units; one standard deviation by default.
            start: "steady_state", "stochastic_steady_state", "mean", "histval" for a Dynare file's,
                or the states by name, such as `{"k(-1)": 20}`. For a JBendge file, these are the
                states of the period before the first row.
            future_shocks: If False, no other shock hits, though agents still expect them: the
                response is the gap between two paths. From the stochastic steady state, that is
                what Fernandez-Villaverde and others (2011) and Basu and Bundick (2017) plot.
            percent: In percent of the size of the steady state; of the stochastic one, if `start`
                is that. A variable whose steady state is zero, or that `loglinear` reports in logs,
                is multiplied by 100.
            draws, key: For global and unpruned solutions, which have no closed form.
        """
        require_count("periods", periods, 1)
        require_count("draws", draws, 1)
        if size is not None and not is_traced(size):
            require_number("size", size, "that is finite", math.isfinite)
        require_flag("future_shocks", future_shocks)
        require_flag("percent", percent)
        dynamics = self.dynamics
        paths = draws if future_shocks and not dynamics.series.is_pruned else 1
        self._require_memory(
            f"A response of {periods:,} periods from {paths:,} path(s)", periods * paths
        )
        state = starting_state(self.model, self.solver, dynamics, start, key)
        arguments = (dynamics, state, shock_position(self.model, shock), size, periods)
        if not future_shocks:
            response, *path = impulse_responses.response_without_later_shocks(*arguments)
            simulation.warn_about_path("The path after the shock", dynamics, *path)
        elif dynamics.series.is_pruned:
            response = impulse_responses.closed_form_response(*arguments)
        else:
            response, *mean_path = impulse_responses.simulated_response(
                *arguments, draws, as_key(key)
            )
            simulation.warn_about_path("The path after the shock", dynamics, *mean_path)
        if percent:
            is_stochastic = isinstance(start, str) and start == "stochastic_steady_state"
            base = self.stochastic_steady_state if is_stochastic else self.steady_state
            response = impulse_responses.in_percent(dynamics, list(base.values()), response)
        named = by_name(self.structure.variables, response.T)
        return Paths(named, pd.RangeIndex(1, periods + 1, name="period"))

    def moments(
        self,
        *,
        periods: int = simulation.LONG_RUN,
        key: Key = 0,
        hp_filter: float | None = None,
        band_pass: tuple[float, float] | None = None,
        one_sided: bool = False,
        baxter_king: int | None = None,
    ) -> Moments:
        """Unconditional moments, correlations and variance decompositions.

        Args:
            periods, key: For those that have no closed form, and are simulated.
            hp_filter: Take the moments of the Hodrick-Prescott cycle, with this smoothing.
            band_pass: Or of the cycles whose length is between these two, such as (6, 32) periods.
            one_sided: Make the Hodrick-Prescott trend from the past alone (Stock and Watson, 1999).
            baxter_king: Cut the band-pass filter off at this many leads and lags, such as 12.
        """
        require_count("periods", periods, 1000)
        self._require_memory(f"A simulation of {periods:,} periods", periods)
        cycle = CycleFilter.of(hp_filter, band_pass, one_sided, baxter_king)
        return Moments(self.dynamics, periods, as_key(key), cycle)

    def report(self) -> Page:
        """The steady state, the linear solution, and for a nonlinear one its grid and errors."""
        return reports.report(self)

    def __repr__(self) -> str:
        return f"<Solution of {self.model.name} by {self.solver}>"

    def _repr_html_(self) -> str:
        return reports.html(self)
