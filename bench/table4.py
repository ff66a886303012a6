"""Table 4 of Winschel and Kraetzig (2008): the multi-country model at 4 to 22 states.

The error is the largest Euler error over all countries and 10,000 uniform points. The time is that
of a first solve with an empty compilation cache. It runs a few rows, or with --full all of them.
"""

import argparse
import sys
import tempfile
import time

import jax
from tables import table

import jaxdsge as jd

# States, operator, and for level 2 and up the paper's points, error and seconds.
PAPER = [
    (4, jd.Smolyak, [(9, 6.6e-4, 0.3), (41, 8.1e-6, 2.5), (137, 9.3e-7, 24.0)]),
    (4, jd.Tensor, [(81, 4.9e-5, 2.5), (625, 1.8e-7, 88.5)]),
    (6, jd.Smolyak, [(13, 6.2e-4, 0.7), (85, 5.1e-5, 12.5), (389, 9.3e-7, 201.5)]),
    (6, jd.Tensor, [(729, 6.5e-5, 54.09)]),
    (8, jd.Smolyak, [(17, 5.9e-4, 1.3), (145, 3.5e-5, 29.9)]),
    (10, jd.Smolyak, [(21, 7.5e-4, 2.3), (221, 4.0e-5, 69.2)]),
    (12, jd.Smolyak, [(25, 4.4e-4, 3.8), (313, 4.8e-5, 157.8)]),
    (14, jd.Smolyak, [(29, 4.3e-4, 5.7), (421, 3.7e-5, 339.1)]),
    (16, jd.Smolyak, [(33, 4.5e-4, 8.5), (545, 4.0e-5, 724.1)]),
    (18, jd.Smolyak, [(37, 3.7e-4, 12.2), (685, 2.6e-5, 1819.4)]),
    (20, jd.Smolyak, [(41, 3.3e-4, 17.1), (841, 1.9e-5, 2107.4)]),
    (22, jd.Smolyak, [(45, 3.3e-4, 23.31), (1013, 1.7e-5, 4087.4)]),
]
FEW = [(4, jd.Smolyak, 3), (4, jd.Tensor, 3), (12, jd.Smolyak, 3), (22, jd.Smolyak, 2)]


def main(full: bool) -> int:
    rows, misses = [], 0
    for states, operator, levels in PAPER:
        for level, (points, error, seconds) in enumerate(levels, 2):
            if not (full or (states, operator, level) in FEW):
                continue
            model = jd.example("multi_country", countries=states // 2)
            started = time.perf_counter()
            solution = jd.solve(model, operator(level))
            elapsed = time.perf_counter() - started
            own_points, own_error = len(solution.to_frame()), solution.euler_errors(10_000).max
            missed = own_points != points or not own_error <= 3 * error
            misses += missed
            rows.append(
                {
                    "States": states,
                    "Grid": operator.__name__,
                    "Level": level,
                    "Points": own_points,
                    "Euler error": float(own_error),
                    "The paper's": error,
                    "Seconds": elapsed,
                    "The paper's seconds": seconds,
                }
                | ({"": "missed"} if missed else {})
            )
    table(rows)
    return misses


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true")
    with tempfile.TemporaryDirectory() as cache:
        jax.config.update("jax_compilation_cache_dir", cache)
        sys.exit(main(parser.parse_args().full))
