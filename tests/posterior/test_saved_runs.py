import json
import os
import signal
import subprocess
import sys
import time
import zipfile

import jax
import numpy as np
import pandas as pd
import pytest
from folders import TESTS
from marks import thoroughly
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats
from targets import DATA, PROCESS, REGRESSION, likelihood, process_data

import jaxdsge as jd
from jaxdsge.optimize.log_density import LogDensity
from jaxdsge.posterior.run import Correction, Run
from jaxdsge.posterior.storage import records

pytestmark = pytest.mark.filterwarnings("ignore::jaxdsge.ConvergenceWarning")
FORMAT_1, FORMAT_2 = TESTS / "format_1", TESTS / "format_2"
SHORT = jd.ParallelMH(4, burn_in=60)


@pytest.fixture(scope="module")
def regression():
    return likelihood(REGRESSION)


@pytest.fixture(scope="module")
def short(regression):
    return jd.sample(regression, SHORT, draws=40)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run"


def interrupt(monkeypatch, every, error=KeyboardInterrupt):
    """As Ctrl-C does: in the middle of a step."""
    calls, evaluate = [], LogDensity.batch

    def counted(self, points, keys=None):
        calls.append(None)
        if len(calls) % every == 0:
            raise error
        return evaluate(self, points, keys)

    monkeypatch.setattr(LogDensity, "batch", counted)


def assert_same_run(one, other):
    pd.testing.assert_frame_equal(one.to_frame(), other.to_frame(), check_exact=True)
    assert_array_equal(one.acceptance, other.acceptance)
    assert (one.burn_in, one.status_counts) == (other.burn_in, other.status_counts)


def test_everything_survives_the_file_and_the_loss_of_the_model(tmp_path, path):
    (tmp_path / "part.mod").write_text(PROCESS.replace("rho = 0.5", "rho = @{start}"))
    (tmp_path / "main.mod").write_text('@#include "part.mod"\n')
    model = jd.load(tmp_path / "main.mod", defines={"start": 0.6})
    data = pd.DataFrame(process_data(), pd.period_range("1990Q1", periods=30, freq="Q"))
    data.iloc[3] = np.nan
    own = jd.Likelihood(
        model.with_distributions({"e": jd.StudentT(6)}),
        data,
        jd.Perturbation(2, pruning=False),
        jd.CentralDifferenceKalman(step=2.0),
        ([0.3], [[2.0]]),
        params={"stderr x": 0.5},
        presample=2,
        prefilter=True,
    )
    posterior = jd.sample(own, SHORT, draws=40, key=3)
    posterior.save(path)
    for file in tmp_path.glob("*.mod"):
        file.unlink()
    loaded = jd.load_results(path)
    assert_same_run(loaded, posterior)
    assert repr(loaded) == repr(posterior)
    assert loaded.sampler == SHORT
    assert loaded.marginal_likelihood() == posterior.marginal_likelihood()
    assert loaded.likelihood() == own()
    assert loaded.likelihood.model.params == own.model.params
    assert loaded.likelihood.model.distributions == own.model.distributions
    pd.testing.assert_frame_equal(loaded.likelihood.data, own.data, check_exact=True)
    assert str(tmp_path).encode() not in path.read_bytes()


@pytest.mark.parametrize(
    "options",
    [
        jd.Smolyak(4, levels={"K": 2}, bounds={"K": (1, 2)}, pin_bounds=True),
        jd.Perturbation(3, skewness={"e": -1.0}),
        jd.SmolyakParticle(50, weights="uncorrected", resampling="residual"),
        jd.GeneralizedError(1.5),
    ],
)
def test_options_survive_json(options):
    record = json.loads(json.dumps(records.of_options(options)))
    assert records.options_from(record, type(options).__mro__[1]) == options


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(5, 8, name="row"),
        pd.period_range("1959-04", periods=3, freq="M"),
        pd.period_range("1959", periods=3, freq="Y"),
        pd.date_range("2001-01-01", periods=3, freq="QS"),
        pd.date_range("2001-03-24", periods=3, tz="Europe/Rome"),
        pd.Index([1959.0, 1959.25, 1959.5]),
        pd.Index(["a", "b", "c"]),
    ],
)
def test_dates_survive(index):
    table = pd.DataFrame({"x": [1.0, np.nan, 3.0]}, index)
    assert records.table_from(records.of_table(table)).index.equals(index)


