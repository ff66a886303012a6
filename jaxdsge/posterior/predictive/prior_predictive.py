"""What the priors imply for the data, before any are used."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxdsge.backend.keys import Key, as_generator, as_key
from jaxdsge.errors import Error, SolveError, require_count
from jaxdsge.likelihood.likelihood import Likelihood
from jaxdsge.likelihood.state_space.observation import Observation
from jaxdsge.model import user_priors
from jaxdsge.model.model import Model, require_model
from jaxdsge.optimize.estimated import prior_names
from jaxdsge.optimize.starts import reasons
from jaxdsge.posterior.predictive.parameter_draws import ParameterDraws, Setting, without_failures
from jaxdsge.posterior.predictive.sample_statistics import SampleStatistics, statistics_of
from jaxdsge.report import page
from jaxdsge.solution.results import ByName
from jaxdsge.solution.solve import default_solver, solve
from jaxdsge.solvers.solver import Solver, require_solver
from jaxdsge.status import Status

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PERIODS, _RUN_IN = 200, 500  # of a sample where there are no data, and discarded before any


def prior_predictive(
    subject: Likelihood | Model, solver: Solver | None = None, *, draws: int = 1_000, key: Key = 0
) -> "PriorPredictive":
    """Draw parameters from the priors, and simulate a sample for each draw that has a solution.

    The samples are draws from p(y), the integral of p(y | theta) p(theta) (Geweke, 2005). They
    start at the steady state, 500 periods early unless the likelihood's `init` is "steady_state".
    With a joint prior, each draw is resampled from 200 independent ones.

    Args:
        subject: A likelihood, whose data are set beside the samples; or a model alone.
        solver: By default the likelihood's, or that of `jd.solve`.
        draws: How many, those without a solution included.
        key: An integer or a JAX key.
    """
    require_count("draws", draws, 2)
    likelihood = subject if isinstance(subject, Likelihood) else None
    if likelihood and likelihood.solver is None:
        raise Error("prior_predictive solves and simulates a model, and a StateSpace is none.")
    model: Any = likelihood.model if likelihood else subject
    require_model(model)
    names, generator = prior_names(model), as_generator(key)
    solver = solver or (likelihood and likelihood.solver) or default_solver(model)
    require_solver(solver)
    setting = Setting(
        model,
        solver,
        likelihood.parameter_values(None) if likelihood else model.calibration.updated(None),
    )
    values = user_priors.draw(model.priors, model.joint_priors, generator, draws)
    series = model.observables or model.policies or model.states
    data = likelihood.data[list(series)].to_numpy() if likelihood else None
    seen = np.ones((_PERIODS, len(series)), bool) if data is None else np.isfinite(data)
    init = likelihood and likelihood.specification.init
    at_rest = isinstance(init, str) and init == "steady_state"
    observation = likelihood.specification.observation if likelihood else Observation()
    periods = len(seen) + (0 if at_rest else _RUN_IN)

    def simulated(row: Any, stream: Any) -> tuple[Any, Any]:
        solution = solve(model, solver, setting.params(names, row))
        draw_key = jax.random.fold_in(as_key(key), stream)
        paths = solution.simulate(periods, key=draw_key, measurement_errors=bool(model.observables))
        sample = jnp.column_stack([paths[name][-len(seen) :] for name in series])
        if likelihood:
            sample = observation.measured(solution.dynamics, sample)
            times = likelihood.specification.sample.trend_origin + np.arange(len(seen))
            trends = likelihood.specification.source.trends(solution.dynamics, times)
            sample = sample if trends is None else sample + trends
        return solution.status, jnp.where(jnp.isnan(sample), jnp.inf, sample)

    status, samples = setting.over_rows(simulated, values, solver.degree, np.arange(draws))
    if status.all():
        raise SolveError(f"No prior draw has a solution.\n{reasons(status)}")
    demeaned = observation.prefilter  # The data then have no means.
    columns = statistics_of(np.where(seen, samples[status == 0], np.nan), series, demeaned, False)
    actual = None if data is None else statistics_of(data[None], series, demeaned, False)
    in_data = {name: x[0] for name, x in actual.items()} if actual else None
    statistics = SampleStatistics(without_failures(columns), in_data)
    return PriorPredictive(setting, pd.DataFrame(values, columns=names), status, statistics)


class PriorPredictive(ParameterDraws):
    """The result of `jd.prior_predictive`.

    `summary()` and `plot()` set the samples' statistics beside the data's, and `to_frame()` has
    each draw with its status. `irf`, `moments` and `apply` are as for a `Posterior`.

    Attributes:
        unsolved_share: Of the prior draws, those with no solution.
        status_counts: What became of the draws, by `Status`.
        draws: By parameter, those with a solution.
        statistics: Each series' mean, s.d. and autocorrelation, across the simulated samples.
    """

    def __init__(
        self,
        setting: Setting,
        values: pd.DataFrame,
        status: np.ndarray,
        statistics: SampleStatistics,
    ):
        self._own_setting, self._values, self._status = setting, values, status
        self.unsolved_share = float(np.mean(status != 0))
        self.status_counts = {Status(c): int(n) for c, n in enumerate(np.bincount(status)) if n}
        self.draws = ByName(
            {name: column.to_numpy()[status == 0] for name, column in values.items()}
        )
        self.statistics = statistics

    @property
    def _setting(self) -> Setting:
        return self._own_setting

    def summary(self) -> pd.DataFrame:
        """A row for each statistic. With data: its value, and the share of samples below that."""
        return self.statistics.comparison()

    def to_frame(self) -> pd.DataFrame:
        """Every prior draw with its status, which shows where the solutions are lacking."""
        return self._values.assign(status=[Status(code).name for code in self._status])

    def plot(self) -> "Figure":
        """Each statistic's distribution, with a line at the data's value."""
        return self.statistics.plot(title=self._verdict())

    def __repr__(self) -> str:
        table = self.summary().to_string(float_format="{:.4g}".format)
        return f"{table}\n\n{self._verdict()}\n{reasons(self._status[self._status != 0])}".strip(
            "\n"
        )

    def _repr_html_(self) -> str:
        return page.table_and_verdict(self.summary(), repr(self), ".4g")

    def _verdict(self) -> str:
        return f"{self.unsolved_share:.1%} of {len(self._status):,} prior draws have no solution."
