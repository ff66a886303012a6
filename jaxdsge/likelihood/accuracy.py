"""Whether a likelihood is accurate enough: `Likelihood.check`."""

import contextlib
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxdsge.backend.compiler.effort import expecting
from jaxdsge.backend.compiler.interpreter import jit_when_hot
from jaxdsge.backend.keys import Key
from jaxdsge.errors import Error, SolveError, listed, muted
from jaxdsge.filters.filter import Filter
from jaxdsge.filters.gaussian.central_difference import CentralDifferenceKalman
from jaxdsge.filters.particle.smolyak_particle import SmolyakParticle
from jaxdsge.filters.particle.twisted import TwistedParticle
from jaxdsge.likelihood import exactness, filter_checks
from jaxdsge.likelihood.criterion import Evaluation, call, evaluate, run_key
from jaxdsge.likelihood.specification import Specification
from jaxdsge.report import page
from jaxdsge.solvers.solver import GlobalSolver
from jaxdsge.status import Status

_RUNS = 5  # of a particle filter, for its Monte Carlo error
TOLERATED = 1.0  # in log-likelihood: the factor of e at which a Bayes factor starts to count
_LEAST_SHARE = 0.01  # A state that is outside its bounds in this share of the periods is a problem.

_evaluate_once = jit_when_hot(call)


class _Value(NamedTuple):
    """The log-likelihood by one method, as a mean over runs if the filter is random."""

    method: str
    value: float
    error: float  # the standard deviation of one run
    problem: str = ""  # why there is no value, or none to trust
    stays_gaussian: bool = False  # The finer filter is Gaussian too.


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


def check(
    specification: Specification,
    theta: Any,
    key: Key,
    filter_too: bool = True,
    known: Evaluation | None = None,
) -> Accuracy:
    """Compare the log-likelihood at `theta` with that of a finer solution and a finer filter.

    Args:
        filter_too: False if the caller has compared the filter with an exact one already.
        known: The evaluation at `theta`, if the filter is not random. It saves compiling that.
    """
    with muted():  # The advice covers any warnings that matter.
        method = "" if filter_too else filter_checks.label(specification.filter)
        if known is None or Status(int(known.status)).failed:
            given = _value(specification, method, theta, key, required=True)
        else:
            given = _Value(method, float(known.value), 0.0)
        rows = {"as given" if filter_too else "Gaussian filter": given}
        rows["finer solution"] = _finer_solution(specification, given, theta, key)
        if filter_too:
            rows["finer filter"] = _finer_filter(specification, given, theta, key)
        outside = _outside(specification, theta, key, known)
    table = pd.DataFrame(
        [row[:3] for row in rows.values()],
        list(rows),
        ["method", "log-likelihood", "Monte Carlo s.d."],
    )
    table.insert(2, "change", table["log-likelihood"] - given.value)
    problems: list[str] = []
    remarks: list[str] = []
    if given.error > TOLERATED:
        problems.append(
            f"The filter's noise is {given.error:.1f}. Use more particles, or jd.TwistedParticle()."
        )
    for name in ("solution", "filter")[: 1 + filter_too]:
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
        if abs(change) > TOLERATED + 2 * noise:
            problems.append(
                f"The {name} is not accurate enough: {row.method} moves the log-likelihood by "
                f"{change:+.1f}. Use that and check again, or reweight draws with posterior.refine."
            )
    if left := sorted((name for name in outside if outside[name] > 0), key=lambda n: -outside[n]):
        share = outside[left[0]]
        text = f"The filtered {left[0]} is outside its bounds in {share:.1%} of the periods"
        text += f", and {listed(left[1:], 3)} no more often" * (len(left) > 1)
        (problems if share >= _LEAST_SHARE else remarks).append(f"{text}. Widen them.")
    within = f"No row moves the log-likelihood by more than {TOLERATED:g}."
    conclusions = problems or [within] * int(table["change"][1:].notna().any())
    changes = [*table["change"].tolist(), np.nan]
    return Accuracy(changes[1], changes[2], outside, not problems, (*conclusions, *remarks), table)


def with_finer_solution(specification: Specification, theta: Any) -> float:
    """The log-likelihood with the next more accurate solver. It is NaN if that fails."""
    with muted():
        return float(_finer_solution(specification, _Value("", np.nan, 0.0), theta, 0).value)


