"""Result codes: how compiled code, which cannot raise, says what went wrong."""

import enum

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


class Status(enum.IntEnum):
    """The outcome of evaluating one parameter vector. `advice` explains the code."""

    OK = 0
    COVARIANCE_CLIPPED = 1
    INVALID_PARAMETERS = 2
    NO_STEADY_STATE = 3
    NO_STABLE_SOLUTION = 4
    MANY_SOLUTIONS = 5
    SINGULAR_LINEAR_SYSTEM = 6
    NOT_STATIONARY = 7
    UNDEFINED_ON_GRID = 8
    NOT_CONVERGED = 9
    SINGULAR_COVARIANCE = 10
    UNDEFINED_IN_FILTER = 11
    OUTSIDE_PRIOR = 12
    NO_HIGHER_ORDER = 13
    NO_PARTICLE_FITS = 14
    NO_MOMENTS = 15
    UNDEFINED_MOMENTS = 16
    NO_LOGARITHM = 17
    NO_SHOCKS_FIT = 18
    SHOCKS_NOT_UNIQUE = 19
    REGIMES_CYCLE = 20
    REGIMES_DO_NOT_END = 21
    BINDS_AT_STEADY_STATE = 22
    NO_PATH = 23

    @property
    def failed(self) -> bool:
        """Whether the log-likelihood is -inf."""
        return self > Status.COVARIANCE_CLIPPED

    @property
    def advice(self) -> str:
        return _ADVICE[self]


_ADVICE = {
    Status.OK: "Solved and filtered.",
    Status.COVARIANCE_CLIPPED: (
        "The quadrature's negative weights made a state covariance indefinite, and the filter "
        "dropped its negative part. Check the value against a higher filter level."
    ),
    Status.INVALID_PARAMETERS: (
        "A parameter is not finite, a standard deviation is negative, correlations conflict, or a "
        "Student t has too few degrees of freedom."
    ),
    Status.NO_STEADY_STATE: "No steady state was found that satisfies the equations.",
    Status.NO_STABLE_SOLUTION: "Blanchard-Kahn: the linearised model has no stable solution.",
    Status.MANY_SOLUTIONS: (
        "Blanchard-Kahn: indeterminacy. The linearised model has many stable solutions."
    ),
    Status.SINGULAR_LINEAR_SYSTEM: (
        "The linearised equations do not determine the variables. "
        "Look for an equation that repeats another, or one with no derivative."
    ),
    Status.NOT_STATIONARY: (
        "The states have no stationary distribution. At first order, start the filter with "
        "init='diffuse'. Otherwise start it with init='steady_state' or a mean and covariance, "
        "and give a global solver grid bounds for every state."
    ),
    Status.UNDEFINED_ON_GRID: (
        "The equations are not defined on the whole grid at the linear policy. Narrow the bounds."
    ),
    Status.NOT_CONVERGED: (
        "The global solver did not converge. Narrow the bounds, change the level, "
        "or raise max_iterations."
    ),
    Status.SINGULAR_COVARIANCE: (
        "The observables' covariance is singular: some combination of them is moved by no shock. "
        "Add measurement errors or drop an observable. If instead the initial covariance is huge, "
        "shrink it or use jd.CentralDifferenceKalman()."
    ),
    Status.UNDEFINED_IN_FILTER: (
        "The filter reached states at which the equations are not defined. "
        "The data may be far from what these parameters imply."
    ),
    Status.OUTSIDE_PRIOR: "A sampler proposed a value that the prior rules out.",
    Status.NO_HIGHER_ORDER: (
        "The higher-order terms are not finite. An equation may have no derivative of that order "
        "at the steady state, or a root may be too near 1. Try a lower order."
    ),
    Status.NO_PARTICLE_FITS: (
        "In some period the data were impossible for every particle. "
        "Use more particles, or measurement errors whose range is not bounded."
    ),
    Status.NO_MOMENTS: (
        "A matched variable follows a unit root, so it has no moments. "
        "Match its growth rate, or its ratio to a variable with the same trend."
    ),
    Status.UNDEFINED_MOMENTS: (
        "The model's moments are not finite: a simulation exploded, or a statistic is not defined "
        "on it. Use pruning or wider grid bounds, and let shocks move each series on its own."
    ),
    Status.NO_LOGARITHM: (
        "The option loglinear takes the logarithm of each variable, but the steady state of one "
        "is not positive."
    ),
    Status.NO_SHOCKS_FIT: (
        "In some period the inversion filter found no shocks that explain the data. The data may "
        "be beyond what these parameters can produce, some series may not respond to any shock "
        "within the period, or the recovered shocks may explode because the model is not "
        "invertible. jd.CentralDifferenceKalman() needs no such shocks."
    ),
    Status.SHOCKS_NOT_UNIQUE: (
        "In some period more than one set of plausible shocks explains the data, so the inversion "
        "filter cannot tell the state. The solution may bend back or be flat there, as at a lower "
        "bound, or there are more shocks and measurement errors than series. Use a particle "
        "filter with measurement errors."
    ),
    Status.REGIMES_CYCLE: (
        "The guesses of the periods in which the constraints bind go round in a cycle, or do not "
        "settle within max_iterations. The piecewise-linear model may have no solution there."
    ),
    Status.REGIMES_DO_NOT_END: (
        "A constraint is expected to bind beyond the horizon of jd.PiecewiseLinear(). Raise its "
        "horizon, unless the economy never returns to the steady state's regime."
    ),
    Status.BINDS_AT_STEADY_STATE: (
        "The steady state is at a constraint's limit, or in its bind regime. A piecewise-linear "
        "solution needs it strictly inside the regime to which the economy returns."
    ),
    Status.NO_PATH: (
        "No perfect-foresight path was found: Newton's method failed, also with homotopy."
    ),
}


def unless(ok: ArrayLike, code: Status) -> Array:
    """OK where `ok` holds, `code` otherwise."""
    return jnp.where(ok, jnp.int32(Status.OK), jnp.int32(code))


def first_problem(*codes: Array) -> Array:
    """The earliest code that is not OK, since later stages only inherit its NaNs."""
    result = codes[-1]
    for code in reversed(codes[:-1]):
        result = jnp.where(code != 0, code, result)
    return result
