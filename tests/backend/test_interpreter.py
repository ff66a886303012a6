"""The NumPy interpreter against XLA, which runs the same traced programs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxdsge as jd
from jaxdsge.backend.compiler import interpreter
from jaxdsge.backend.compiler.interpreter import jit_when_hot
from jaxdsge.solvers.driver import set_up, solve_vector

MATRIX = np.random.default_rng(0).normal(size=(5, 5))
ROWS = np.array([3, 0, 7, -2, 3])  # with a repeat, and one out of bounds


def edges(a, i):
    x = jnp.concatenate([a[0], jnp.array([0.0, jnp.inf, -jnp.inf, jnp.nan, 2.5, -0.5])])
    functions = (jnp.log, jnp.sqrt, jnp.sign, jnp.round, lax.rsqrt, jax.scipy.special.erfc)
    others = x**-2, x**0.3, 1 / x, jnp.maximum(x, 0), x.max(), x.argmax(), x.cumsum(), x % 0.7
    return [f(x) for f in functions], others, lax.div(i, -2), i // 2, (3 * a).astype(int)


def layouts(a, i):
    return (
        lax.pad(a, 7.0, [(1, 0, 2), (0, 2, 0)]),
        a[::-2, 1:4].T.reshape(-1),
        jnp.split(a, [1, 3], axis=1),
        jnp.stack(jnp.unstack(a), axis=1),
        jnp.tile(a, (2, 1)),
        lax.dynamic_slice(a, (i[2], i[0]), (2, 3)),
        lax.dynamic_update_slice(a, jnp.eye(2), (i[2], i[1])),
        jnp.einsum("bij,jkb->bki", a[None] * a[:, None], a[:, :3, None] + a[:, None]),
    )


def indexing(a, i):
    def of_row(row, j):
        return row[j], row.at[j].add(1.0), lax.dynamic_slice(row, (j,), (2,))

    wide, twice = jnp.tile(a[:, :, None] + a[0], (1, 1, 200)), np.array([[2, 0], [2, 1]])
    return (
        [a.at[i].get(mode=mode) for mode in ("clip", "fill")],
        [a.at[:, i].add(a, mode=mode) for mode in ("clip", "drop")],
        a[i[:2, None], i[None, 3:]],
        a.at[i[:3]].set(2 * a[:3]),
        jax.vmap(of_row)(a, i),
        jax.grad(lambda b: jnp.sum(b[i[:2]] ** 2))(a),
        # Large ones take another route, if all their indices exist.
        [wide.at[:, rows].get(mode="fill") for rows in (twice, i)],
        [wide.at[:, rows].add(wide[:, twice], mode="drop") for rows in (twice, i[twice])],
        jax.vmap(lambda b: b[twice], in_axes=2, out_axes=1)(wide),
    )


def factorisations(a, _):
    left, values, right = jnp.linalg.svd(a[:, :3], full_matrices=False)
    return (
        jnp.linalg.solve(a, a.T),
        jax.grad(lambda b: jnp.linalg.solve(b, a[0]).sum())(a),
        jnp.isfinite(jnp.linalg.inv(0 * a)).all(),
        lax.linalg.triangular_solve(a, a[:2], left_side=False, transpose_a=True),
        left * values @ right,
        jnp.linalg.svd(a * jnp.nan, compute_uv=False),
        jnp.linalg.qr(a[:, :3]),
        jnp.sort(jnp.abs(jnp.linalg.eigvals(a))),  # Sorting has no rule: it is compiled alone.
    )


def control(a, i):
    return (
        lax.scan(lambda total, row: (total / 2 + row, total[0]), a[0], a, reverse=True),
        lax.fori_loop(0, 4, lambda k, x: x * a[k], a[4]),
        lax.while_loop(lambda x: x.sum() < 50, lambda x: 1 + 2 * x * x, a[1]),
        jax.vmap(lambda x: lax.while_loop(lambda y: y < 9, lambda y: y + 2, x))(a[0]),
        lax.switch(i[2], [jnp.sin, jnp.cos, jnp.exp], a),
    )


def assert_same(found, expected, tolerance):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
        np.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("function", [edges, layouts, indexing, factorisations, control])
def test_operations_mean_what_they_mean_to_xla(function):
    both = jit_when_hot(function)
    assert_same(both.interpreted(MATRIX, ROWS), both.compiled(MATRIX, ROWS), 1e-12)


def test_a_perturbation_is_the_same_either_way_and_needs_no_compiler(monkeypatch):
    model, solver = jd.example("growth"), jd.Perturbation(2)
    theta = model.calibration.vector(model.params)
    arguments = model.structure, solver, theta, set_up(model, solver, theta)
    both, compiled = jit_when_hot(solve_vector, (0, 1)), []
    monkeypatch.setattr(
        interpreter, "_compiled", lambda primitive, _: lambda *_: compiled.append(primitive)
    )
    found, expected = both.interpreted(*arguments), both.compiled(*arguments)
    assert not compiled
    assert_same(found.expansions, expected.expansions, 1e-9)


def test_a_long_loop_is_handed_to_the_compiler_half_way():
    """Interpreted, its 200 million steps would take a quarter of an hour."""
    total = jit_when_hot(lambda n: jax.lax.fori_loop(0, n, lambda i, x: x + i, 0))
    assert total.on_host(10) == 45
    assert total.on_host(200_000_000) == 100_000_000 * 199_999_999


def test_a_program_is_compiled_once_it_has_run_often():
    double, calls = jit_when_hot(lambda x: 2 * x), []
    compiled = double.compiled

    class Counting:
        trace = staticmethod(compiled.trace)

        def __call__(self, x):
            calls.append(x)
            return compiled(x)

    double.compiled = Counting()
    assert [double.on_host(float(n)) for n in range(600)] == list(range(0, 1200, 2))
    assert calls == list(range(501, 600))
    assert jax.grad(double)(1.0) == 2
