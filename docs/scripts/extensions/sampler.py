"""A new sampler, which proposes from the prior."""

from dataclasses import dataclass, replace

import numpy as np

import jaxdsge as jd
from jaxdsge.samplers.metropolis.burn_in import first_points
from jaxdsge.samplers.sampler import Draws, Sampler, State


@dataclass(frozen=True)
class Chains(State):
    points: np.ndarray
    log_density: np.ndarray
    steps: int = 0


@dataclass(frozen=True)
class PriorMH(Sampler):
    chains: int = 32
    state_type = Chains

    def init(self, target, generator, draws):
        return Chains(*first_points(target, self.chains, generator))

    def step(self, state, target, generator, most):
        proposals = target.draw_prior(generator, self.chains)
        proposed, status = target.afresh(generator, proposals)
        odds = proposed - state.log_density
        odds += target.log_prior(state.points) - target.log_prior(proposals)
        accepted = -generator.standard_exponential(self.chains) < odds
        points = np.where(accepted[:, None], proposals, state.points)
        density = np.where(accepted, proposed, state.log_density)
        state = replace(state, points=points, log_density=density, steps=state.steps + 1)
        draws = Draws(*(x[:, None] for x in (points, density, 1.0 * accepted, status[:, None])))
        return replace(state, burning=state.steps < 50), draws


model = jd.parse("""
var x; varexo e; parameters rho; rho = 0.7;
model; x = rho * x(-1) + e; end;
shocks; var e; stderr 1; end;
varobs x;
estimated_params; rho, normal_pdf, 0.6, 0.3; end;
""")
likelihood = jd.Likelihood(model, jd.solve(model).simulate(100).to_frame())
new, usual = (jd.sample(likelihood, own, 500).draws["rho"] for own in (PriorMH(), jd.ParallelMH()))
assert abs(new.mean() - usual.mean()) < 0.01
