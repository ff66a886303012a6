"""The growth model's bootstrap filter in the `particles` package, for particle_speed.py.

That package needs an older NumPy than JAX does, so this runs in an environment of its own. It reads
the policy and the data as a line of JSON, and answers each line that names a form with a timed run.
"""

import json
import sys
import time

import numpy as np
import particles
from particles import distributions as laws
from particles import state_space_models as models

p = json.loads(sys.stdin.readline())
data, errors = np.array(p["data"]), np.array(p["errors"])


def chebyshev(x: np.ndarray) -> list:
    values = [1.0, x]
    for _ in range(3):
        values.append(2 * x * values[-1] - values[-2])
    return values


def with_observables(k: np.ndarray, a: np.ndarray) -> np.ndarray:
    in_k = chebyshev((2 * k - p["lower"] - p["upper"]) / (p["upper"] - p["lower"]))
    in_a = chebyshev(a / 0.3)
    terms = zip(p["coefficients"], p["degrees"], strict=True)
    hours, alpha, theta = sum(c * in_k[i] * in_a[j] for c, (i, j) in terms), p["alpha"], p["theta"]
    output = np.exp(a + alpha * np.log(k) + (1 - alpha) * np.log(hours))
    consumption = theta / (1 - theta) * (1 - alpha) * output / hours * (1 - hours)
    return np.column_stack([k, a, output, output - consumption, hours])


class Growth(models.StateSpaceModel):
    """As the package's manual writes a model."""

    def PX0(self) -> laws.ProbDist:
        return laws.IndepProd(laws.Dirac(p["capital_next"]), laws.Normal(scale=p["stderr Ea"]))

    def PX(self, t: int, last: np.ndarray) -> laws.ProbDist:
        capital = with_observables(*last.T)[:, 3] + (1 - p["delta"]) * last[:, 0]
        return laws.IndepProd(
            laws.Dirac(capital), laws.Normal(p["rho"] * last[:, 1], p["stderr Ea"])
        )

    def PY(self, t: int, last: np.ndarray, now: np.ndarray) -> laws.ProbDist:
        return laws.IndepProd(*map(laws.Normal, with_observables(*now.T)[:, 2:].T, errors))


class Tuned(particles.FeynmanKac):
    """By hand, without the package's distributions, and with one policy evaluation a period."""

    def M0(self, count: int) -> np.ndarray:
        return self.M(0, with_observables(np.full(count, p["capital"]), np.zeros(count)))

    def M(self, t: int, last: np.ndarray) -> np.ndarray:
        shocks = p["stderr Ea"] * np.random.standard_normal(len(last))
        return with_observables(
            last[:, 3] + (1 - p["delta"]) * last[:, 0], p["rho"] * last[:, 1] + shocks
        )

    def logG(self, t: int, last: np.ndarray, now: np.ndarray) -> np.ndarray:
        squares = sum(((now[:, 2 + i] - data[t, i]) / errors[i]) ** 2 for i in range(3))
        return -squares / 2 - np.log(np.sqrt(2 * np.pi) * errors).sum()


rest = with_observables(np.full(1, p["capital"]), np.zeros(1))[0]
p["capital_next"] = rest[3] + (1 - p["delta"]) * rest[0]
FORMS = {"usual": models.Bootstrap(Growth(), list(data[:, None])), "tuned": Tuned(len(data))}
for line in sys.stdin:
    started = time.perf_counter()
    run = particles.SMC(
        fk=FORMS[line.strip()], N=p["particles"], resampling="systematic", ESSrmin=0.5
    )
    run.run()
    print(json.dumps([time.perf_counter() - started, run.logLt]), flush=True)
