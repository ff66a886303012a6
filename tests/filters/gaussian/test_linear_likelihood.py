"""The Kalman filter's fast methods, against a plain recursion in extended precision."""

import functools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import jaxdsge as jd
from jaxdsge.filters.gaussian.linear.ill_conditioned import refiltered
from jaxdsge.filters.gaussian.linear.likelihood import by_recursion, with_constant_gain
from jaxdsge.filters.gaussian.linear.stretches import Options, constant_stretches
from jaxdsge.filters.gaussian.linear.system import with_fewest_states
from jaxdsge.filters.sample_pattern import SamplePattern
from jaxdsge.filters.state_space import Space, StochasticEquation
from jaxdsge.numerics.probability.gaussian import Gaussian

STATES, SERIES, PERIODS, PRESAMPLE = 10, 3, 150, 2
# The numbers of shocks and of measurement errors. The first has a method of its own.
SHAPES = {"square": (3, 0), "more shocks": (5, 0), "errors": (3, 2)}
KINDS = ["invertible", "not invertible", "near one", "differenced", "wide", "levels", "arbitrary"]


def plain(T, R, Z, E, P, data, scales=None):
    """Each period's log density, for s' = T s + R e and y = Z s + E u, from s ~ N(0, P).

    `scales` multiplies e, by period and shock.
    """
    T, R, Z, E, P, data = (np.asarray(m, np.longdouble) for m in (T, R, Z, E, P, data))
    mean, densities = np.zeros(len(T), np.longdouble), np.zeros(len(data))
    for t, row in enumerate(data):
        impact = R if scales is None else R * scales[t]
        mean, P = T @ mean, T @ P @ T.T + impact @ impact.T
        for z, noise, y in zip(Z, np.sum(E**2, axis=1), row, strict=True):
            if not np.isnan(y):
                variance, error = z @ P @ z + noise, y - z @ mean
                gain = P @ z / variance
                mean, P = mean + gain * error, P - np.outer(gain, gain) * variance
                densities[t] -= (np.log(2 * np.pi * variance) + error**2 / variance) / 2
        P = (P + P.T) / 2
    return densities


def random_system(shape, kind, seed):
    """y_t = x_t + theta x_(t-1), for three of seven autoregressive x, in an arbitrary basis."""
    generator, (shocks, errors) = np.random.default_rng(seed), SHAPES[shape]
    normal, driving = generator.normal, STATES - SERIES
    roots = generator.uniform(-0.3, 0.9, driving)
    if kind in ("near one", "levels"):
        roots[:2] = 1 - 10 ** generator.uniform(-5, -2, 2)
    T = np.zeros((STATES, STATES))
    T[:driving, :driving] = np.diag(roots) + np.tril(normal(0, 0.1, (driving, driving)), -1)
    T[1, 0] = 0  # Two roots near one in a chain would cost every method half its digits.
    T[driving:, :SERIES] = np.eye(SERIES)
    R = np.vstack([np.eye(driving, shocks) + normal(0, 0.2, (driving, shocks)), 0 * T[:3, :shocks]])
    theta = generator.uniform(-0.9, 0.9, SERIES)
    if kind == "not invertible":
        theta[0] = 1 + 10 ** generator.uniform(-3, 0.5)
    if kind == "differenced":
        theta[:] = -1
    Z = np.hstack([np.eye(SERIES, driving), np.diag(theta)])
    Z = normal(size=Z.shape) if kind == "arbitrary" else Z
    E = np.eye(SERIES, errors) * 10 ** generator.uniform(-3, 0, errors)
    basis = np.linalg.qr(normal(size=T.shape))[0] * 10 ** generator.uniform(-0.5, 0.5, STATES)
    T, R, Z = np.linalg.solve(basis, T @ basis), np.linalg.solve(basis, R), Z @ basis
    P = scipy.linalg.solve_discrete_lyapunov(T, R @ R.T)
    P = 10 * np.eye(STATES) if kind == "wide" else (P + P.T) / 2
    state = generator.multivariate_normal(np.zeros(STATES), P, check_valid="ignore")
    data = np.empty((PERIODS, SERIES))
    for row in data:
        state = T @ state + R @ normal(size=shocks)
        row[:] = Z @ state + E @ normal(size=errors) + (1000 if kind == "levels" else 0)
    return T, R, Z, E, P, data


