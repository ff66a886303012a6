"""The choice of a sampler and a device, and how often a run compiles its density."""

import time
from dataclasses import replace

import numpy as np
import pytest
from machines import described_gpu
from numpy.testing import assert_array_equal
from scipy import special, stats
from targets import DATA, REGRESSION, likelihood

import jaxdsge as jd
from jaxdsge.backend.machine import cpu, machine
from jaxdsge.estimation import plan
from jaxdsge.likelihood.filter_criterion import FilterCriterion
from jaxdsge.optimize.log_density import LogDensity
from jaxdsge.posterior.run import Run


@pytest.fixture(scope="module")
def regression():
    return likelihood(REGRESSION)


@pytest.mark.parametrize(("cores", "cheap", "costly"), [(2, 32, 8), (16, 64, 16), (64, 256, 64)])
def test_there_are_chains_for_every_core(regression, cores, cheap, costly):
    many = replace(cpu(), devices=cpu().devices[:1] * cores)
    samplers = None, jd.MixtureMH(gradients=True), jd.MixtureMH(12)
    chains = [plan._plan(regression, own, None, many).sampler.chains for own in samplers]
    assert chains == [cheap, costly, 12]


@pytest.mark.parametrize(
    ("seconds", "chosen"), [((0.0, 0.0), 0), ((0.02, 0.01), 1), ((0.02, 0.8), 0)]
)
def test_a_gpu_is_used_only_if_a_timed_batch_says_that_it_pays(
    regression, monkeypatch, seconds, chosen
):
    """The first pair of times is too short to be worth compiling for the card."""
    clock, asked = [0.0], []

    def batch(density, points, keys):
        asked.append((machine().is_accelerator, len(points)))
        clock[0] += seconds[machine().is_accelerator]

    with described_gpu().in_use():
        plans = plan.candidate_plans(regression, None, None, "auto")
    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])
    monkeypatch.setattr(LogDensity, "batch", batch)
    density = LogDensity.of(regression, ("a", "b"), True, 0)
    densities = [replace(density, batch_size=p.sampler.batch_size(p.draws)) for p in plans]
    assert plan.fastest(plans, densities, np.zeros(2)) == chosen
    assert set(asked) == {(False, plans[0].sampler.chains)} | (
        {(True, 4096)} if seconds[0] else set()
    )


@pytest.mark.filterwarnings("ignore:The posterior has")
def test_on_a_gpu_thousands_of_particles_weigh_the_modes_in_few_calls(monkeypatch, tmp_path):
    seen = DATA["First"] + 3.6
    text = """$ModelSpec First = a^2 + Ma; $ShockDist Ma: NORMAL, MEAN=0, SIGMA=1;
        $Priors a: NORMAL, MEAN=0.25, SIGMA=1;"""
    own, calls, batch = likelihood(text, {"First": seen}), [], LogDensity.batch

    def counted(density, points, keys=None):
        calls.append(machine().is_accelerator)
        return batch(density, points, keys)

    monkeypatch.setattr(LogDensity, "batch", counted)
    with described_gpu().in_use():
        posterior = jd.sample(own, device="gpu")
        assert posterior.draws["a"].shape == (4, 1024) and posterior.converged
        assert 0 < sum(calls) < 100 and not all(calls)  # The search is on the CPU.

        def failing(run, before, advance=Run.advance):
            return 1 / 0 if before.burn_in == 1 else advance(run, before)

        with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
            patch.setattr(Run, "advance", failing)
            jd.sample(own, device="gpu", checkpoint=tmp_path / "run")
        resumed = jd.resume(tmp_path / "run", device="gpu")
    assert_array_equal(resumed.draws["a"], posterior.draws["a"])
    grid = np.linspace(-4, 4, 8001)
    kernel = stats.norm.logpdf(seen[:, None], grid**2).sum(0) + stats.norm.logpdf(grid, 0.25)
    positive = special.softmax(kernel)[grid > 0].sum()
    assert posterior.modes.loc[1, "probability"] == pytest.approx(positive, abs=0.025)
    exact = special.logsumexp(kernel) + np.log(0.001)
    assert posterior.marginal_likelihood() == pytest.approx(exact, abs=0.05)


def test_a_gpu_that_is_not_there_is_refused(regression):
    with pytest.raises(jd.Error, match=r"finds no GPU.*\[cuda\]"):
        jd.sample(regression, device="gpu")
    with pytest.raises(jd.Error, match="device must be"):
        jd.sample(regression, device="tpu")


def test_a_run_traces_its_criterion_once(monkeypatch):
    """From the search for modes, on its own scale, to the marginal likelihood."""
    monkeypatch.setenv("JAXDSGE_CONFIGURE", "0")  # so that no trace comes from the disk
    traces, run = [], FilterCriterion.run
    monkeypatch.setattr(FilterCriterion, "run", lambda *own: traces.append(1) or run(*own))
    bounded = REGRESSION.replace("NORMAL, MEAN=1, SIGMA=2", "UNIFORM, LBOUND=-1, UBOUND=2")
    own = likelihood(bounded, {name: series[:17] for name, series in DATA.items()})
    jd.sample(own, draws=200).marginal_likelihood()
    assert len(traces) == 1
