"""Targets whose answers are known, and small models to sample."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats

import jaxdsge as jd
from jaxdsge.backend.keys import as_generator, as_key
from jaxdsge.backend.machine import Workload
from jaxdsge.likelihood.criterion import Criterion, Evaluation, Gradient
from jaxdsge.model.priors import Normal
from jaxdsge.numerics.support import Support
from jaxdsge.optimize.log_density import LogDensity, ParameterPrior
from jaxdsge.optimize.starts import Starts
from jaxdsge.samplers.loop import Loop

OBSERVED = np.random.default_rng(0).normal([0.4, 0.1], 1.0, (30, 2))
DATA = {"First": OBSERVED[:, 0], "Second": OBSERVED[:, 1]}
REGRESSION = """
$ModelSpec First = a + Ma; Second = a + 2 * b + Mb;
$ShockDist Ma: NORMAL, MEAN=0, SIGMA=1; Mb: NORMAL, MEAN=0, SIGMA=1;
$Priors a: NORMAL, MEAN=1, SIGMA=2; b: NORMAL, MEAN=0, SIGMA=0.5;
"""
PROCESS = """
var x; varexo e; parameters rho; rho = 0.5;
model; x = rho * x(-1) + e; end;
shocks; var e; stderr 1; var x; stderr 0.7; end;
varobs x;
estimated_params; rho, beta_pdf, 0.5, 0.2; stderr e, gamma_pdf, 1, 0.4; end;
"""


def likelihood(text, data=DATA):
    return jd.Likelihood(jd.parse(text), data, jd.Perturbation())


def process_data(periods=30):
    generator, x = np.random.default_rng(1), [0.0]
    for shock in generator.standard_normal(periods):
        x.append(0.7 * x[-1] + shock)
    return {"x": x[1:] + 0.7 * generator.standard_normal(periods)}


class _OverThePrior(Criterion):
    """A given log density, less that of a normal prior with a standard deviation of 6."""

    function: Callable = eqx.field(static=True)
    noise: float = eqx.field(static=True)

    def __call__(self, theta, key=None):
        value = self.function(theta) - stats.norm.logpdf(theta, 0, 6).sum()
        if self.noise:
            # More to the right, so that a sampler that is not exact leans one way.
            size = self.noise * (1 + 0.4 * jnp.tanh(theta[0]))
            value += size * jax.random.normal(as_key(key)) - size**2 / 2
        return Evaluation(value, jnp.int32(0))

    def gradient(self, active, theta):
        return Gradient(self(theta), jax.grad(lambda x: self(x).value)(theta), jnp.zeros(1))

    @property
    def is_random(self):
        return self.noise > 0


class Target(NamedTuple):
    density: LogDensity
    starts: Starts

    def log_density(self, points):
        rows = points.reshape(-1, points.shape[-1])
        return np.reshape(jax.vmap(self.density.criterion.function)(rows), points.shape[:-1])


def known(log_density, dimension, noise=0.0, normal=None):
    """From a JAX function of one point. With `noise`, it is multiplied by a lognormal of mean 1.

    `normal` is a guess at the distribution, as from a fit.
    """
    positions = tuple(range(dimension))
    prior = ParameterPrior(tuple(map(str, positions)), (Normal(0.0, 6.0),) * dimension)
    criterion = _OverThePrior(Workload(), log_density, noise)
    density = LogDensity(
        criterion, prior, positions, np.zeros(dimension), Support.identity(dimension)
    )

    def draw(key, count):
        if normal:
            return as_generator(key).multivariate_normal(*normal, count)
        return as_generator(key).uniform(-10, 10, (count, dimension))

    return Target(density, Starts(np.empty((0, dimension)), draw, normal, bool(normal)))


def standard_normal(x):
    return stats.norm.logpdf(x).sum()


def finished_loop(sampler, target, draws, seed=0):
    loop = Loop.start(seed, sampler, *target, draws)
    while not loop.finished:
        loop.advance(loop.progress, target.density)
    return loop


def draws_of(sampler, target, draws, seed=0):
    return finished_loop(sampler, target, draws, seed).read()[1]
