"""Traces kept on disk: used when all is the same, and never otherwise."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sympy
from models import ASSET

import jaxdsge as jd
from jaxdsge.backend.compiler import traces
from jaxdsge.backend.digest import exact_digest
from jaxdsge.model.structure import SteadyFunction

X = np.array([1.0, 2.0])


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Each call is a new start. It returns `factor` times x, and whether that was traced."""
    monkeypatch.setattr(traces, "cache_folder", lambda: tmp_path)

    def run(factor, x=X, subject=None):
        traced = []

        def scale(x):
            traced.append(True)
            return factor * x

        result = jax.jit(lambda x: traces.remembered(scale, subject or factor, x))(x)
        np.testing.assert_array_equal(result, factor * x)
        return bool(traced)

    return run


def test_only_the_same_subject_shapes_settings_and_source_skip_tracing(run, monkeypatch):
    assert [run(2.0), run(2.0), run(2.0, X + 1)] == [True, False, False]
    assert run(3.0)
    assert run(2.0, X[:1])
    with jax.numpy_rank_promotion("warn"), jax.default_matmul_precision("highest"):
        assert run(2.0)
    monkeypatch.setattr(traces, "_SOURCE", b"another release")
    assert run(2.0)


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:99] + b[:98:-1]])
def test_a_damaged_file_is_replaced(run, tmp_path, damage):
    run(2.0)
    (file,) = (tmp_path / "traces").iterdir()
    file.write_bytes(damage(file.read_bytes()))
    assert [run(2.0), run(2.0)] == [True, False]


def test_a_file_under_the_name_of_another_is_not_believed(run, tmp_path):
    assert run(2.0) and run(3.0)
    one, other = (tmp_path / "traces").iterdir()
    other.write_bytes(one.read_bytes())
    assert sorted([run(2.0), run(3.0)]) == [False, True]


def test_a_folder_that_cannot_be_written_costs_only_time(run, tmp_path):
    (tmp_path / "traces").write_text("in the way")
    assert [run(2.0), run(2.0)] == [True, True]


def test_nothing_is_kept_of_a_users_function(run, tmp_path):
    assert all(run(2.0, subject=SteadyFunction(jnp.sin, (), (), True)) for _ in range(2))
    assert not list(tmp_path.iterdir())


def test_nothing_is_kept_if_the_user_opts_out(monkeypatch):
    monkeypatch.setenv("JAXDSGE_CONFIGURE", "0")
    assert traces.cache_folder() is None


def test_whatever_differs_has_another_identity():
    x, tiny = sympy.Symbol("x"), 1 + 2**-52
    values = [0, 0.0, -0.0, False, "0", None, (), [], ((),), (0,), (0, 1), (1, 0), 1.0, tiny]
    values += [x, sympy.Symbol("x", positive=True), x * 1.0, x * tiny, sympy.sin(x), sympy.cos(x)]
    values += [np.zeros(2), np.zeros((2, 1)), np.zeros(2, int), jd.Smolyak(3), jd.Tensor(3)]
    values += [jd.Smolyak(3, levels={"K": 2}), jd.Smolyak(3, tolerance=1e-9), jd.StudentT(5)]
    identities = list(map(exact_digest, values))
    assert None not in identities
    assert len(set(identities)) == len(values)


def test_a_model_has_an_identity_until_a_user_extends_it():
    @dataclasses.dataclass(frozen=True)
    class Own(jd.Smolyak):
        pass

    one, same, other = (
        exact_digest(jd.parse(text).structure)
        for text in (ASSET, ASSET, ASSET.replace("rho *", "rho^2 *"))
    )
    assert one == same != other
    assert exact_digest(Own()) is None
    assert exact_digest(sympy.Function("f")(1)) is None
