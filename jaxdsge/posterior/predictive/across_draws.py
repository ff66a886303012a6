"""What a model says about the data, at each of several parameter vectors."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from jaxdsge.backend.compiler.effort import expecting
from jaxdsge.backend.keys import Key, as_generator, split
from jaxdsge.backend.system.threads import in_background
from jaxdsge.errors import Error, SolveError, muted, warn
from jaxdsge.likelihood.abstract import AbstractLikelihood
from jaxdsge.likelihood.likelihood import Likelihood
from jaxdsge.likelihood.replicated_data import replicated_data
from jaxdsge.likelihood.smoothing import smoother
from jaxdsge.likelihood.smoothing.conditions import Scenario
from jaxdsge.likelihood.smoothing.decomposition import Decomposer, Groups
from jaxdsge.likelihood.smoothing.estimates import Estimates, Marginals
from jaxdsge.likelihood.smoothing.forecast import Forecaster
from jaxdsge.likelihood.smoothing.linear import smooth_together
from jaxdsge.likelihood.smoothing.predictive_moments import PredictiveMoments
from jaxdsge.likelihood.specification import Specification
from jaxdsge.posterior.predictive.bands import Bands
from jaxdsge.posterior.predictive.sample_statistics import SampleStatistics, statistics_of
from jaxdsge.posterior.predictive.table_bands import DecompositionBands, ShareBands
from jaxdsge.solution.moments import Moments
from jaxdsge.solution.solution import Solution
from jaxdsge.status import Status

Result = TypeVar("Result")

SIMULATIONS = 10  # of a variance decomposition at a single parameter vector
_FEWEST_PATHS, _PATHS_BY_DRAW = 2_000, 8  # of a forecast: in all, and for each parameter vector
_STATES_BY_DRAW = 4  # for the quantiles of a smoothed path
_FEWEST_DATA_SETS = 500


class AcrossDraws:
    """Results over `vectors`, each row of which holds all the parameters.

    Each vector is solved and smoothed once, whatever is asked for. But for the Kalman smoother, the
    vectors go one at a time through the code that serves a single one. A vector that fails is left
    out, with a warning.

    Attributes:
        planned: The number of vectors for which simulations are sized and code is compiled. It is
            more than there are if a few only rehearse, so that the code is ready for the real ones.
    """

    def __init__(
        self, likelihood: AbstractLikelihood, vectors: np.ndarray, key: Key, planned: int = 0
    ):
        self.planned = planned or len(vectors)
        self.likelihood, self.vectors, self._key = likelihood, vectors, key

    def thinned(self, every: int) -> "AcrossDraws":
        """Every so many of the vectors, with the solutions that are known already."""
        fewer = AcrossDraws(self.likelihood, self.vectors[::every], self._key, self.planned)
        vars(fewer)["_solved"] = self._solved[::every]
        return fewer

    def smoothed(self) -> Estimates:
        """Each variable and shock given all the data, mixed over the vectors."""
        specification = self.specification
        if len(self._smoothings) == 1:
            return smoother.estimates(specification, self._smoothings[0])
        each = [smoother.marginals(specification, smoothing) for smoothing in self._smoothings]
        source = specification.source
        names = source.variable_names + source.shock_names
        return Estimates(
            names, _mixed(each, as_generator(self._key)), specification.sample.data.index
        )

    def in_background(self, work: Callable[[], Result]) -> Callable[[], Result]:
        """Begin work on these vectors in the background, and return what waits for it."""
        with contextlib.suppress(Error):  # The work will meet the error again.
            _ = self._solved  # Both threads need the solutions.
        return in_background(work)

    def shock_decomposition(self, groups: Groups | None) -> DecompositionBands:
        decomposer = Decomposer(self.specification, groups)
        draws = np.array(self._at_each(lambda _, s: decomposer.contributions(s), self._smoothings))
        return DecompositionBands(draws, decomposer, self.specification.model.observables)

    def forecast(self, periods: int, errors: bool | None, scenario: Scenario) -> Estimates:
        """Forecast paths from each vector's distribution of the last state, pooled.

        `errors` says whether they include measurement errors. None leaves that to the model.
        """
        specification = self.specification
        paths = max(_PATHS_BY_DRAW, _FEWEST_PATHS // self.planned)
        forecaster = Forecaster(specification, periods, paths, self._key, errors, scenario)

        def from_last_state(stream: int, solved: Any) -> np.ndarray:
            last = smoother.last_state(specification, solved, self._key, stream)
            return forecaster.paths(solved, last, stream)

        if "_smoothings" in vars(self):  # They hold the last states, so no filter need compile.
            each = self._at_each(
                lambda i, s: forecaster.paths(s.solved, s.last, i), self._smoothings
            )
        else:
            each = self._at_each(from_last_state, self._extended)
        return forecaster.estimates(np.concatenate(each, axis=1), self.smoothed)

    def predictive_moments(self, origins: np.ndarray, periods: int) -> np.ndarray:
        """Forecasts from each origin: vectors x (mean, variance) x origins x horizons x series."""
        moments = PredictiveMoments(self.specification, origins, periods, self._key)
        return np.array(self._at_each(moments, self._extended))

    def data_moments(self) -> SampleStatistics:
        """The data's statistics, beside those of samples that are simulated at the vectors."""
        specification, generator = self.specification, as_generator(self._key)
        count = -(-_FEWEST_DATA_SETS // self.planned)
        data_sets = self._at_each(
            lambda _, each: replicated_data(specification, each, count, generator), self._solved
        )
        demeaned = specification.observation.prefilter
        model = statistics_of(
            np.concatenate(data_sets), specification.sample.data.columns, demeaned
        )
        data = statistics_of(
            specification.sample.data.to_numpy()[None], specification.sample.data.columns, demeaned
        )
        return SampleStatistics(model, {name: float(x[0]) for name, x in data.items()})

    def irf(self, shock: str, periods: int, **options: Any) -> Bands:
        """The options are those of `Solution.irf`. Each vector has random numbers of its own."""
        solutions = self._solutions
        keys = split(self._key, len(solutions))
        paths = self._at_each(
            lambda i, each: each.irf(shock, periods, key=keys[i], **options), solutions
        )
        return Bands(
            {name: np.array([p[name] for p in paths]) for name in paths[0]}, paths[0].index
        )

    @property
    def has_closed_form_responses(self) -> bool:
        return self._solutions[0].dynamics.series.is_pruned

    def variance_decompositions(
        self, horizons: Sequence[int | None], **options: Any
    ) -> list[ShareBands]:
        with expecting(self.planned):
            return variance_shares(self._solutions, horizons, self._key, **options)

    @property
    def specification(self) -> Specification:
        return require_filter(self.likelihood).specification

    @functools.cached_property
    def _solved(self) -> list[Any]:
        """The solution at each vector that has one."""

        def solve(_: int, theta: np.ndarray) -> Any:
            solved = self.likelihood.solved_at(theta)
            if status := int(getattr(solved, "status", 0)):
                raise SolveError(Status(status).advice)
            return solved

        return self._at_each(solve, self.vectors)

    @property
    def _extended(self) -> list[Any]:
        """The solutions, in the form that filters take."""
        return list(map(self.specification.source.extended, self._solved))

    @functools.cached_property
    def _smoothings(self) -> list[smoother.Smoothing]:
        specification, each = self.specification, self._extended
        with expecting(self.planned):
            known = smooth_together(specification, each) if len(each) > 1 else [None]

        def smooth(stream: int, solved: Any) -> smoother.Smoothing:
            return known[stream] or smoother.smooth(
                specification, solved, self._key, run=stream, pooled=len(each)
            )

        return self._at_each(smooth, each)

    @functools.cached_property
    def _solutions(self) -> list[Solution]:
        model, solver = self.likelihood.model, self.likelihood.solver
        if solver is None:
            raise Error("This needs a solved model, which a StateSpace is not.")
        return [Solution(model, solver, dynamics, ()) for dynamics in self._solved]

    def _at_each(self, function: Callable[[int, Any], Result], items: Iterable) -> list[Result]:
        with expecting(self.planned):
            return _at_each(function, items)


def variance_shares(
    solutions: Sequence[Solution], horizons: Sequence[int | None], key: Key, **options: Any
) -> list[ShareBands]:
    """The variance decomposition at each horizon, over these solutions. None is unconditional.

    Where it is simulated, each solution has random numbers of its own, so that the noise averages
    out. A single solution is then simulated several times, which measures that noise.

    Args:
        options: Those of `Solution.moments`.
    """
    keys = split(key, max(len(solutions), SIMULATIONS))

    def moments(i: int) -> Moments:
        return solutions[i % len(solutions)].moments(key=keys[i], **options)

    with muted():
        first = moments(0)
    has_closed_form = first.method["variance"] == "closed form"
    if has_closed_form:  # Otherwise each would hold a long simulation.
        moments = functools.cache(moments)

    def at(horizon: int | None, is_first: bool) -> ShareBands:
        is_simulated = not (first.dynamics.is_linear if horizon else has_closed_form)
        runs = range(SIMULATIONS if is_simulated and len(solutions) == 1 else len(solutions))
        # The later horizons would repeat the first one's warnings.
        with contextlib.nullcontext() if is_first else muted():
            tables = _at_each(lambda i, _: moments(i).variance_decomposition(horizon), runs)
        if is_simulated and len(solutions) > 1:
            tables = _without_undefined(tables)
        return ShareBands(tables, is_simulated)

    return [at(horizon, i == 0) for i, horizon in enumerate(horizons)]


def _without_undefined(tables: list[pd.DataFrame]) -> list[pd.DataFrame]:
    """Leave out the draws whose simulation became undefined, unless all of them did.

    An entry that no draw has, such as the variance of a random walk, counts against none.
    """
    lacking = np.isnan(np.array(tables))
    failed = (lacking & ~lacking.all(axis=0)).any(axis=(1, 2))
    if failed.all() or not failed.any():
        return tables
    warn(
        f"At {failed.sum():,} of {len(tables):,} draws, the variance shares were undefined, as "
        "when a simulation explodes or has no solution. The shares leave those draws out."
    )
    return list(itertools.compress(tables, ~failed))


def require_filter(likelihood: AbstractLikelihood) -> Likelihood:
    if not isinstance(likelihood, Likelihood):
        raise Error("This needs a filter, which moment conditions do not have.")
    return likelihood


def _at_each(function: Callable[[int, Any], Result], items: Iterable) -> list[Result]:
    """`function(position, item)` for each item, but for those at which it has no solution.

    Warnings would repeat, so only the first item gives any.
    """
    results, failures = [], []
    for i, item in enumerate(items):
        try:
            with muted() if i else contextlib.nullcontext():
                results.append(function(i, item))
        except SolveError as failure:
            failures.append(failure)
    if not results:
        raise failures[0]
    if failures:
        total = len(results) + len(failures)
        warn(f"{len(failures):,} of {total:,} draws failed, and are left out. {failures[0]}")
    return results


def _mixed(each: list[Marginals], generator: np.random.Generator) -> Marginals:
    """The equal mixture of these distributions.

    Its mean and spread are exact. Its quantiles come from antithetic draws, for which each
    distribution is taken to be normal.
    """
    means, sds = np.array([m.mean for m in each]), np.array([m.sd for m in each])
    normals = generator.standard_normal((_STATES_BY_DRAW // 2, len(each), 1, 1))

    @functools.cache
    def ordered() -> np.ndarray:
        draws = np.concatenate([*(means + normals * sds), *(means - normals * sds)])
        return np.sort(draws, axis=0)

    def quantile(q: float) -> np.ndarray:
        below, share = divmod(q * (len(ordered()) - 1), 1)
        return (1 - share) * ordered()[int(below)] + share * ordered()[int(below) + 1]

    return Marginals(
        means.mean(axis=0), np.sqrt(means.var(axis=0) + np.mean(sds**2, axis=0)), quantile
    )
