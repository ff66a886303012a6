"""How a likelihood was made, as plain values from which it can be made again."""

from typing import Any

import numpy as np

from jaxdsge.errors import Error
from jaxdsge.filters.filter import Filter
from jaxdsge.likelihood.abstract import AbstractLikelihood
from jaxdsge.likelihood.likelihood import Likelihood
from jaxdsge.likelihood.sample import Sample
from jaxdsge.likelihood.scales import Scales
from jaxdsge.likelihood.specification import of_model
from jaxdsge.likelihood.state_space.initial_state import checked_init, given_states
from jaxdsge.likelihood.state_space.observation import Observation
from jaxdsge.model.model import Model
from jaxdsge.model.model_text import ModelText
from jaxdsge.model.priors import PriorDistribution
from jaxdsge.model.user_priors import Prior
from jaxdsge.numerics.probability.distributions import Distribution
from jaxdsge.posterior.storage import records
from jaxdsge.readers.model_file import reread
from jaxdsge.solvers.solver import Solver

Recipe = dict[str, Any]


def recipe_of(likelihood: AbstractLikelihood) -> Recipe:
    """The likelihood's model, data, methods and options, as docs/saved-runs.md lists them."""
    model, data = likelihood.model, likelihood.data
    laws = {name: records.of_options(law) for name, law in model.distributions.items()}
    unread = model.calibration.derived | model.calibration.unused
    recipe: Recipe = {
        "model": {"source": records.plain(model.source_text), "distributions": laws},
        "priors": records.plain(model.given_priors),
        "joint_priors": sorted({name for term in model.joint_priors for name in term.names}),
        "data": None if data is None else records.of_table(data),
        "solver": records.of_options(likelihood.solver),
        "params": {
            n: float(v) for n, v in likelihood.parameter_values(None).items() if n not in unread
        },
    }
    if getattr(likelihood.solver, "domain", None) == "auto":  # Set-up had nothing to choose.
        recipe["solver"]["options"]["domain"] = "box"
    if not isinstance(likelihood, Likelihood):
        return recipe | {"kind": "moments", "conditions": likelihood.described()}  # type: ignore[attr-defined]
    sample, observation = likelihood.specification.sample, likelihood.specification.observation
    kind, given = checked_init(likelihood.specification.init, given_states(model.structure))
    return recipe | {
        "kind": "likelihood",
        "filter": records.of_options(likelihood.filter),
        "init": kind if given is None else records.plain(given),
        "presample": sample.presample,
        "prefilter": observation.prefilter,
        "means": sample.means,
        "logged": sample.logged,
        "first_row": sample.first_row,
        **sample.scales._asdict(),
        "loglinear": observation.loglinear,
        "trends": bool(observation.trends),  # Their formulas are in the model's text.
    }


def first_difference(given: Recipe, saved: Recipe) -> str | None:
    """The first part in which two recipes differ, if any, among those that `saved` records."""
    return next((part for part in saved if not _same(given.get(part), saved[part])), None)


def _same(given: Any, saved: Any) -> bool:
    if isinstance(given, dict) and isinstance(saved, dict):
        # Earlier formats hold the included files whole, and this one what the model uses of them.
        return all(_same(given.get(key), saved[key]) for key in saved.keys() - {"included"})
    if isinstance(given, np.ndarray) and isinstance(saved, np.ndarray):
        return np.array_equal(given, saved, equal_nan=True)
    return np.array_equal(np.asarray(given, dtype=object), np.asarray(saved, dtype=object))


def obstacle(recipe: Recipe) -> str | None:
    """Why the likelihood cannot be built from the recipe; None if it can."""
    if recipe["kind"] != "likelihood":
        return "it rests on moment conditions"
    if recipe["model"]["source"] is None:
        return "its state space is a Python function"
    if recipe.get("joint_priors"):
        return "its joint prior is a Python function"
    if recipe["model"]["source"]["external_steady_state"]:
        return "its steady state is a Python function"
    return None


def model_from(recipe: Recipe) -> Model:
    """The recipe's model, without any external steady state or joint prior."""
    source = ModelText(**recipe["model"]["source"] | {"external_steady_state": False})
    model, saved = reread(source), recipe["model"]["distributions"].items()
    laws = {name: records.options_from(law, Distribution) for name, law in saved}
    model = model.with_priors(_given_priors(recipe))
    return model if laws == model.distributions else model.with_distributions(laws)


def priors_from(recipe: Recipe) -> dict[str, PriorDistribution]:
    """The recipe's priors, also where it has no model's text."""
    if recipe["model"]["source"] is not None:
        return dict(model_from(recipe).priors)
    return {name: prior.distribution() for name, prior in _given_priors(recipe).items()}


def _given_priors(recipe: Recipe) -> dict[str, Prior]:
    return {name: Prior(**fields) for name, fields in recipe.get("priors", {}).items()}


def likelihood_from(recipe: Recipe) -> Likelihood:
    """Build the likelihood again. If the recipe is not enough, the error says what to do."""
    if obstacle(recipe):
        raise Error(
            f"A saved run cannot hold this likelihood, because {obstacle(recipe)}. "
            "Build it as before, and pass it to jd.load_results or jd.resume as likelihood=."
        )
    model, init, data = model_from(recipe), recipe["init"], records.table_from(recipe["data"])
    trends = model.file_options.observation_trends if recipe["trends"] else ()
    filter = records.options_from(recipe["filter"], Filter)
    sample = Sample(data, *(recipe[name] for name in ("presample", "means", "logged", "first_row")))
    specification = of_model(
        model,
        sample._replace(scales=Scales._make(map(recipe.get, Scales._fields))),
        Observation(recipe["loglinear"], recipe["prefilter"], trends),
        records.options_from(recipe["solver"], Solver),
        filter,
        init if isinstance(init, str) else (init["mean"], init["covariance"]),
        recipe["params"],
    )
    return Likelihood.of(specification)
