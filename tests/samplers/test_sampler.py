import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats
from targets import (
    DATA,
    OBSERVED,
    REGRESSION,
    draws_of,
    finished_loop,
    known,
    likelihood,
    standard_normal,
)

import jaxdsge as jd
from jaxdsge.backend.keys import split
from jaxdsge.posterior.evidence.geweke import geweke
from jaxdsge.samplers.diagnostics import brooks_gelman, mixing
from jaxdsge.samplers.population.chains import labelled
from jaxdsge.samplers.population.moves import Tuning, sweep
from jaxdsge.samplers.proposals.map_fitting import fit_transport_map
from jaxdsge.samplers.proposals.mixture import Mixture
from jaxdsge.samplers.proposals.transport_map import TransportMap, points_of

MEAN = "$ModelSpec First = a + Ma; $ShockDist Ma: NORMAL, MEAN=0, SIGMA=1; "


def run(target, draws, **options):
    return draws_of(jd.ParallelMH(**options), target, draws)


def banana(x):
    thin = norm.logpdf(x[0], x[2] ** 2 - x[1], 0.02)
    return thin + norm.logpdf(x[1:]).sum()


@pytest.fixture(scope="module")
def regression():
    return jd.sample(likelihood(REGRESSION), draws=2000, key=1)


@pytest.mark.parametrize("mutation", [1.0, 0.4])
def test_a_sweep_leaves_the_target_invariant_even_with_four_chains(mutation):
    """It is a pure function, so many independent populations can run under vmap and scan."""
    density, tuning = known(standard_normal, 2).density, Tuning(0.8, 0.01, mutation, 0.7)
    wrong_scale = Mixture.of([TransportMap.scaling(np.array([1.0, 0.0]), np.array([0.6, 2.0]))])

    def three_sweeps(key, start):
        keys = split(key, 4)
        chains = labelled(keys[0], wrong_scale, start, density.batch(start).value)
        step = lambda chains, key: sweep(key, chains, tuning, wrong_scale, density)  # noqa: E731
        return jax.lax.scan(step, chains, keys[1:])[0].points

    starts = np.random.default_rng(0).standard_normal((4000, 4, 2))
    ends = np.asarray(jax.jit(jax.vmap(three_sweeps))(split(0, 4000), starts))
    assert np.mean(ends != starts) > 0.8
    assert stats.kstest(ends.ravel(), "norm").pvalue > 0.01
    differences = (ends[:, 0] - ends[:, 1]).ravel() / np.sqrt(2)  # chains stay independent
    assert stats.kstest(differences, "norm").pvalue > 0.01


def test_a_thin_curved_ridge_and_its_normalising_constant():
    target = known(banana, 3)
    chains = run(target, 1000)
    x = chains.points.reshape(-1, 3)
    assert_allclose(x.mean(axis=0), [1, 0, 0], atol=0.06)
    assert_allclose(x.var(axis=0), [3, 1, 1], rtol=0.08)
    assert np.quantile(x[:, 2], 0.99) == pytest.approx(2.326, abs=0.1)
    assert mixing(chains.points).ess.min() > 5000
    assert geweke(0, chains, target.density) == pytest.approx(0, abs=0.03)


def test_two_modes_keep_their_weights():
    def mixture(x):
        near, far = (norm.logpdf(x, centre, 0.3).sum() for centre in (-3, 3))
        return jnp.logaddexp(np.log(0.7) + near, np.log(0.3) + far)

    target = known(mixture, 2)
    chains = run(target, 2000)
    assert np.mean(chains.points[..., 0] > 0) == pytest.approx(0.3, abs=0.04)
    assert geweke(0, chains, target.density) == pytest.approx(0, abs=0.1)


def test_chains_in_a_poor_mode_are_replaced():
    def trap(x):
        return jnp.logaddexp(norm.logpdf(x, 4, 0.1).sum(), norm.logpdf(x, -5).sum() - 60)

    assert (run(known(trap, 2), 100).points > 3).all()


