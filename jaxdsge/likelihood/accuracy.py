"""Whether a likelihood is accurate enough: `Likelihood.check`."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxdsge.backend.keys import Key
from jaxdsge.errors import Error, muted
from jaxdsge.filters.filter import Filter
from jaxdsge.filters.gaussian.central_difference import CentralDifferenceKalman
from jaxdsge.filters.particle.smolyak_particle import SmolyakParticle
from jaxdsge.filters.particle.twisted import TwistedParticle
from jaxdsge.likelihood import filter_checks
from jaxdsge.likelihood.function import LikelihoodFunction
from jaxdsge.model.calibration import Params
from jaxdsge.numerics.probability.distributions import all_normal
from jaxdsge.report import page
from jaxdsge.status import Status

_RUNS = 5  # of a particle filter, for its Monte Carlo error
_TOLERATED = 1.0  # in log-likelihood: the factor of e at which a Bayes factor starts to count
_LEAST_SHARE = 0.01  # of the periods outside the bounds, to matter by itself


class _Value(NamedTuple):
    method: str
    value: float
    error: float  # the standard deviation of one run
    problem: str = ""  # why there is no value, or none to trust
    stays_gaussian: bool = False


@dataclass(frozen=True, repr=False)
class Accuracy:
    """The result of `Likelihood.check`.

    Attributes:
        solution_change, filter_change: How far the log-likelihood moves with a more accurate one.
            NaN where none could be tried.
        outside: By state, the share of periods in which its filtered mean is outside the bounds.
        ok: Whether nothing calls for action.
        advice: What to do, in sentences.
    """

    solution_change: float
    filter_change: float
    outside: dict[str, float]
    ok: bool
    advice: tuple[str, ...]
    _table: pd.DataFrame

    def to_frame(self) -> pd.DataFrame:
        return self._table.copy()

    def __repr__(self) -> str:
        return "\n".join(
            [self._table.to_string(float_format="{:.2f}".format, na_rep=""), *self.advice]
        )

    def _repr_html_(self) -> str:
        return page.to_html("", page.Table(self._table, ".2f", missing=""), *self.advice)


def check(likelihood: LikelihoodFunction, params: Params | None, key: Key) -> Accuracy:
    with muted():  # The advice says what matters of them.
        given = _value(likelihood, "", params, key, required=True)
        rows = {"as given": given}
        for name, finer in (("solution", _finer_solution), ("filter", _finer_filter)):
            rows[f"finer {name}"] = finer(likelihood, given, params, key)
        outside = _outside(likelihood, params, key)
    table = pd.DataFrame(
        [row[:3] for row in rows.values()],
        list(rows),
        ["method", "log-likelihood", "Monte Carlo s.d."],
    )
    table.insert(2, "change", table["log-likelihood"] - given.value)
    problems: list[str] = []
    remarks: list[str] = []
    if given.error > _TOLERATED:
        problems.append(
            f"The filter's noise is {given.error:.1f}. Use more particles, or jd.TwistedParticle()."
        )
    for name in ("solution", "filter"):
        row = rows[f"finer {name}"]
        change, noise = row.value - given.value, np.hypot(row.error, given.error) / np.sqrt(_RUNS)
        if row.problem:
            (problems if row.method else remarks).append(
                f"The {name} could not be checked. {row.problem}"
            )
        elif row.stays_gaussian:
            remarks.append(
                "No particle filter can serve, so the Gaussian approximation itself is unchecked."
            )
        if abs(change) > _TOLERATED + 2 * noise:
            problems.append(
                f"The {name} is not accurate enough: {row.method} moves the log-likelihood by "
                f"{change:+.1f}. Use that and check again, or reweight draws with posterior.refine."
            )
    for name, share in outside.items():
        if share > 0:
            text = f"The filtered {name} is outside its bounds in {share:.1%} of the periods."
            (problems if share >= _LEAST_SHARE else remarks).append(f"{text} Widen them.")
    verdict = problems or [f"No row moves the log-likelihood by more than {_TOLERATED:g}."]
    changes = table["change"].tolist()
    return Accuracy(changes[1], changes[2], outside, not problems, (*verdict, *remarks), table)


def solution_change(likelihood: LikelihoodFunction, params: Params) -> tuple[float, bool]:
    """How far a finer solution moves a log-likelihood without noise, and whether that is too far.

    It is NaN if the finer one fails.
    """
    with muted():
        given = _value(likelihood, "", params, 0)
        change = _finer_solution(likelihood, given, params, 0).value - given.value
    return float(change), bool(abs(change) > _TOLERATED)


def _value(
    likelihood: LikelihoodFunction,
    method: str,
    params: Params | None,
    key: Key,
    required: bool = False,
) -> _Value:
    theta, runs = likelihood.parameter_vector(params), []
    for stream in range(_RUNS if likelihood.filter.is_random else 1):
        runs.append(likelihood.evaluation(theta, key, stream))
        status = Status(int(runs[-1].status))
        if required:
            likelihood.require_success(runs[-1])
        elif status.failed:
            return _Value(method, np.nan, np.nan, f"With {method}: {status.advice}")
    values = np.array([run.value for run in runs])
    return _Value(method, values.mean(), values.std(ddof=1) if len(runs) > 1 else 0.0)


def _finer_solution(
    likelihood: LikelihoodFunction, given: _Value, params: Params | None, key: Key
) -> _Value:
    if likelihood.solver is None:
        return given._replace(method="exact already")
    # The option loglinear takes logarithms, which a first-order solution only approximates.
    takes_logs = likelihood.problem.observation.loglinear and likelihood.solver.is_linear
    if likelihood.solver.is_exact(likelihood.model) and not takes_logs:
        return given._replace(method="exact already")
    solver = likelihood.solver.finer()
    if solver is None:
        return _Value("", np.nan, np.nan, "There is no higher order. Compare with jd.Smolyak().")
    method = filter_checks.label(solver)
    filter = CentralDifferenceKalman() if likelihood.filter.needs_linear_model else None
    try:
        return _value(likelihood.with_methods(solver=solver, filter=filter), method, params, key)
    except Error as problem:
        return _Value(method, np.nan, np.nan, str(problem))


def _finer_filter(
    likelihood: LikelihoodFunction, given: _Value, params: Params | None, key: Key
) -> _Value:
    """A particle filter if one is precise enough, since a higher level stays Gaussian."""
    current, problem = likelihood.filter, likelihood.problem
    if current.is_exact or (
        problem.properties.linear
        and not current.is_random
        and all_normal(problem.source.distributions)
    ):
        return given._replace(method="exact already")
    candidates: list[Filter | None] = [current.finer()]
    if not current.is_random:
        candidates = [TwistedParticle(), SmolyakParticle(10_000), *candidates]
    noisy: list[str] = []
    for filter in candidates:
        try:
            other = likelihood.with_methods(filter=filter) if filter else None
        except Error:
            continue
        if other is None or not (other.filter == filter or problem.is_linear_in_normal_shocks()):
            continue
        result = _value(other, filter_checks.label(other.filter), params, key)
        # Noise pulls a particle filter's value down, so one far above ours tells in spite of it.
        tells = result.error < _TOLERATED or result.value - given.value > 2 * result.error
        if current.is_random or (other.filter.is_random and tells):
            return result
        if not other.filter.is_random:
            doubt = f"Particle filters were too noisy: {', '.join(noisy)}." if noisy else ""
            return result._replace(problem=result.problem or doubt, stays_gaussian=True)
        noisy.append(
            f"{result.method} " + ("failed" if result.problem else f"has s.d. {result.error:.3g}")
        )
    return _Value(", ".join(noisy), np.nan, np.nan, "No more accurate one can serve this model.")


def _outside(likelihood: LikelihoodFunction, params: Params | None, key: Key) -> dict[str, float]:
    theta = likelihood.parameter_vector(params)
    ranges = likelihood.evaluation(theta, key).ranges
    if ranges is None or likelihood.solver is None or not likelihood.model.policies:
        return {}
    lowest, highest, lower, upper = np.asarray(ranges)
    shares = np.zeros(len(lower))
    if (lowest < lower).any() or (highest > upper).any():
        arguments = likelihood.kernel, theta, likelihood.inputs(key)
        path = np.asarray(filter_checks.by_period(*arguments)[2])
        shares = np.mean((path < lower) | (path > upper), axis=0)
    return dict(zip(likelihood.solver.grid_states(likelihood.model), shares.tolist(), strict=True))
