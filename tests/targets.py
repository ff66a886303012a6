"""Targets whose answers are known, and small models to sample."""

import numpy as np
from scipy import stats

import jaxdsge as jd
from jaxdsge.numerics.probability.log_density import Densities
from jaxdsge.samplers.loop import Loop
from jaxdsge.samplers.target import Target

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


class Known(Target):
    """With `noise`, the density is multiplied by a lognormal of mean 1."""

    def __init__(self, log_density, dimension, noise=0.0):
        self.log_density, self.size, self.noise = log_density, dimension, noise
        self.is_noisy, self.calls = noise > 0, 0

    @property
    def dimension(self):
        return self.size

    def __call__(self, points, streams):
        self.calls += 1
        log_density = self.log_density(points)
        if self.noise:
            # More to the right, so that a sampler that is not exact leans one way.
            size = self.noise * (1 + 0.4 * np.tanh(points[:, 0]))
            log_density = log_density + size * stats.norm.ppf((streams + 0.5) / 2**32) - size**2 / 2
        return Densities(log_density, np.zeros(len(points), int))

    def draw_starts(self, generator, count):
        return generator.uniform(-10, 10, (count, self.size))

    def draw_prior(self, generator, count):
        return generator.normal(0, 6, (count, self.size))

    def log_prior(self, points):
        return stats.norm.logpdf(points, 0, 6).sum(axis=1)


def finished_loop(sampler, target, draws, seed=0):
    loop = Loop.start(sampler, target, np.random.default_rng(seed), draws)
    while not loop.finished:
        loop.advance(loop.progress, target)
    return loop


def draws_of(sampler, target, draws, seed=0):
    return finished_loop(sampler, target, draws, seed).read()[1]
