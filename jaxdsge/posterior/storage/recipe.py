"""How a likelihood was made, as plain values from which it can be made again."""

from typing import Any

from jaxdsge.errors import Error
from jaxdsge.filters.filter import Filter
from jaxdsge.likelihood.criterion import Criterion
from jaxdsge.likelihood.initial_state import checked_init, given_states
from jaxdsge.likelihood.likelihood import Likelihood
from jaxdsge.model.model import Model
from jaxdsge.model.model_text import ModelText
from jaxdsge.numerics.probability.distributions import Distribution
from jaxdsge.posterior.storage import records
from jaxdsge.readers.model_file import reread
from jaxdsge.solvers.dynamics import Solver

Recipe = dict[str, Any]


def recipe_of(criterion: Criterion) -> Recipe:
    model, data = criterion.model, criterion.data
    laws = {name: records.of_options(law) for name, law in model.distributions.items()}
    unread = model.calibration.derived | model.calibration.unused
    recipe = {
        "model": {"source": records.plain(model.source_text), "distributions": laws},
        "data": None if data is None else records.of_table(data),
        "solver": records.of_options(criterion.solver),
        "params": {
            n: float(v) for n, v in criterion.parameter_values(None).items() if n not in unread
        },
    }
    if not isinstance(criterion, Likelihood):
        return recipe | {"kind": "moments", "conditions": criterion.described()}  # type: ignore[attr-defined]
    kind, given = checked_init(criterion.init, given_states(model.structure))
    return recipe | {
        "kind": "likelihood",
        "filter": records.of_options(criterion.filter),
        "init": kind if given is None else records.plain(given),
        "presample": criterion.kernel.presample,
        "prefilter": bool(criterion.prefilter),
    }


def obstacle(recipe: Recipe) -> str | None:
    """Why the recipe is not enough, if it is not."""
    if recipe["kind"] != "likelihood":
        return "it rests on moment conditions"
    if recipe["model"]["source"]["external_steady_state"]:
        return "its steady state is a Python function"
    return None


def model_from(recipe: Recipe) -> Model:
    """Without any external steady state."""
    source = ModelText(**recipe["model"]["source"] | {"external_steady_state": False})
    model, saved = reread(source), recipe["model"]["distributions"].items()
    laws = {name: records.options_from(law, Distribution) for name, law in saved}
    return model if laws == model.distributions else model.with_distributions(laws)


def likelihood_from(recipe: Recipe) -> Likelihood:
    if obstacle(recipe):
        raise Error(
            f"A saved run cannot hold this likelihood, because {obstacle(recipe)}. "
            "Build it as before, and pass it to jd.load_results or jd.resume as likelihood=."
        )
    init, data = recipe["init"], records.table_from(recipe["data"])
    likelihood = Likelihood(
        model_from(recipe),
        data,
        records.options_from(recipe["solver"], Solver),
        records.options_from(recipe["filter"], Filter),
        init if isinstance(init, str) else (init["mean"], init["covariance"]),
        params=recipe["params"],
        presample=recipe["presample"],
        prefilter=recipe["prefilter"],
    )
    if recipe["prefilter"]:  # Taking the means out a second time has moved the last digits.
        problem = likelihood.problem._replace(data=data)
        likelihood.adopt(problem, likelihood.filter, recipe["presample"])
    return likelihood