def _value(
    specification: Specification,
    method: str,
    theta: Any,
    key: Key,
    required: bool = False,
    once: bool = False,
) -> _Value:
    """Evaluate at `theta`. A failure raises if the value is `required`, and is otherwise noted.

    A likelihood that is needed only `once` is not compiled, unless it runs long or is random.
    """
    criterion, runs = specification.criterion(), []
    for run in range(_RUNS if criterion.is_random else 1):
        if once and not criterion.is_random:
            runs.append(_evaluate_once.on_host(criterion, theta))
        else:
            # The likelihood's own code is, or will be, compiled for many calls.
            with contextlib.nullcontext() if required else expecting(_RUNS):
                runs.append(evaluate(criterion, theta, key, run))
        status = Status(int(runs[-1].status))
        if status.failed and required:
            raise SolveError(status.advice)
        if status.failed:
            return _Value(method, np.nan, np.nan, f"With {method}: {status.advice}")
    values = np.array([run.value for run in runs])
    return _Value(method, values.mean(), values.std(ddof=1) if len(runs) > 1 else 0.0)


def _finer_solution(specification: Specification, given: _Value, theta: Any, key: Key) -> _Value:
    if specification.solver is None:
        return given._replace(method="exact already")
    if specification.solver.is_exact(specification.model):
        return given._replace(method="exact already")
    solver = specification.solver.finer()
    if solver is None:
        return _Value("", np.nan, np.nan, "There is no higher order. Compare with jd.Smolyak().")
    method = filter_checks.label(solver)
    filter = specification.filter
    filter = CentralDifferenceKalman() if filter.needs_linear_model else filter
    try:
        finer = specification.with_methods(solver=solver, filter=filter)
        return _value(finer, method, theta, key, once=isinstance(solver, GlobalSolver))
    except Error as problem:
        return _Value(method, np.nan, np.nan, str(problem))


def _finer_filter(specification: Specification, given: _Value, theta: Any, key: Key) -> _Value:
    """The value by a more accurate filter.

    A Gaussian filter is compared with a particle filter if one is precise enough, since a higher
    level would still be Gaussian.
    """
    current = specification.filter
    if not current.is_random and exactness.approximation(specification) is None:
        return given._replace(method="exact already")
    candidates: list[Filter | None] = [current.finer()]
    if not (current.is_random or exactness.leaves_particles_to_the_user(specification)):
        candidates = [TwistedParticle(), SmolyakParticle(10_000), *candidates]
    noisy: list[str] = []
    for filter in candidates:
        try:
            other = specification.with_methods(filter=filter) if filter else None
        except Error:
            continue
        if other is None:
            continue
        result = _value(other, filter_checks.label(other.filter), theta, key)
        # Noise pulls a particle filter's value down, so one far above ours counts even if noisy.
        is_informative = result.error < TOLERATED or result.value - given.value > 2 * result.error
        if current.is_random or (other.filter.is_random and is_informative):
            return result
        if not other.filter.is_random:
            doubt = f"Particle filters were too noisy: {', '.join(noisy)}." if noisy else ""
            return result._replace(problem=result.problem or doubt, stays_gaussian=True)
        noisy.append(
            f"{result.method} " + ("failed" if result.problem else f"has s.d. {result.error:.3g}")
        )
    return _Value(", ".join(noisy), np.nan, np.nan, "No more accurate one can serve this model.")


def _outside(
    specification: Specification, theta: Any, key: Key, known: Evaluation | None
) -> dict[str, float]:
    """By state of the grid, the share of the periods in which its filtered mean is off the grid."""
    model, solver, criterion = specification.model, specification.solver, specification.criterion()
    if not (isinstance(solver, GlobalSolver) and model.policies):
        return {}
    lowest, highest, lower, upper = np.asarray((known or evaluate(criterion, theta, key)).ranges)
    shares = np.zeros(len(lower))
    if (lowest < lower).any() or (highest > upper).any():
        arguments = criterion, theta, run_key(criterion, key)
        with expecting(1):
            path = np.asarray(filter_checks.by_period(*arguments)[2])
        shares = np.mean((path < lower) | (path > upper), axis=0)
    return dict(zip(solver.grid_states(model), shares.tolist(), strict=True))
