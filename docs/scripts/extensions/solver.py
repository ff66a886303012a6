"""A new solver, with rules linear in logarithms. It is exact for Brock and Mirman's model."""

from dataclasses import dataclass

import jax.numpy as jnp

import jaxdsge as jd
from jaxdsge.solvers.policy_dynamics import PolicyDynamics
from jaxdsge.solvers.solver import Solver


class LogLinearDynamics(PolicyDynamics):
    def policy(self, state):
        s, x = self.equations.steady_states, self.equations.steady_policies
        gaps = jnp.where(s > 0, s * jnp.log(jnp.where(s > 0, state / s, 1.0)), state - s)
        return x * jnp.exp(self.linear.policy @ gaps / x)


@dataclass(frozen=True)
class LogLinear(Solver):
    def solve(self, linear, prepared):
        return LogLinearDynamics(linear, linear.status)


model = jd.parse("""
var c k; varexo e;
model; c + k = exp(e) * k(-1)^0.3; 1 / c = 0.95 * 0.3 * exp(e(+1)) * k^(-0.7) / c(+1); end;
steady_state_model; k = 0.285^(1 / 0.7); c = k^0.3 - k; end;
shocks; var e; stderr 0.1; end;
""")
saved = jd.solve(model, LogLinear()).policy({"k(-1)": 0.5, "e": 0.2})["k"]
assert abs(saved - 0.285 * jnp.exp(0.2) * 0.5**0.3) < 1e-10