def space_of(T, R, Z, E, P):
    def equation(on_state, on_noise):
        count = on_noise.shape[1]
        return StochasticEquation(
            lambda s, e: on_state @ s + on_noise @ e, jnp.eye(count), (jd.Normal(),) * count, True
        )

    return Space(equation(T, R), equation(Z, E), Gaussian(jnp.zeros(len(T)), P), ())


def options_of(R, E, pattern=None, presample=PRESAMPLE):
    return Options(presample, R.shape[1] + E.shape[1], pattern)


@jax.jit
def filtered(T, R, Z, E, P, data):
    space = space_of(T, R, Z, E, P)
    result = jd.Kalman().run(space, data, PRESAMPLE, None)
    _, fast = with_constant_gain(options_of(R, E), with_fewest_states(space), data)
    return result.log_likelihood, result.status, result.contributions, fast


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("shape", SHAPES)
def test_random_systems_agree_with_the_plain_recursion(shape, kind):
    fast = []
    for seed in range(12):
        system = random_system(shape, kind, seed)
        value, status, contributions, trusted = filtered(*system)
        expected = plain(*system)
        assert status == jd.Status.OK
        assert value == pytest.approx(expected[PRESAMPLE:].sum(), rel=1e-10, abs=1e-8)
        assert_allclose(contributions, expected, rtol=1e-8, atol=1e-8)
        fast.append(trusted)
    if kind in ("invertible", "differenced") or (shape != "square" and kind == "not invertible"):
        assert np.mean(fast) > 0.8


@pytest.mark.parametrize("shape", SHAPES)
def test_missing_values(shape):
    for seed, gaps in enumerate(
        [np.s_[0], np.s_[:3, 1], np.s_[-1, 0], np.s_[::3, 2], np.s_[40:60]]
    ):
        *system, data = random_system(shape, "differenced", seed)
        data[gaps] = np.nan
        expected = plain(*system, data)[PRESAMPLE:].sum()
        assert filtered(*system, data)[0] == pytest.approx(expected, rel=0, abs=1e-8)


def irregular(shape, kind, seed):
    """A late start, scattered gaps, shocks scaled up, down and to zero, and a ragged edge."""
    *system, data = random_system(shape, kind, seed)
    gaps = [np.s_[:38, 1], np.s_[101, 0], np.s_[-1, 1:], np.s_[-2, 2]]
    if shape == "square":  # Only this shape has dummies.
        gaps += [np.s_[50], np.s_[51, 0], np.s_[77, 2], np.s_[130:133, 1]]
    for gap in gaps:
        data[gap] = np.nan
    scales = np.ones((PERIODS, SHAPES[shape][0]))
    scales[100], scales[101, 0], scales[102], scales[103:, 1] = 8, 0, 0.3, 0.5
    return *system, data, scales


def pattern_of(system):
    return SamplePattern.of(system[-2], [system[-1]])


def scaled_space(T, R, Z, E, P, scales):
    return replace(space_of(T, R, Z, E, P), shock_factors=jax.vmap(jnp.diag)(scales))


@functools.partial(jax.jit, static_argnums=(0, 1))
def in_stretches(pattern, presample, T, R, Z, E, P, data, scales):
    space = with_fewest_states(scaled_space(T, R, Z, E, P, scales))
    return with_constant_gain(options_of(R, E, pattern, presample), space, data)


