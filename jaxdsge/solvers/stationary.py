"""The long-run mean and covariance of a nonlinear transition."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdsge.numerics.cholesky import semidefinite_cholesky
from jaxdsge.numerics.elimination import solve
from jaxdsge.numerics.implicit import implicit_root
from jaxdsge.numerics.linalg import solve_lyapunov
from jaxdsge.numerics.probability.gaussian import Gaussian, at_nodes, propagate
from jaxdsge.numerics.probability.quadrature import sparse_normal_rule
from jaxdsge.solvers.dynamics import Dynamics

_LEVEL = 3
_TOLERANCE = 1e-10
_MAX_ITERATIONS = 100


@jax.jit  # so that it is traced once for all the programs that start from it
def stationary_moments(dynamics: Dynamics) -> Gaussian:
    """The Gaussian whose first two moments the transition leaves unchanged; NaN if none is found.

    Iterating the transition would take as long as the slowest root. Each step here jumps to the
    fixed point of the transition's average slope instead, starting from the linear solution's.
    """
    fixed = lax.stop_gradient(dynamics)
    count = len(fixed.equations.steady_states)
    start = Gaussian(fixed.equations.steady_states, fixed.linear.stationary_covariance())
    size = jnp.sqrt(jnp.diag(start.covariance)) + 1e-4 * jnp.abs(start.mean) + 1e-12

    def unfinished(state: tuple) -> Array:
        _, change, iterations = state
        return (change > _TOLERANCE) & (iterations < _MAX_ITERATIONS)

    def improve(state: tuple) -> tuple:
        packed, _, iterations = state
        gap, slope = _unpack(_residual(packed, fixed)), _average_slope(_unpack(packed), fixed)
        step = _pack(
            Gaussian(
                solve(jnp.eye(count) - slope, gap.mean[:, None])[:, 0],
                solve_lyapunov(slope, gap.covariance),
            )
        )
        relative = jnp.abs(step) / _pack(Gaussian(size, jnp.outer(size, size)))
        change = jnp.where(jnp.isfinite(step).all(), relative.max(initial=0.0), jnp.nan)
        return packed + step, change, iterations + 1

    packed, change, _ = lax.while_loop(unfinished, improve, (_pack(start), jnp.inf, 0))
    packed = jnp.where(change <= _TOLERANCE, packed, jnp.nan)
    return _unpack(implicit_root(_residual, packed, dynamics))


def _pack(gaussian: Gaussian) -> Array:
    return jnp.concatenate([gaussian.mean[None], gaussian.covariance])


def _unpack(packed: Array) -> Gaussian:
    return Gaussian(packed[0], packed[1:])


def _factor(belief: Gaussian) -> Array:
    return semidefinite_cholesky(belief.covariance, jnp.diag(belief.covariance))[0]


def _residual(packed: Array, dynamics: Dynamics) -> Array:
    """How one period changes the mean and the covariance, which are packed into one matrix."""
    belief = _unpack(packed)
    following = propagate(
        dynamics.transition,
        belief.mean,
        _factor(belief),
        dynamics.equations.shock_factor,
        _LEVEL,
        dynamics.additive_shocks,
    )
    return _pack(following) - packed


def _average_slope(belief: Gaussian, dynamics: Dynamics) -> Array:
    rule = sparse_normal_rule(len(belief.mean), _LEVEL - 1)  # It only steers the search.
    slope = jax.jacfwd(lambda state: dynamics.transition(state, dynamics.equations.no_shock))
    return jnp.tensordot(rule.weights, at_nodes(slope, belief.mean, _factor(belief), rule), 1)
