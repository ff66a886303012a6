"""Which programs are optimised, and that those that are not give the same results."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from jaxdsge.backend.compiler import effort
from jaxdsge.backend.compiler.effort import expecting, jit_to_suit
from jaxdsge.backend.system.threads import in_background, rehearse


def power(matrix, exponent):
    return lax.scan(lambda product, _: (product @ matrix, None), matrix, length=exponent - 1)[0]


def test_the_cost_counts_each_turn_of_a_loop():
    assert jit_to_suit(power, 1).cost(np.eye(5), 11) == (1, 10, 10 * 5**3)


@pytest.mark.parametrize(("calls", "is_refused"), [(1, True), (10**6, False)])
def test_only_much_work_is_optimised(calls, is_refused, monkeypatch):
    monkeypatch.setattr(effort, "_UNOPTIMISED", {"no_such_option": 0})
    function = jit_to_suit(power, 1)
    function(np.eye(5), 11)
    with expecting(calls):
        if is_refused:
            with pytest.raises(Exception, match="no_such_option"):
                function(np.eye(5), 11)
        else:
            function(np.eye(5), 11)


def test_the_results_are_the_same_and_it_can_be_traced():
    function, matrix = jit_to_suit(power, 1), np.random.default_rng(0).normal(size=(5, 5))
    expected = np.linalg.matrix_power(matrix, 4)
    with expecting(1):
        assert_allclose(function(matrix, 4), expected)
        assert_allclose(jax.jit(lambda: function(matrix, 4))(), expected)
        assert_allclose(jax.grad(lambda x: function(x, 4)[0, 0])(jnp.eye(1)), [[4.0]])


def test_work_that_is_still_queued_is_done_by_whoever_waits_for_it():
    release = threading.Event()
    blocking = in_background(lambda: release.wait(60))
    waiting = in_background(threading.get_ident)
    assert waiting() == threading.get_ident()
    release.set()
    assert blocking()


def test_a_thread_that_waits_does_the_rehearsals_that_are_still_wanted():
    begun, release, threads = threading.Event(), threading.Event(), []
    blocking = in_background(lambda: (begun.set(), release.wait(60))[1])
    rehearse(lambda: threads.append(None))()
    rehearse(lambda: 1 / 0)
    rehearse(lambda: (threads.append(threading.get_ident()), release.set()))
    assert begun.wait(60) and blocking() and threads == [threading.get_ident()]