def test_nothing_adapts_after_burn_in(monkeypatch):
    tunings = []

    def watched(key, chains, tuning, mixture, density):
        tunings.append((tuning, id(mixture)))
        return sweep(key, chains, tuning, mixture, density)

    monkeypatch.setattr("jaxdsge.samplers.population.parallel_mh.sweep", watched)
    loop = finished_loop(jd.ParallelMH(burn_in=70, gamma=0.4), known(banana, 3), 20)
    assert loop.progress.burn_in == 70
    assert len(set(tunings[70:])) == 1
    assert {tuning.gamma for tuning, _ in tunings} == {0.4}


@pytest.mark.parametrize("dimension", [1, 4, 14, 30])
def test_a_transport_map_inverts(dimension):
    draws = np.random.default_rng(0).normal(size=(8, 200, dimension))
    draws[..., -1] += draws[..., 0] ** 2
    fitted, points = fit_transport_map(draws), 4 * draws[0]
    assert_allclose(points_of(fitted, fitted.standardised(points)), points, atol=1e-9)


def test_brooks_gelman_matches_a_plain_loop():
    generator = np.random.default_rng(0)
    draws = generator.normal(size=(5, 40, 3)) + generator.normal(size=(5, 1, 3))
    within = sum(np.cov(chain.T) for chain in draws) / 5
    between = np.cov(draws.mean(axis=1).T)
    result = brooks_gelman(draws)
    assert_allclose(result.W, within)
    assert_allclose(result.V, 39 / 40 * within + 6 / 5 * between)
    assert_allclose(
        result.R, 39 / 40 + 6 / 5 * np.linalg.eigvals(np.linalg.inv(within) @ between).max()
    )


def test_conjugate_posterior_and_marginal_likelihood(regression):
    design, y = np.tile([[1, 0], [1, 2]], (30, 1)), OBSERVED.ravel()
    mean, covariance = np.array([1, 0]), np.diag([4, 0.25])
    posterior_covariance = np.linalg.inv(np.linalg.inv(covariance) + design.T @ design)
    posterior_mean = posterior_covariance @ (np.linalg.solve(covariance, mean) + design.T @ y)
    summary = regression.summary()
    assert regression.converged
    assert regression.draws["a"].shape == (32, 2000)
    assert_allclose(summary["mean"], posterior_mean, atol=0.004)
    assert_allclose(summary["sd"], np.sqrt(np.diag(posterior_covariance)), rtol=0.02)

    exact = stats.multivariate_normal(
        design @ mean, design @ covariance @ design.T + np.eye(60)
    ).logpdf(y)
    estimate = regression.marginal_likelihood()
    assert float(estimate) == pytest.approx(exact, abs=0.02)
    assert_allclose(estimate.table.index, np.arange(1, 10) / 10)
    errors = estimate.table["log marginal likelihood"] - exact
    assert (errors.abs() < 4 * estimate.table["standard error"]).all()


@pytest.mark.parametrize(
    ("text", "prior", "solvable_below"),
    [
        ("$Priors a: UNIFORM, LBOUND=0.6, UBOUND=3;", stats.uniform(0.6, 2.4), 3),
        ("$Priors a: BETA, MEAN=0.4, SIGMA=0.2;", stats.beta(2, 3), 1),
        ("$Priors a: GAMMA, MEAN=2, SIGMA=1;", stats.gamma(4, scale=0.5), 3),
        ("$Priors a: NORMAL, MEAN=0, SIGMA=1; $ModelSpec S_f = (0.7 + a) * S;", stats.norm(), 0.3),
    ],
)
@pytest.mark.thorough
def test_marginal_likelihood_at_the_edge_of_the_support(text, prior, solvable_below):
    model = jd.parse(MEAN + text)
    posterior = jd.sample(
        jd.Likelihood(model, DATA, jd.Perturbation(), init="steady_state"), draws=1000
    )
    grid = np.linspace(max(prior.support()[0], -1.5), solvable_below, 4001)
    density = np.exp(stats.norm.logpdf(OBSERVED[:, :1], grid).sum(axis=0)) * prior.pdf(grid)
    evidence = integrate.simpson(density, x=grid)
    assert posterior.marginal_likelihood() == pytest.approx(np.log(evidence), abs=0.04)
    mean = integrate.simpson(density * grid, x=grid) / evidence
    assert posterior.draws["a"].mean() == pytest.approx(mean, abs=0.005)
    best = posterior.likelihood(posterior.best) + model.log_prior(posterior.best)
    assert posterior.log_posterior.max() == pytest.approx(best)
    assert (jd.Status.NO_STABLE_SOLUTION in posterior.status_counts) == (solvable_below == 0.3)


