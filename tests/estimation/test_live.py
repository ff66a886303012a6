import copy
import signal
import threading
import time

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from targets import REGRESSION, likelihood

import jaxdsge as jd
from jaxdsge.optimize.log_density import LogDensity

pytestmark = pytest.mark.filterwarnings("ignore::jaxdsge.ConvergenceWarning")


@pytest.fixture(scope="module")
def regression():
    return likelihood(REGRESSION)


@pytest.fixture
def run(regression):
    run = jd.sample_live(regression, jd.ParallelMH(burn_in=10**6), draws=10**5)
    yield run
    run.stop()
    assert run.wait(60)


def paused_after(run, sweeps):
    """Let it go on for at least this many."""
    first, deadline = run.snapshot(), time.monotonic() + 120
    run.resume()
    while (now := run.snapshot()).burn_in + now.kept < first.burn_in + first.kept + sweeps:
        assert time.monotonic() < deadline, now.error
        time.sleep(0.02)
    run.pause()
    return run.snapshot()


def test_pauses_and_glances_leave_the_draws_of_sample(regression, tmp_path):
    run = jd.sample_live(regression, key=2, checkpoint=tmp_path / "run")
    before = paused_after(run, 30)
    time.sleep(0.1)
    assert (run.state, run.snapshot().burn_in) == ("paused", before.burn_in)
    paused_after(run, 100)
    run.resume()
    posterior = run.result()
    assert run.state == "finished"
    assert_array_equal(posterior.draws["a"], jd.sample(regression, key=2).draws["a"])
    assert_array_equal(posterior.draws["a"], jd.load_results(tmp_path / "run").draws["a"])
    last = run.snapshot()
    assert pytest.approx(posterior.brooks_gelman.R, abs=0.01) == last.R
    assert_allclose(last.W, posterior.brooks_gelman.W, rtol=0.05)
    shown = last.sweeps[last.sweeps > last.burn_in] - last.burn_in - 1
    assert_array_equal(last.traces[:, -len(shown) :, 0], posterior.draws["a"][:, shown])
    with pytest.raises(jd.Error, match="has finished"):
        run.set(gamma=0.5)


def test_changes_act_compile_nothing_and_turn_the_draws_into_burn_in(run, monkeypatch):
    paused_after(run, 500)
    run.end_burn_in()
    before = paused_after(run, 100)
    assert before.kept >= 50

    monkeypatch.setattr(jax._src.compiler, "compile_or_get_cached", None)
    run.set(gamma=30, innovation=20, mutation_probability=0.5)
    changed = run.snapshot()
    assert (changed.kept, changed.burn_in) == (0, before.burn_in + before.kept)
    assert changed.settings == {"gamma": 30, "innovation": 20, "mutation_probability": 0.5}
    after = paused_after(run, 50)
    assert after.acceptance.mean() < before.acceptance.mean() - 0.1
    monkeypatch.undo()

    run.stop()
    with pytest.warns(jd.ResultWarning, match="stopped after"):
        posterior = run.result()
    assert (posterior.burn_in, posterior.draws["a"].shape[1]) == (changed.burn_in, after.kept)
    assert posterior.sampler.gamma == 30


@pytest.mark.parametrize("by", ["posterior", "acceptance"])
def test_the_worst_chains_restart_from_the_best(run, by):
    now = paused_after(run, 10)
    before = run._run.loop.progress.state.population
    rank = [before.log_density] + [now.acceptance] * (by == "acceptance")
    run.restart_worst(3, by=by)
    after = run._run.loop.progress.state.population
    moved = np.flatnonzero((after.points != before.points).any(axis=1))
    assert set(moved) == set(np.lexsort(rank)[:3])
    assert set(after.log_density[moved]) == set(np.sort(np.delete(before.log_density, moved))[-3:])


def test_controls_work_before_the_first_sweep_and_a_failure_is_reported(regression, monkeypatch):
    go, evaluate = threading.Event(), LogDensity.batch
    monkeypatch.setattr(LogDensity, "batch", lambda *own: go.wait() and evaluate(*own))
    run = jd.sample_live(regression, draws=4)
    run.set(gamma=0.25)
    run.end_burn_in()
    assert "compiling" in repr(run)
    go.set()
    assert (run.result().burn_in, run.result().sampler.gamma) == (0, 0.25)

    monkeypatch.setattr(LogDensity, "batch", lambda *_: 1 / 0)
    failing = jd.sample_live(regression)
    with pytest.raises(ZeroDivisionError):
        failing.result()
    assert failing.snapshot()[1:4:2] == ("failed", "division by zero")


@pytest.mark.filterwarnings("ignore:The run stopped")
def test_an_old_run_never_replaces_a_newer_file(regression, tmp_path):
    path, sampler = tmp_path / "run", jd.ParallelMH(burn_in=10)
    ended = jd.sample_live(regression, sampler, 10, checkpoint=path)
    ended.wait()
    jd.resume(path, 30)
    assert copy.deepcopy(ended.result()).log_posterior.shape == (32, 10)
    assert jd.load_results(path).log_posterior.shape == (32, 30)

    old = jd.sample_live(regression, sampler, 10**5, checkpoint=path, overwrite=True)
    paused_after(old, 20)
    old.save(tmp_path / "copy")
    while jd.load_results(tmp_path / "copy").log_posterior.size != size_in(path):
        time.sleep(0.02)  # The pause's own checkpoint is being written.
    jd.sample(regression, sampler, 4, checkpoint=path, overwrite=True)
    with pytest.warns(jd.ResultWarning, match="now in '.*run-2'"):
        paused_after(old, 5)
        old.stop()
        old.wait()
    assert (size_in(path), size_in(tmp_path / "run-2")) == (32 * 4, old.result().log_posterior.size)


def size_in(path):
    with np.load(path) as members:
        return members.get("draws/log_posterior", np.empty(0)).size


def test_ctrl_c_in_a_wait_and_a_late_end_of_burn_in_cost_no_draws(run, request):
    run.end_burn_in()
    paused_after(run, 60)
    run.resume()
    # A test run in the background starts with the signal ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    threading.Timer(0.2, signal.pthread_kill, (threading.get_ident(), signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt):
        run.result()
    assert not run.wait(0)
    kept = paused_after(run, 1).kept
    run.end_burn_in()
    assert run.snapshot().kept == kept > 0


def test_bad_controls_change_nothing(run, regression):
    before = paused_after(run, 5)
    for control, message in [
        (lambda: run.set(gamma=-1), "gamma"),
        (lambda: run.set(), "needs gamma"),
        (lambda: run.restart_worst(32), "at most 31"),
        (lambda: run.restart_worst(1, by="luck"), "by must be"),
        (run.wait, "paused"),
        (run.result, "too few draws"),
    ]:
        with pytest.raises(jd.Error, match=message):
            control()
    assert run.snapshot().settings == before.settings
    other = jd.sample_live(regression, jd.RandomWalkMH(), draws=4)
    with pytest.raises(jd.Error, match="not RandomWalkMH"):
        other.set(gamma=1)
    other.end_burn_in()
    assert other.result().finished
