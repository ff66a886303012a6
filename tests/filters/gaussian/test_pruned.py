"""The closed forms for a pruned solution, against the rules that evaluate it at nodes."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from marks import thoroughly
from numpy.testing import assert_allclose

import jaxdsge as jd
from jaxdsge.numerics.cholesky import cholesky, cholesky_and_inverse
from jaxdsge.solvers.perturbation.linear_states import curved_states

TEXT = """
var y c k a g; varexo e_a e_g; parameters alpha rho;
alpha = 0.33; rho = 0.9;
model;
  1/c = 0.98/c(+1)*(alpha*y(+1)/k + 0.9);
  y = exp(a)*k(-1)^alpha;
  k = y - c - 0.2*g + 0.9*k(-1);
  a = rho*a(-1) + e_a;
  log(g) = 0.7*log(g(-1)) + e_g;
end;
initval; k = 4.5; y = 1.6; c = 1; g = 1; end;
shocks; var e_a; stderr 0.05; var e_g; stderr 0.2; corr e_a, e_g = 0.3; end;
varobs y c;
"""
SECOND, CENTRAL = jd.Perturbation(2), jd.CentralDifferenceKalman(1.5)


@pytest.fixture(scope="module")
def model():
    return jd.parse(TEXT)


def test_only_states_with_a_nonlinear_law_have_a_second_order_part(model):
    transition = jd.solve(model, SECOND).dynamics.expansions.transition
    moved = np.abs(transition.second).max(axis=(1, 2)) + np.abs(transition.risk) > 1e-12
    assert moved.sum() == 2  # k and g
    assert curved_states(model.structure).tolist() == np.flatnonzero(moved).tolist()


@pytest.mark.parametrize(
    ("order", "filter", "init"),
    [
        (2, CENTRAL, "stationary"),
        thoroughly(2, CENTRAL, "steady_state"),
        thoroughly(2, jd.SmolyakKalman(3), "stationary"),
        thoroughly(3, CENTRAL, "stationary"),
        thoroughly(3, jd.SmolyakKalman(3), "stationary"),
    ],
    ids=str,
)
def test_they_equal_the_general_rule(model, order, filter, init):
    solution = jd.solve(model, jd.Perturbation(order))
    data = solution.simulate(25, key=1).to_frame()[["y", "c"]]
    data.iloc[3, 0] = data.iloc[7, :] = np.nan
    likelihood = jd.Likelihood(model, data, solution.solver, filter, init)

    @jax.jit
    def both(dynamics):
        space = likelihood.criterion.source.build(dynamics, likelihood.criterion.shared).space
        assert space.pruned is not None
        spaces = space, replace(space, pruned=None)
        return [filter.run(one, jnp.asarray(data.to_numpy()), 2, None) for one in spaces]

    runs = both(solution.dynamics)
    assert runs[0].status == runs[1].status == jd.Status.OK
    assert runs[0].log_likelihood == pytest.approx(float(runs[1].log_likelihood), abs=1e-8)
    assert_allclose(runs[0].states.means, runs[1].states.means, atol=1e-9)
    found, expected = (run.states.factors @ run.states.factors.mT for run in runs)
    assert_allclose(found, expected, atol=1e-10)


def test_the_factor_of_a_singular_covariance_and_its_derivatives():
    columns = np.tril(np.random.default_rng(0).normal(size=(4, 4))) + 3 * np.eye(4)
    columns[:, 1] = 0
    covariance = columns @ columns.T
    assert_allclose(cholesky(covariance, jnp.diag(covariance)), columns, atol=1e-12)

    def ours(shift):
        return jnp.stack(cholesky_and_inverse(covariance + shift * np.eye(4), jnp.ones(4)))

    def by_lapack(shift):
        factor = jnp.linalg.cholesky(covariance + shift * np.eye(4))
        return jnp.stack([factor, jnp.linalg.inv(factor)])

    found, expected = (jax.jit(jax.jacfwd(jax.jacrev(one)))(0.5) for one in (ours, by_lapack))
    assert_allclose(found, expected, atol=1e-10)