@pytest.mark.filterwarnings("ignore:The run stopped")
@pytest.mark.parametrize(
    ("sampler", "every"),
    [
        (jd.ParallelMH(), 171),
        (jd.RandomWalkMH(4, burn_in=240), 97),
        (jd.IndependenceMH(4, burn_in=100), 37),
        (jd.PrefetchingMH(burn_in=100, path="rejections"), 59),
        (jd.SMC(), 5),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_run_that_is_broken_again_and_again_gives_the_same_draws(
    regression, path, monkeypatch, sampler, every
):
    whole, breaks = jd.sample(regression, sampler, draws=40), 0
    interrupt(monkeypatch, every)
    with pytest.raises(KeyboardInterrupt):
        jd.sample(regression, sampler, draws=40, checkpoint=path)
    with pytest.raises(jd.Error, match="too few draws"):
        jd.load_results(path)
    while True:
        breaks += 1
        try:
            if (resumed := jd.resume(path, likelihood=regression)).finished:
                break
        except KeyboardInterrupt:
            assert breaks < 50
    assert breaks > 1
    assert_same_run(resumed, whole)
    assert_same_run(jd.load_results(path), whole)


def test_ctrl_c_returns_what_was_drawn(regression, short, path, monkeypatch):
    interrupt(monkeypatch, 1 + 2 * (60 + 20) + 2)
    with pytest.warns(jd.ResultWarning, match="stopped after 20 of 40"):
        partial = jd.sample(regression, SHORT, draws=40)
    assert "UNFINISHED" in repr(partial)
    assert_array_equal(partial.draws["a"], short.draws["a"][:, :20])
    partial.save(path)
    assert_same_run(jd.resume(path), short)
    assert_array_equal(jd.resume(path, draws=50).draws["a"][:, :40], short.draws["a"])
    with pytest.raises(jd.Error, match="at least 50"):
        jd.resume(path, draws=45)


def test_after_kill_9_a_resumed_run_gives_the_same_draws(regression, path):
    script = f"""
import jaxdsge as jd, targets
jd.sample(targets.likelihood(targets.REGRESSION), jd.ParallelMH(4, burn_in=60), 10**5,
          checkpoint={str(path)!r}, checkpoint_every=0)
"""
    with subprocess.Popen([sys.executable, "-c", script], cwd=TESTS) as child:
        try:
            kept = None
            while kept is None and child.poll() is None:
                time.sleep(0.1)
                if path.exists():  # However often it is rewritten, it is always whole.
                    kept = json.loads(zipfile.ZipFile(path).read("run.json"))["draws"]
        finally:
            child.send_signal(signal.SIGKILL)
    assert child.returncode == -signal.SIGKILL
    (path.parent / ".run.0123abcd.partial").touch()
    assert_same_run(jd.resume(path, draws=1000), jd.sample(regression, SHORT, 1000))
    assert os.listdir(path.parent) == ["run"]


def test_an_earlier_run_is_never_overwritten_unasked(regression, short, path):
    path.write_text("precious")
    with pytest.raises(jd.Error, match="overwrite=True"):
        short.save(path)
    with pytest.raises(jd.Error, match="overwrite=True"):
        jd.sample(regression, checkpoint=path)
    with pytest.raises(jd.Error, match="not a saved jaxdsge run"):
        jd.resume(path)
    assert path.read_text() == "precious"
    short.save(path, overwrite=True)
    assert_same_run(jd.load_results(path), short)
    with pytest.raises(jd.Error, match="does not exist"):
        jd.sample(regression, checkpoint=path.parent / "none" / "run")
    with pytest.raises(jd.Error, match="pass checkpoint="):
        jd.sample(regression, checkpoint_every=5)


def test_a_full_disk_costs_neither_the_old_file_nor_the_draws(regression, short, path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    short.save(path)
    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.warns(jd.ResultWarning, match="checkpoint failed.*No space"):
        posterior = jd.sample(regression, SHORT, 40, checkpoint=path, overwrite=True)
    assert_same_run(posterior, short)
    assert path.read_bytes() == before
    assert os.listdir(path.parent) == ["run"]


def test_a_damaged_file_gives_an_error_or_the_very_same_run(short, path):
    short.save(path)
    content, generator, refused = path.read_bytes(), np.random.default_rng(0), 0
    flipped = [
        content[:i] + bytes([content[i] ^ 0x10]) + content[i + 1 :]
        for i in generator.integers(len(content), size=150)
    ]
    for damaged in [b"", content[:100], content[:-10], *flipped]:
        path.write_bytes(damaged)
        try:
            assert_same_run(jd.load_results(path), short)
        except jd.Error as problem:
            assert "damaged" in str(problem)
            refused += 1
    assert refused > 100


def test_a_newer_format_asks_for_an_upgrade(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("run.json", json.dumps({"kind": "jaxdsge run", "format": 4}))
    with pytest.raises(jd.Error, match=r"format 4, from a newer jaxdsge.*upgrade"):
        jd.load_results(path)


def test_another_likelihood_cannot_take_over_a_run(short, path):
    short.save(path)
    with pytest.raises(jd.DataError, match="other data"):
        jd.resume(path, 50, likelihood=likelihood(REGRESSION, DATA | {"First": DATA["Second"]}))
    other = jd.Likelihood(short.likelihood.model, DATA, jd.Perturbation(), params={"stderr Ma": 2})
    with pytest.raises(jd.Error, match="not the likelihood and prior that were sampled"):
        jd.resume(path, 50, likelihood=other)


@pytest.mark.filterwarnings("ignore::jaxdsge.ResultWarning")
def test_with_fresh_particles_the_data_must_be_the_same_under_each_name(path):
    def noisy(data):
        model, filter = jd.parse(REGRESSION), jd.BootstrapParticle(4)
        return jd.Likelihood(
            model, data | {"First": holed(data["First"])}, jd.Perturbation(), filter
        )

    def holed(series):
        return np.where(series == DATA["First"][3], np.nan, series)

    jd.sample(noisy(DATA), jd.RandomWalkMH(4, burn_in=0), 4, checkpoint=path)
    assert jd.resume(path, 8, likelihood=noisy(DATA)).finished
    with pytest.raises(jd.Error, match="in its data"):
        swapped = {"First": DATA["Second"], "Second": holed(DATA["First"])}
        jd.resume(path, 12, likelihood=noisy(swapped))


def test_a_key_of_another_kind_survives(regression, path):
    key = jax.random.key(0, impl="rbg")
    jd.sample(regression, SHORT, 4, key, checkpoint=path)
    assert_same_run(jd.resume(path, 8), jd.sample(regression, SHORT, 8, key))


def test_a_steady_state_in_python_must_be_given_again(path):
    own = jd.Likelihood(jd.parse(PROCESS, steady_state=lambda params: {"x": 0.0}), process_data())
    posterior = jd.sample(own, SHORT, 40, checkpoint=path)
    loaded = jd.load_results(path)
    assert loaded.marginal_likelihood() == posterior.marginal_likelihood()
    assert loaded.plot().axes
    with pytest.raises(jd.Error, match=r"Python function.*likelihood="):
        jd.resume(path, 50)
    assert jd.resume(path, 50, likelihood=own).draws["rho"].shape == (4, 50)


@pytest.mark.parametrize(
    "name", ["ParallelMH", "RandomWalkMH", "IndependenceMH", "PrefetchingMH", "SMC", "NUTS"]
)
def test_runs_of_format_1_resume_from_their_burn_in(name, path):
    """Their further random numbers are new, so they are held to the exact posterior."""
    path.write_bytes((FORMAT_1 / f"{name}.jaxdsge").read_bytes())
    run = Run.read(path)
    assert run.loop.progress.state.burning and run.loop.progress.burn_in > 0
    posterior = jd.resume(path, None if name == "SMC" else 1000)
    names, summary = list(posterior.draws), posterior.summary()
    draws = {name: values.ravel() for name, values in posterior.draws.items()}
    own = posterior.likelihood
    recomputed = own.batch(draws) + own.model.log_prior(draws)
    assert_allclose(posterior.log_posterior.ravel(), recomputed, atol=1e-8)
    reach = summary["mean"].to_numpy() + np.linspace(-6, 6, 60)[:, None] * summary["sd"].to_numpy()
    grid = dict(zip(names, np.meshgrid(*reach.T), strict=True))
    weights = special.softmax(own.batch(grid) + own.model.log_prior(grid))
    exact = [np.sum(weights * grid[name]) for name in names]
    assert (np.abs(summary["mean"] - exact) < 4 * summary["sd"] / np.sqrt(summary["ess"])).all()


@pytest.mark.parametrize("file", ["format_1/ParallelMH", "format_1/finished", "format_2/two_modes"])
def test_migrated_chains_stand_where_they_stood(file):
    run = Run.read(TESTS / f"{file}.jaxdsge")
    points, log_density = run.loop.progress.state.population
    assert_allclose(points[: len(run.last_draws[0])], run.last_draws[0], atol=1e-12)
    assert_allclose(run.density.batch(points).value, log_density, atol=1e-9)


@pytest.mark.filterwarnings("ignore:The posterior has")
def test_a_run_of_format_2_keeps_its_modes(path):
    path.write_bytes((FORMAT_2 / "two_modes.jaxdsge").read_bytes())
    posterior = jd.resume(path)
    grid = np.linspace(-4, 4, 2001)  # The second series says next to nothing about a.
    kernel = stats.norm.logpdf(DATA["First"][:, None] + 3.6, grid**2).sum(0)
    weights = special.softmax(kernel + stats.norm.logpdf(grid, 0.25))
    assert posterior.converged
    assert np.mean(posterior.draws["a"] > 0) == pytest.approx(weights[grid > 0].sum(), abs=0.03)


def test_a_finished_run_of_format_1_opens_whole():
    expected = json.loads((FORMAT_1 / "expected.json").read_text())["finished"]
    posterior = jd.load_results(FORMAT_1 / "finished.jaxdsge")
    assert posterior.sampler == SHORT
    assert_allclose(posterior.summary()["mean"], expected["mean"], rtol=1e-12)
    assert posterior.marginal_likelihood() == expected["marginal likelihood"]
    assert posterior.likelihood() == pytest.approx(expected["likelihood"], abs=1e-9)
    assert str(posterior.likelihood.data.index[0]) == "1990Q1"


@pytest.mark.parametrize("name", ["trends", thoroughly("NUTS"), thoroughly("domain")])
def test_runs_of_format_2_open_whole_and_go_on(name, path):
    """The expected values are those of the process that saved them."""
    path.write_bytes((FORMAT_2 / f"{name}.jaxdsge").read_bytes())
    expected = json.loads((FORMAT_2 / "expected.json").read_text())[name]
    posterior = jd.load_results(path)
    assert_allclose(posterior.summary()["mean"], expected["mean"], rtol=1e-12)
    assert posterior.likelihood() == pytest.approx(expected["likelihood"], abs=1e-7)
    smoothed = posterior.likelihood.smoothed()[posterior.likelihood.data.columns[0]]
    assert np.asarray(smoothed)[-1] == pytest.approx(expected["last smoothed"], abs=1e-7)
    longer = jd.resume(path, 50).draws["rho"]
    assert longer.shape[1] == 50
    assert_array_equal(longer[:, :40], posterior.draws["rho"])


@pytest.mark.filterwarnings("ignore:The model has several steady states")
def test_an_old_run_keeps_the_meaning_that_its_file_had(path):
    """Its file has each of the four things that `ModelText.reading` lists."""
    path.write_bytes((FORMAT_2 / "first_reading.jaxdsge").read_bytes())
    expected = json.loads((FORMAT_2 / "expected.json").read_text())["first_reading"]
    likelihood = jd.load_results(path).likelihood
    assert likelihood({"stderr ea": 0.8}) == pytest.approx(expected["likelihood"], abs=1e-7)
    assert likelihood.model.log_prior({"stderr ea": 1.1}) == -np.inf


def test_the_draws_can_be_read_as_the_manual_says(short, path):
    short.save(path)
    with np.load(path) as members:
        names = json.loads(members["run.json"])["subject"]["parameters"]
        assert_array_equal(members["draws/values"][..., names.index("b")], short.draws["b"])


def test_a_field_that_a_record_lacks_takes_its_default():
    assert records.restored(Correction, {"outcome": "made"}) == Correction("made")
    with pytest.raises(KeyError, match="outcome"):
        records.restored(Correction, {"filter": "Inversion()"})
