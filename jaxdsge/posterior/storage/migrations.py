"""Bring a document of an older format up to the present one."""

from typing import Any

import numpy as np


def migrated(document: dict[str, Any]) -> dict[str, Any]:
    recipe = document["likelihood"]
    if document["format"] < 2:
        recipe["model"]["source"].setdefault("at_estimation", False)
        if document["sampler"]["kind"] == "NUTS":
            document["state"].setdefault("transport", None)
        if recipe["solver"]["kind"] in ("Smolyak", "Tensor"):
            recipe["solver"]["options"]["domain"] = "box"  # Format 1 knew no other.
        if recipe["kind"] == "likelihood":
            # Format 1 kept demeaned data without their means, so results stay in those units.
            means = np.zeros(len(recipe["data"]["columns"])) if recipe["prefilter"] else None
            recipe.update(means=means, logged=False, first_row=1, loglinear=False, trends=False)
    return document
