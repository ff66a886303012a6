"""Posteriors on which chains agree with each other and yet can be wrong."""

import numpy as np
import pytest
from marks import thoroughly
from scipy import special, stats
from targets import likelihood

import jaxdsge as jd
from jaxdsge.samplers.population import mixture_mh

pytestmark = pytest.mark.filterwarnings("ignore:The posterior has")
NOISE = stats.zscore(np.random.default_rng(0).normal(size=400))


@pytest.fixture(scope="module")
def ring():
    text = """$ModelSpec X = a^2 + b^2 + M; $ShockDist M: NORMAL, MEAN=0, SIGMA=1;
        $Priors a: NORMAL, MEAN=1, SIGMA=1; b: NORMAL, MEAN=0, SIGMA=1;"""
    return likelihood(text, {"X": 4 + NOISE})


@pytest.mark.parametrize("key", [0, thoroughly(1), thoroughly(2)])
def test_the_far_side_of_a_ring_gets_its_weight(ring, key):
    radius, angle = np.linspace(1.9, 2.1, 201)[:, None], (np.arange(720) + 0.5) * np.pi / 360
    a, b = radius * np.cos(angle), radius * np.sin(angle)
    kernel = stats.norm.logpdf(4 + NOISE, radius**2).sum(axis=1, keepdims=True) + np.log(radius)
    kernel = kernel + stats.norm.logpdf(a, 1) + stats.norm.logpdf(b)
    posterior = jd.sample(ring, key=key)
    assert posterior.converged
    assert np.mean(posterior.draws["a"] < 0) == pytest.approx(
        special.softmax(kernel)[a < 0].sum(), abs=0.015
    )
    exact = special.logsumexp(kernel) + np.log(0.001 * np.pi / 360)
    assert posterior.marginal_likelihood() == pytest.approx(exact, abs=0.2)


def test_chains_that_miss_part_of_the_ring_are_not_converged(ring, monkeypatch):
    monkeypatch.setattr(mixture_mh, "_MOST_ADDITIONS", 0)
    search = mixture_mh.find_modes
    monkeypatch.setattr(mixture_mh, "find_modes", lambda *given: search(*given)[:1])
    with pytest.warns(jd.ConvergenceWarning, match="high density that the chains miss"):
        assert not jd.sample(ring, draws=1000).converged


@pytest.mark.thorough
def test_three_loadings_of_unknown_sign_give_eight_modes():
    parts = [
        (
            f"x{n}",
            f"e{n}",
            n,
            f"x{n} = {n}*e{n};",
            f"var e{n}; stderr 1;",
            f"{n}, 1, normal_pdf, 0, 1;",
        )
        for n in "abc"
    ]
    x, e, names, equations, sizes, priors = map(" ".join, zip(*parts, strict=True))
    text = f"""var {x}; varexo {e}; parameters {names}; model; {equations} end;
        shocks; {sizes} end; varobs {x}; estimated_params; {priors} end;"""
    posterior = jd.sample(likelihood(text, dict.fromkeys(x.split(), NOISE[:100])))
    assert posterior.converged and len(posterior.modes) == 8
    np.testing.assert_allclose(posterior.modes["probability"], 1 / 8, atol=0.025)
    np.testing.assert_allclose(posterior.summary()["mean"], 0, atol=0.08)


def test_a_comparison_also_rescales_the_prior_to_where_there_is_a_solution(tmp_path):
    text = """var x; varexo e; parameters rho; rho = 0.5; model; x = rho*x(-1) + e; end;
        shocks; var e; stderr 1; end; varobs x;
        estimated_params; rho, 0.5, -0.2, 9, normal_pdf, 0.6, 0.8; end;"""
    posterior = jd.sample(likelihood(text, {"x": NOISE[:30]}))
    posterior.save(tmp_path / "run")
    table = jd.compare({"one": posterior, "saved": tmp_path / "run"})
    share = np.diff(stats.norm.cdf([-0.2, 1], 0.6, 0.8))[0]
    gain = table["with the prior rescaled"] - table["log marginal likelihood"]
    np.testing.assert_allclose(gain, -np.log(share), atol=0.03)
