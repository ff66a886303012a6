"""A whole likelihood evaluation of the growth model, beside dynamax's unscented filter alone.

Ours finds the steady state, the linear start and the level-3 global solution, and then filters.
dynamax is handed each vector's finished policy. Both see the same 32 vectors and 100 periods.
"""

import jax
import jax.numpy as jnp
import numpy as np
from growth_policy import DEGREES, ERRORS, finished_policy
from tables import SKIPPED, table
from timing import side_by_side

import jaxdsge as jd

# isort: split
# Importing dynamax starts JAX, which must be configured by then. Both sides get the same settings.
try:
    from dynamax import nonlinear_gaussian_ssm as dynamax
except ImportError:
    dynamax = None

BATCH = 32
PEER = "dynamax's unscented filter alone, `vmap`"


def unscented(p: dict, observations: jax.Array) -> jax.Array:
    def chebyshev(x: jax.Array) -> list:
        values = [1.0, x]
        for _ in range(3):
            values.append(2 * x * values[-1] - values[-2])
        return values

    def measurement(state: jax.Array) -> jax.Array:
        k, a, alpha, theta = state[0], state[1], p["alpha"], p["theta"]
        in_k = chebyshev((2 * k - p["lower"] - p["upper"]) / (p["upper"] - p["lower"]))
        in_a = chebyshev(a / 0.3)
        hours = sum(p["coefficients"][n] * in_k[i] * in_a[j] for n, (i, j) in enumerate(DEGREES))
        output = jnp.exp(a + alpha * jnp.log(k) + (1 - alpha) * jnp.log(hours))
        consumption = theta / (1 - theta) * (1 - alpha) * output / hours * (1 - hours)
        return jnp.array([output, output - consumption, hours])

    def transition(state: jax.Array) -> jax.Array:
        return jnp.array([measurement(state)[1] + (1 - p["delta"]) * state[0], p["rho"] * state[1]])

    shocks = jnp.diag(jnp.array([1e-12, p["stderr Ea"] ** 2]))  # dynamax needs full rank
    space = dynamax.ParamsNLGSSM(
        initial_mean=transition(jnp.array([p["capital"], 0.0])),
        initial_covariance=shocks,
        dynamics_function=transition,
        dynamics_covariance=shocks,
        emission_function=measurement,
        emission_covariance=jnp.diag(jnp.array([p[name] ** 2 for name in ERRORS])),
    )
    return dynamax.unscented_kalman_filter(
        space, observations, dynamax.UKFHyperParams(), output_fields=[]
    ).marginal_loglik


def main() -> None:
    model, data = jd.example("growth"), jd.example_data("growth_large")
    generator = np.random.default_rng(0)
    vectors = [
        ERRORS | {"tau": generator.uniform(40, 60), "alpha": generator.uniform(0.399, 0.401)}
        for _ in range(BATCH)
    ]
    params = jax.tree.map(lambda *values: np.array(values), *vectors)
    policies = jax.tree.map(lambda *v: jnp.array(v), *(finished_policy(model, v) for v in vectors))
    likelihood = jd.Likelihood(model, data, jd.Smolyak(3), jd.SmolyakKalman(3), "steady_state")
    ours, peer = jax.jit(jax.vmap(likelihood)), jax.jit(jax.vmap(unscented, in_axes=(0, None)))
    observations = jnp.asarray(data.to_numpy())
    calls = {PEER: lambda: peer(policies, observations)} if dynamax else {}
    calls["jaxdsge, everything, `vmap`"] = lambda: ours(params)
    calls["jaxdsge, everything, `likelihood.batch`"] = lambda: likelihood.batch(params)
    times = side_by_side(calls)
    rows = [] if dynamax else [{"": PEER, "µs per vector": SKIPPED}]
    for name, (first, later) in times.items():
        rows.append(
            {
                "": name,
                "µs per vector": 1e6 * later / BATCH,
                "Ratio": later / times[PEER][1] if dynamax else None,
                "First call (s)": first,
                "Mean log-likelihood": f"{np.mean(calls[name]()):.2f}",
            }
        )
    table(rows)


if __name__ == "__main__":
    main()
