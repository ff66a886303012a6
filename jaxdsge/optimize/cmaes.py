"""Hansen's covariance matrix adaptation, from the cma package."""

import warnings
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from jaxdsge.backend.keys import Key, as_generator
from jaxdsge.errors import import_extra, require_count, require_number
from jaxdsge.optimize.log_density import LogDensity
from jaxdsge.optimize.optimizer import Optimizer, ParameterBounds, SearchResult


@dataclass(frozen=True)
class CMAES(Optimizer):
    """An evolution strategy that needs no derivatives, and so serves particle filters.

    Each generation is drawn from N(m, step^2 C), and its best members update m, the step and C
    (Hansen and Ostermeier, 2001). It needs the extra `cma`. A search that saw only one value has
    not converged.

    Args:
        population: The vectors in each generation. They are evaluated together.
        step: The first generation's spread, on a scale where 1 is a big change.
        max_iterations: The most generations, for each start.
        tolerance: Stop when the log density varies by less than this. By default 1e-8, but 0.02
            for a particle filter.
    """

    population: int = 32
    _: KW_ONLY
    step: float = 0.3
    max_iterations: int = 2_000
    tolerance: float | None = None

    def __post_init__(self) -> None:
        require_count("population", self.population, 4)
        require_number("step", self.step, "above 0", lambda x: x > 0)
        require_count("max_iterations", self.max_iterations, 1)
        if self.tolerance is not None:
            require_number("tolerance", self.tolerance, "above 0", lambda x: x > 0)

    def run(
        self, density: LogDensity, box: ParameterBounds, starts: np.ndarray, key: Key
    ) -> list[SearchResult]:
        generator = as_generator(key)
        return [self._search(density, box, start, generator) for start in starts]

    def _search(
        self,
        density: LogDensity,
        box: ParameterBounds,
        start: np.ndarray,
        generator: np.random.Generator,
    ) -> SearchResult:
        """Run the strategy from one start, on a scale without bounds where 1 is a big change."""
        support, origin, count = box.support, box.support.points(start), len(start)
        is_random = density.criterion.is_random
        options = {
            "popsize": self.population,
            "maxiter": self.max_iterations,
            "tolfun": self.tolerance or (0.02 if is_random else 1e-8),
            "randn": lambda *shape: generator.standard_normal(shape),
            "seed": np.nan,  # which leaves NumPy's global generator alone
            "verbose": -9,
            "signals_filename": "",
        }
        if is_random:
            options["tolx"] = 1e-3  # Finer steps would only chase the noise.
        # The package needs two dimensions, so one parameter gets an idle companion.
        strategy = _cma().CMAEvolutionStrategy(np.zeros(max(count, 2)), self.step, options)

        def values(steps: Any) -> np.ndarray:
            return support.values(origin + box.units * np.array(steps)[:, :count])

        lowest, highest = np.inf, -np.inf
        while not strategy.stop():
            steps = strategy.ask()
            log_densities = np.where(
                box.holds(values(steps)), density.batch(values(steps)).value, -np.inf
            )
            solved = np.isfinite(log_densities)
            lowest = log_densities[solved].min(initial=lowest)
            highest = log_densities[solved].max(initial=highest)
            # Vectors with no solution rank last, and among themselves by how far they strayed.
            strayed = np.linalg.norm(np.array(steps) - strategy.mean, axis=1)
            worst = -log_densities[solved].min() if solved.any() else 1e100
            strategy.tell(
                steps,
                np.where(solved, -log_densities, worst + (1 + abs(worst)) * (1 + strayed)).tolist(),
            )
        # Under noise the best vector seen is a lucky one, and the mean is the better estimate.
        ends = np.vstack([values([strategy.mean, strategy.best.x]), start])
        log_densities = density.batch(ends).value
        best = 0 if np.isfinite(log_densities[0]) and is_random else int(log_densities.argmax())
        finished, flat = "maxiter" not in strategy.stop(), not highest > lowest
        return SearchResult(ends[best], log_densities[best], strategy.countevals, finished, flat)


def _cma() -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # It remarks on plotting back ends.
        return import_extra("cma", "cma", "CMAES")
