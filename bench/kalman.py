"""The Kalman likelihood's routes side by side, and what gaps and scaled shocks add to its time."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from tables import table
from timing import side_by_side

import jaxdsge as jd
from jaxdsge.filters.filter import Filtered
from jaxdsge.filters.gaussian.linear.ill_conditioned import refiltered
from jaxdsge.filters.gaussian.linear.likelihood import by_recursion, with_constant_gain
from jaxdsge.filters.gaussian.linear.stretches import Options
from jaxdsge.filters.gaussian.linear.system import with_fewest_states
from jaxdsge.filters.gaussian.recursion import GaussianFilter
from jaxdsge.filters.state_space import Space

BATCH = 32


@dataclass(frozen=True)
class OneRoute(jd.Kalman):
    """The Kalman filter held to one route. Only its log-likelihood means anything."""

    route: str

    def uses_pattern(self, states: int) -> bool:
        return False

    def run(self, space: Space, observations: Any, presample: int, key: Any) -> Filtered:
        usual = super().run(space, observations, presample, key)  # Unused parts are not compiled.
        if self.route == "Written out":
            return GaussianFilter.run(self, space, observations, presample, key)
        if self.route == "Square roots":
            failed = usual._replace(log_likelihood=np.nan, status=jd.Status.SINGULAR_COVARIANCE)
            return refiltered(space, observations, presample, failed)
        # One noise more than there are series leads to blocks.
        options = Options(presample, observations.shape[1] + (self.route == "Blocks"))
        method = by_recursion if self.route == "Recursion" else with_constant_gain
        value, _ = method(options, with_fewest_states(space), observations)
        return usual._replace(log_likelihood=value, status=jnp.int32(jd.Status.OK))


def filter_alone(likelihood: jd.Likelihood, route: str, kind: str) -> Callable[[], Any]:
    """A call that filters through the solved model, and returns the log-likelihood first."""
    criterion = likelihood.with_methods(filter=OneRoute(route)).criterion
    theta = likelihood.model.calibration.vector(likelihood.specification.base_values)
    solved, rest = eqx.partition(likelihood.specification.solved_at(theta), eqx.is_inexact_array)

    def value(solved: Any, criterion: Any) -> Any:
        return criterion.run(eqx.combine(solved, rest)).filtered.log_likelihood

    if kind == "batch":
        solved = jax.tree.map(lambda leaf: jnp.stack([leaf] * BATCH), solved)
    kinds = {"value": value, "gradient": jax.value_and_grad(value)}
    function = kinds.get(kind, jax.vmap(value, (0, None)))
    return functools.partial(jax.jit(function), solved, criterion)


def routes(title: str, likelihood: jd.Likelihood, kind: str, names: list[str]) -> dict:
    calls = {name: filter_alone(likelihood, name, kind) for name in names}
    times = side_by_side(calls, rounds=10, repeats=5)
    values = [np.mean(jax.tree.leaves(call())[0]) for call in calls.values()]
    return {"": title, "Gap in the value": np.ptp(values)} | {n: 1e3 * times[n][1] for n in names}


def irregular_samples(complete: jd.Likelihood) -> dict[str, jd.Likelihood]:
    def without(*places: Any) -> jd.Likelihood:
        values = complete.data.to_numpy(copy=True)
        for place in places:
            values[place] = np.nan
        return complete.with_data(pd.DataFrame(values, complete.data.index, complete.data.columns))

    scattered = tuple(np.random.default_rng(0).integers(complete.data.shape, size=(20, 2)).T)
    scales = pd.DataFrame(1.0, complete.data.index, list(complete.model.shocks))
    scales.iloc[80:83] = [[8.0], [4.0], [0.5]]
    return {
        "Complete": complete,
        "Ragged in the last 3 rows": without(np.s_[-1, 1:], np.s_[-2, 4:], np.s_[-3, 6]),
        "20 scattered gaps": without(scattered),
        "A series starts 80 rows late": without(np.s_[:80, 3]),
        "Shocks scaled in 3 rows": complete.with_data(complete.data, shock_scales=scales),
    }


def beside_the_recursion(samples: dict[str, jd.Likelihood]) -> list[dict]:
    plain = {name: one.with_methods(filter=OneRoute("Recursion")) for name, one in samples.items()}
    times = side_by_side(samples | {f"plain {name}": one for name, one in plain.items()}, 10, 5)
    return [
        {
            "": name,
            "Time": times[name][1] / times["Complete"][1],
            "By the recursion": times[f"plain {name}"][1] / times["Complete"][1],
            "Gap in the value": abs(float(likelihood() - plain[name]())),
        }
        for name, likelihood in samples.items()
    ]


def main() -> None:
    medium = jd.Likelihood(jd.example("smets_wouters"), jd.example_data("us_medium_scale"))
    small = jd.Likelihood(
        jd.example("nk_small"), jd.example_data("us_quarterly"), filter=jd.Kalman()
    )
    tiny = jd.Likelihood(jd.example("growth"), jd.example_data("growth_small"), filter=jd.Kalman())
    on_matrices = ["De Jong", "Blocks", "Recursion", "Square roots"]
    rows = [
        routes("`smets_wouters`", medium, "value", on_matrices),
        routes("With its gradient", medium, "gradient", on_matrices[:3]),
        routes(f"`nk_small`, {BATCH} vectors", small, "batch", ["Written out", "Blocks"]),
        routes(f"`growth`, {BATCH} vectors", tiny, "batch", ["Written out", "Blocks"]),
    ]
    table(rows, "The filter alone by each route, in milliseconds:")
    rows = beside_the_recursion(irregular_samples(medium))
    table(rows, "The whole likelihood of `smets_wouters`, relative to that of complete data:")


if __name__ == "__main__":
    main()
