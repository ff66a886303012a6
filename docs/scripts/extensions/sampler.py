"""A new sampler, whose steps are uniform."""

from dataclasses import dataclass

import jax
import numpy as np

import jaxdsge as jd
from jaxdsge.backend.keys import split
from jaxdsge.samplers.population.burn_in import first_population
from jaxdsge.samplers.sampler import Draws, Sampler, State


@dataclass(frozen=True)
class Chains(State):
    points: np.ndarray
    log_density: np.ndarray
    steps: int = 0


@dataclass(frozen=True)
class UniformWalk(Sampler):
    chains: int = 32
    state_type = Chains

    def init(self, key, density, starts, draws):
        return Chains(*first_population(key, density, starts, self.chains))

    def step(self, keys, state, density):
        for_move, for_density, for_decision = split(keys[0], 3)
        proposals = state.points + jax.random.uniform(
            for_move, state.points.shape, float, -0.2, 0.2
        )
        proposed = density.batch(proposals, for_density)
        accepted = state.log_density - proposed.value < jax.random.exponential(
            for_decision, (self.chains,)
        )
        points = np.where(accepted[:, None], proposals, state.points)
        values = np.where(accepted, proposed.value, state.log_density)
        parts = points, values, np.asarray(accepted, float), proposed.status[:, None]
        following = Chains(points, values, state.steps + 1, burning=state.steps < 50)
        return following, Draws(*(part[:, None] for part in parts))


model = jd.parse("""
var x; varexo e; parameters rho; rho = 0.7;
model; x = rho * x(-1) + e; end;
shocks; var e; stderr 1; end;
varobs x;
estimated_params; rho, normal_pdf, 0.6, 0.3; end;
""")
likelihood = jd.Likelihood(model, jd.solve(model).simulate(100).to_frame())
new, usual = (
    jd.sample(likelihood, own, 500).draws["rho"] for own in (UniformWalk(), jd.ParallelMH())
)
assert abs(new.mean() - usual.mean()) < 0.01