@pytest.mark.thorough
def test_comparison(regression):
    tight = jd.sample(
        likelihood(REGRESSION.replace("MEAN=1, SIGMA=2", "MEAN=1, SIGMA=0.2")), draws=300
    )
    table = jd.compare({"wide": regression, "tight": tight}, prior={"wide": 1, "tight": 3})
    factor = np.exp(tight.marginal_likelihood() - regression.marginal_likelihood())
    assert np.exp(table["log Bayes factor"].diff()["tight"]) == pytest.approx(factor)
    assert table["probability"]["tight"] == pytest.approx(3 * factor / (1 + 3 * factor))
    other = jd.sample(likelihood(REGRESSION, DATA | {"First": OBSERVED[:, 1]}), draws=300)
    with pytest.raises(jd.DataError, match="different data"):
        jd.compare({"one": regression, "other": other})


def test_the_same_key_gives_the_same_draws(regression):
    again, other = (jd.sample(regression.likelihood, draws=300, key=key) for key in (1, 2))
    assert_array_equal(again.draws["a"], regression.draws["a"][:, :300])
    assert not np.array_equal(other.draws["a"], again.draws["a"])


def test_chains_spread_out_from_one_initial_point(regression):
    text = REGRESSION + "$InitDraws a: UNIFORM, LBOUND=9, UBOUND=9; b: UNIFORM, LBOUND=0, UBOUND=0;"
    with pytest.warns(jd.ConvergenceWarning):
        unburnt = jd.sample(likelihood(text), jd.ParallelMH(burn_in=0), draws=4)
    assert_allclose(unburnt.draws["a"], 9, atol=0.1)
    columns = ["mean", "sd"]
    assert_allclose(
        jd.sample(likelihood(text)).summary()[columns], regression.summary()[columns], atol=0.01
    )


def test_failure_to_converge_is_loud(regression):
    with pytest.warns(jd.ConvergenceWarning, match=r"NOT CONVERGED.*R-hat.*max_burn_in"):
        posterior = jd.sample(regression.likelihood, jd.ParallelMH(max_burn_in=3), draws=20)
    assert not posterior.converged
    assert "NOT CONVERGED" in repr(posterior)
    assert "NOT CONVERGED" in posterior.plot().get_suptitle()


def test_progress_bar(regression, capsys):
    jd.sample(regression.likelihood, draws=300, progress=True)
    assert "300/300" in capsys.readouterr().err


def test_bad_input():
    with pytest.raises(jd.ModelError, match="No parameter has a prior"):
        jd.sample(likelihood(MEAN + "$Parameters a = 0;"))
    explosive = MEAN + "$Priors a: UNIFORM, LBOUND=2, UBOUND=3; $ModelSpec S_f = a * S;"
    with pytest.raises(jd.SolveError, match=r"(?s)None of .* starting draws.*no stable solution"):
        jd.sample(likelihood(explosive))
    for option in ({"chains": 3}, {"mutation_probability": 0}, {"gamma": -1}, {"burn_in": 1.5}):
        with pytest.raises(jd.Error, match=next(iter(option))):
            jd.ParallelMH(**option)