@pytest.mark.parametrize(("shape", "presample"), [("square", PRESAMPLE), ("errors", 45)])
def test_gaps_and_scaled_shocks_keep_the_constant_gain(shape, presample):
    for kind in KINDS:
        fast = []
        for seed in range(6):
            system = irregular(shape, kind, seed)
            value, trusted = in_stretches(pattern_of(system), presample, *system)
            if trusted:
                assert value == pytest.approx(plain(*system)[presample:].sum(), rel=1e-10, abs=1e-8)
            fast.append(trusted)
        assert np.mean(fast) > 0.8 or kind not in ("invertible", "differenced")
    options = options_of(system[1], system[3], pattern_of(system), presample)
    stretches = constant_stretches(options, (PERIODS, SERIES), diffuse=False)
    assert sum(each.stop - each.start for each in stretches) > 0.7 * (PERIODS - presample)


@pytest.mark.parametrize(
    ("part", "place", "value"),
    [(-2, (60, 0), np.nan), (-2, (77, 2), 1.0), (-2, (20, 1), 1.0), (-1, (120, 0), 2.0)],
    ids=["another gap", "a gap filled", "an earlier start", "another scale"],
)
def test_a_sample_of_another_pattern_is_left_to_the_recursion(part, place, value):
    system = irregular("square", "invertible", 0)
    pattern = pattern_of(system)
    assert in_stretches(pattern, PRESAMPLE, *system)[1]
    system[part][place] = value
    assert not in_stretches(pattern, PRESAMPLE, *system)[1]


@pytest.mark.thorough
@pytest.mark.parametrize("kind", ["differenced", "not invertible"])
def test_the_slope_with_gaps_and_scaled_shocks(kind):
    system = irregular("square", kind, 4)
    direction = [np.random.default_rng(0).normal(0, 0.01, part.shape) for part in system]
    direction[4], direction[6] = system[4], system[6]  # These keep their symmetry and pattern.

    def moved(step):
        return [a + step * b for a, b in zip(system, direction, strict=True)]

    value, slopes = value_and_slopes(pattern_of(system), system)
    assert value == pytest.approx(plain(*system)[PRESAMPLE:].sum(), rel=1e-10)
    expected = (plain(*moved(1e-6)) - plain(*moved(-1e-6)))[PRESAMPLE:].sum() / 2e-6
    slope = sum(np.sum(a * b) for a, b in zip(slopes, direction, strict=True))
    assert slope == pytest.approx(expected, rel=1e-6)


@functools.partial(jax.jit, static_argnums=0)
@functools.partial(jax.value_and_grad, argnums=1)
def value_and_slopes(pattern, system):
    *matrices, data, scales = system
    space = replace(scaled_space(*matrices, scales), pattern=pattern)
    return jd.Kalman().run(space, data, PRESAMPLE, None).log_likelihood


@pytest.mark.thorough
def test_square_roots_follow_gaps_and_scaled_shocks():
    @jax.jit
    def by_square_roots(T, R, Z, E, P, data, scales):
        space = scaled_space(T, R, Z, E, P, scales)
        usual = jd.Kalman().run(space, data, PRESAMPLE, None)
        failed = usual._replace(log_likelihood=np.nan, status=jd.Status.SINGULAR_COVARIANCE)
        return refiltered(space, data, PRESAMPLE, failed).log_likelihood

    system = irregular("errors", "invertible", 0)
    assert by_square_roots(*system) == pytest.approx(plain(*system)[PRESAMPLE:].sum(), rel=1e-10)


def test_a_diffuse_direction_that_gaps_hide_at_first():
    """y_t = y_(t-4) + e_t: each season's first value resolves it, and has no other density."""
    T, R, Z = np.roll(np.eye(4), 1, axis=0), np.eye(4, 1), np.eye(1, 4)
    space = replace(space_of(T, R, Z, np.zeros((1, 0)), np.zeros((4, 4))), diffuse=jnp.eye(4))
    run = jax.jit(lambda data: jd.Kalman().run(space, data, 0, None).log_likelihood)
    data = np.random.default_rng(0).normal(size=(10, 4)).cumsum(axis=0) + 5
    for first_years in (0, 2):
        data[:first_years, 0] = np.nan
        expected = -(np.nansum(np.diff(data, axis=0) ** 2) + (40 - first_years) * np.log(2 * np.pi))
        assert run(data.reshape(-1, 1)) == pytest.approx(expected / 2, abs=1e-9)


