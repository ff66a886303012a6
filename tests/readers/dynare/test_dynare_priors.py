import numpy as np
import pytest
from mod_files import BASE, BLOCK, HEAD
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jaxdsge as jd


@pytest.mark.parametrize(
    ("entry", "peer"),
    [
        ("normal_pdf, 1, 2", stats.norm(1, 2)),
        ("0.4, BETA_PDF, 0.4, 0.2", stats.beta(2, 3)),
        ("beta_pdf, 0.6, 0.8, -1, 3", stats.beta(2, 3, -1, 4)),
        ("0.3, , , gamma_pdf, 1, 1, -1, , 0.5", stats.gamma(4, -1, 0.5)),
        ("uniform_pdf, , , 0, b", stats.uniform(0, 2)),
        ("uniform_pdf, 1, 1/sqrt(3)", stats.uniform(0, 2)),
        ("inv_gamma2_pdf, 2, 1", stats.invgamma(6, scale=10)),
        ("inv_gamma2_pdf, 2, inf", stats.invgamma(2, scale=2)),
        ("inv_gamma_pdf, sqrt(pi), Inf", stats.invweibull(2)),
        ("weibull_pdf, sqrt(pi)/2, sqrt(1 - pi/4)", stats.weibull_min(2)),
    ],
)
def test_prior_shapes(entry, peer):
    model = jd.parse(f"{BASE} estimated_params; a, {entry}; end;")
    grid = np.array([-2, -0.5, 0.1, 0.5, 1.7, 4])
    assert_allclose(model.log_prior({"a": grid}), peer.logpdf(grid), rtol=1e-10)
    draws = model.priors["a"].sample(np.random.default_rng(0), 200_000)
    assert stats.kstest(draws, peer.cdf).statistic < 0.005


def test_bounds_and_initial_values():
    model = jd.parse(f"""{HEAD}{BLOCK} varobs y;
        estimated_params; a, 0.1, 0, 1, normal_pdf, 0, 1; b, 7; stderr e, inv_gamma_pdf, 3, 1;
          stderr y, 0.5, 0, inf; corr e, u, uniform_pdf, , , -1, 1; end;
        estimated_params_init; b, 2; end; estimated_params_bounds; a, 0, 0.6; end;
        estimated_params_remove; corr e, u; end;""")
    assert model.estimated == ("a", "b", "stderr e", "stderr y")
    rest = model.log_prior({"a": 0.0, "b": 0.0}) - stats.norm.logpdf(0)
    assert model.log_prior({"a": 0.5, "b": 9.0}) == pytest.approx(rest + stats.norm.logpdf(0.5))
    assert model.log_prior({"a": 0.7, "b": 0.0}) == -np.inf
    likelihood = jd.Likelihood(model, {"y": [1.0]})
    assert likelihood() == pytest.approx(stats.norm.logpdf(1, 2, np.sqrt(9 / 0.99 + 0.25)))
    with pytest.raises(jd.ModelError, match="b, stderr y: a posterior needs a prior"):
        jd.sample(likelihood)


@pytest.mark.thorough
def test_a_bounded_prior_is_sampled_inside_its_bounds():
    model = jd.parse(
        BASE
        + """varobs y; shocks; var u = 1; end;
        estimated_params; b, 1, 0.8, 5, gamma_pdf, 2, 1; end;"""
    )
    posterior = jd.sample(jd.Likelihood(model, {"y": [0.0, 1.0]}), draws=500)
    grid = np.linspace(0.8, 5, 2001)
    density = stats.gamma.pdf(grid, 4, scale=0.5) * stats.norm.pdf(grid) * stats.norm.pdf(grid, 1)
    assert posterior.marginal_likelihood() == pytest.approx(
        np.log(integrate.simpson(density, x=grid)), abs=0.05
    )
