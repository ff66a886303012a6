"""A new particle filter, which draws the shocks with 1.5 times their spread."""

from dataclasses import dataclass

import numpy as np

import jaxdsge as jd
from jaxdsge.filters.particle.propagation import Proposal
from jaxdsge.filters.particle.recursion import ParticleFilter
from jaxdsge.filters.standardised_noise import log_density, log_normal


@dataclass(frozen=True)
class WideParticle(ParticleFilter):
    def propose(self, form, period, observed, mean, plan):
        def draw(predicted_state, cached, normal):
            wide = 1.5 * normal
            log_proposal = log_normal(normal) - len(normal) * np.log(1.5)
            return wide, log_density(form.transition.distributions, wide) - log_proposal

        return Proposal(draw), None


space = jd.StateSpace(
    lambda x, e: 0.9 * x + e,
    lambda x: x,
    shock_covariance=1.0,
    noise_covariance=0.5,
    initial=(0.0, 1.0),
)
new, exact = (jd.Likelihood(space, [0.3, -1.2], filter=f)() for f in (WideParticle(), jd.Kalman()))
assert abs(new - exact) < 0.05