def test_a_diffuse_start_keeps_the_constant_gain_through_gaps_and_scaled_shocks():
    """A random walk's steps from one known value to the next are independent."""
    data, scales = np.random.default_rng(0).normal(size=(80, 1)).cumsum(axis=0), np.ones((80, 1))
    data[[0, 1, 20, 21, 60, 79]], scales[40] = np.nan, 5
    one = np.ones((1, 1))
    space = replace(scaled_space(one, one, one, one[:, :0], 0 * one, scales), diffuse=one)
    options = Options(0, 1, SamplePattern.of(data, [scales]))
    value, _ = jax.jit(lambda: with_constant_gain(options, with_fewest_states(space), data))()
    seen = ~np.isnan(data)
    steps, variances = np.diff(data[seen]), np.diff(np.cumsum(scales**2, axis=0)[seen])
    expected = seen.sum() * np.log(2 * np.pi) + np.sum(np.log(variances) + steps**2 / variances)
    assert value == pytest.approx(-expected / 2, abs=1e-9)


def test_one_series_may_take_over_from_another_where_both_together_would_be_singular():
    T, R, Z, E, P, data = random_system("square", "invertible", 0)
    Z, E, data = np.vstack([Z, 2 * Z[0]]), np.zeros((4, 0)), np.hstack([data, 2 * data[:, :1]])
    data[70:, 0], data[:70, 3] = np.nan, np.nan
    system = T, R, Z, E, P, data, np.ones((PERIODS, 3))
    value, _ = in_stretches(pattern_of(system), PRESAMPLE, *system)
    assert value == pytest.approx(plain(*system)[PRESAMPLE:].sum(), rel=1e-10)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_covariance_that_turns_singular_is_a_failure(shape):
    """The third series repeats the first, as many periods later as the states can remember."""
    _, R, _, E, _, data = random_system(shape, "invertible", 0)
    T = np.diag([0.5, 0.5, *[0] * 8]) + np.diag([0, *[1] * 8], -1)
    R[2:], Z = 0, np.eye(STATES)[[1, 0, 9]]
    P = scipy.linalg.solve_discrete_lyapunov(T, R @ R.T)
    assert filtered(T, R, Z, 0 * E, P, data)[1] == jd.Status.SINGULAR_COVARIANCE


@pytest.mark.thorough
@pytest.mark.parametrize("shape", ["square", "errors"])
def test_derivatives_in_a_batch_of_which_a_part_needs_the_recursion(shape):
    def along(method, step, system, direction):
        T, R, Z, E, P, data = (a + step * b for a, b in zip(system, direction, strict=True))
        space = space_of(T, R, Z, E, (P + P.T) / 2)
        if method is None:
            return jd.Kalman().run(space, data, PRESAMPLE, None).log_likelihood
        return method(options_of(R, E), with_fewest_states(space), data)[0]

    def derivatives(method, system, direction):
        first = jax.grad(lambda step: along(method, step, system, direction))
        return jnp.stack(jax.jvp(first, (0.0,), (1.0,)))

    kinds = ["differenced", "not invertible", "invertible"]
    systems = [random_system(shape, kind, 4) for kind in kinds]
    systems[-1][-1][70, 0] = np.nan
    batch = [np.stack(parts) for parts in zip(*systems, strict=True)]
    direction = [np.random.default_rng(0).normal(0, 0.01, part.shape[1:]) for part in batch]
    ours, expected = (
        jax.jit(jax.vmap(functools.partial(derivatives, method), (0, None)))(batch, direction)
        for method in (None, by_recursion)
    )
    assert_allclose(ours, expected, rtol=1e-7)
