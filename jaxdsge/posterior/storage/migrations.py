"""Bring a document of an older format up to the present one, a format at a time."""

from typing import Any

import numpy as np

from jaxdsge.samplers.proposals.transport_map import TransportMap, monomials, points_of

Record = dict[str, Any]


def migrated(document: Record) -> Record:
    for step in (_to_format_2, _to_format_3)[document["format"] - 1 :]:
        step(document)
    return document


def _to_format_2(document: Record) -> None:
    """Fill in the options that format 1 did not have, with the values that it implied."""
    recipe = document["likelihood"]
    recipe["model"]["source"].setdefault("at_estimation", False)
    if document["sampler"]["kind"] == "NUTS":
        document["state"].setdefault("transport", None)
    if recipe["solver"]["kind"] in ("Smolyak", "Tensor"):
        recipe["solver"]["options"]["domain"] = "box"  # Format 1 knew no other.
    if recipe["kind"] == "likelihood":
        # Format 1 kept demeaned data without their means, so results stay in those units.
        means = np.zeros(len(recipe["data"]["columns"])) if recipe["prefilter"] else None
        recipe.update(means=means, logged=False, first_row=1, loglinear=False, trends=False)


def _to_format_3(document: Record) -> None:
    """Convert the sampler's state. The chains stay where they are, with their tuning.

    The old generator becomes a key, so their further random numbers are new.
    """
    seed = document.pop("generator")["state"]["state"]
    document["key"] = np.array([seed % 2**32, (seed >> 32) % 2**32], np.uint32)
    document["last_draws"] = document.pop("witness")
    document.setdefault("until_converged", False)
    if (filter := document["likelihood"].get("filter")) and filter["kind"] == "Inversion":
        filter["options"] = {"conditional": True}  # It took any start as known.
    document["correction"] = document["subject"]["unsettled"] = None
    state = document["state"]
    state["misses_mass"] = False
    if "tuning" in state:
        _population_state(state)
    elif "pilot" in state:
        if state["pilot"] is not None:
            _population_state(state["pilot"])
        standardised, log_density = (state["population"][n] for n in ("straight", "log_density"))
        state["walkers"] = {"standardised": standardised, "log_density": log_density}
        state["shape"] = _map(state["straightening"])._asdict()
    elif "power" in state:
        mixtures = [_mixture([shape], [1.0]) for shape in state["shapes"]]
        state.update(log_origin=state["log_prior"], origin=None, mixtures=mixtures)
        state["at_stage_start"] = state["origins"]
    elif "covariance" in state:
        state["chains"]["number"] = np.arange(len(state["chains"]["position"]))
        state["transport"] = state["transport"] and _map(state["transport"])._asdict()


def _population_state(state: Record) -> None:
    """Convert the state of a population of chains, in place."""
    shape, population = state["tuning"]["straightening"], state["population"]
    population["points"] = np.asarray(points_of(_map(shape), population["straight"]))
    state["mixture"] = _mixture(**state.get("mixture", {"maps": [shape], "weights": [1.0]}))
    state.update(tempering=None, additions=0, misses_mass=False)
    if "adaptation" in state:
        state["adaptation"]["converged"] = state["adaptation"]["settled"]


def _map(old: Record) -> TransportMap:
    """A transport map from format 2, which left out the zeros of its triangular form."""
    width = len(monomials(len(old["order"]))[0])
    weights = np.array([np.pad(row, (0, width - len(row))) for row in old["coefficients"]])
    return TransportMap(old["centre"], old["sizes"], old["order"], weights, old["spreads"])


def _mixture(maps: list[Record], weights: Any) -> Record:
    stacked = map(np.stack, zip(*map(_map, maps), strict=True))
    return {"maps": TransportMap(*stacked)._asdict(), "weights": np.asarray(weights)}
