"""GMM, simulated moments and indirect inference, as users see them."""

from collections.abc import Callable, Sequence
from typing import Any

from jaxdsge.backend.keys import Key
from jaxdsge.errors import Error, ModelError, require_count, suggestion
from jaxdsge.model.calibration import Params
from jaxdsge.model.model import Model, require_model
from jaxdsge.moment_matching.closed_form import ClosedForm
from jaxdsge.moment_matching.on_data import OnData
from jaxdsge.moment_matching.statistics import ListedMoments, Statistic, UserStatistic
from jaxdsge.moment_matching.var import VAR, Autoregression
from jaxdsge.readers.observations import Data
from jaxdsge.solution.solve import default_solver
from jaxdsge.solvers.perturbation.solver import Perturbation
from jaxdsge.solvers.solver import Solver, require_solver

_REPLICATIONS, _BURN_IN = 20, 500


class GMM(OnData):
    """Match the closed-form moments of a pruned solution. It serves wherever a likelihood does.

    The estimate minimises (m - m(theta))' W (m - m(theta)), where m holds the data's moments
    (Hansen, 1982). The model's, m(theta), are those of Andreasen, Fernandez-Villaverde and
    Rubio-Ramirez (2018).

    Args:
        model: The moments of its observables include their measurement errors.
        data: A column for each variable that the moments name. NaN marks a missing value.
        moments: Such as `["mean(Y)", "std(Y - Y(-1))", "corr(Y, C(-1))"]`.
        solver: A pruned `Perturbation`; by default of first order.
        params: Values that replace the calibration's in every evaluation, unless it gives its own.
        weighting: "two-step", "diagonal", or a matrix.
        covariance: Of the data's moments: "hac", "model" (simulated at the first step's
            estimate), or a matrix.
        hac_lags: Of Newey and West's (1987) covariance. By default Andrews's (1991) AR(1) rule,
            but at least 4 (T / 100)^(2/9).
        burn_in, key: For `covariance="model"`.
    """

    def __init__(
        self,
        model: Model,
        data: Data,
        moments: Sequence[str],
        solver: Solver | None = None,
        *,
        params: Params | None = None,
        weighting: Any = "two-step",
        covariance: Any = "hac",
        hac_lags: int | None = None,
        burn_in: int = _BURN_IN,
        key: Key = 0,
    ):
        require_model(model)
        solver = Perturbation() if solver is None else solver
        require_solver(solver)
        if not (isinstance(solver, Perturbation) and solver.has_closed_form):
            raise Error(
                f"GMM needs a pruned jd.Perturbation without skewness, not {solver!r}: no other "
                "solution has moments in closed form. Use jd.SimulatedMoments."
            )
        statistic = ListedMoments.parse(moments, model.structure.variables)
        options = params, weighting, covariance, hac_lags, burn_in, key
        super().__init__(model, data, statistic, solver, ClosedForm(statistic), *options)


class SimulatedMoments(OnData):
    """Match any moments of any solution, by simulation. The other arguments are as in `GMM`.

    m(theta) is the mean over R simulated samples, which multiplies the estimates' covariance by
    1 + 1/R (Duffie and Singleton, 1993).

    Args:
        moments: They can also be like `"kurtosis(Y)"` or `"corr(abs(Y), log(C(-1)))"`.
        solver: By default that of `jd.solve`.
        replications: How many samples like the data are simulated.
        burn_in: The periods that are dropped before each.
        key: It fixes their draws, which are the same for all parameters.
    """

    def __init__(
        self,
        model: Model,
        data: Data,
        moments: Sequence[str],
        solver: Solver | None = None,
        *,
        params: Params | None = None,
        weighting: Any = "two-step",
        covariance: Any = "hac",
        hac_lags: int | None = None,
        replications: int = _REPLICATIONS,
        burn_in: int = _BURN_IN,
        key: Key = 0,
    ):
        require_model(model)
        require_count("replications", replications, 1)
        solver = default_solver(model) if solver is None else solver
        statistic = ListedMoments.parse(moments, model.structure.variables)
        options = params, weighting, covariance, hac_lags, burn_in, key
        super().__init__(model, data, statistic, solver, replications, *options)


class IndirectInference(OnData):
    """Match an auxiliary statistic, by simulation. The rest is as in `SimulatedMoments`.

    The statistic of the data is set against its mean over simulated samples of the same length
    (Smith, 1993; Gourieroux, Monfort and Renault, 1993).

    Args:
        auxiliary: A `VAR`, by default with one lag. Or a JAX function from the series, by name,
            to an array or to arrays by name.
        series: The variables that it sees, in order. By default the observables.
        covariance: By default "hac" for a `VAR`, and "model" for a function.
    """

    def __init__(
        self,
        model: Model,
        data: Data,
        auxiliary: VAR | Callable[[dict[str, Any]], Any] | None = None,
        solver: Solver | None = None,
        *,
        series: Sequence[str] | None = None,
        params: Params | None = None,
        weighting: Any = "two-step",
        covariance: Any = None,
        hac_lags: int | None = None,
        replications: int = _REPLICATIONS,
        burn_in: int = _BURN_IN,
        key: Key = 0,
    ):
        require_model(model)
        require_count("replications", replications, 1)
        solver = default_solver(model) if solver is None else solver
        statistic = _auxiliary(VAR() if auxiliary is None else auxiliary, _series(model, series))
        options = params, weighting, covariance, hac_lags, burn_in, key
        super().__init__(model, data, statistic, solver, replications, *options)


def _series(model: Model, given: Sequence[str] | None) -> tuple[str, ...]:
    """The checked names of the series that an auxiliary statistic sees."""
    names = model.observables if given is None else [given] if isinstance(given, str) else given
    variables = model.structure.variables
    if not isinstance(names, Sequence) or not names:
        raise ModelError("Name the variables that the statistic sees, as in series=['Y', 'C'].")
    for name in names:
        if name not in variables:
            raise ModelError(f"series: '{name}' is no variable.{suggestion(name, variables)}")
        if names.count(name) > 1:
            raise ModelError(f"series lists '{name}' twice.")
    return tuple(names)


def _auxiliary(given: object, series: tuple[str, ...]) -> Statistic:
    if isinstance(given, VAR):
        return Autoregression(series, given)
    if not callable(given) or isinstance(given, type):
        raise Error(
            f"auxiliary must be like jd.VAR(2), or a function of the series, not {given!r}."
        )
    return UserStatistic(series, given)
