"""The closed forms for a pruned solution, against the rules that evaluate it at nodes."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from marks import thoroughly
from numpy.testing import assert_allclose

import jaxdsge as jd
from jaxdsge.filters.inversion.shock_form import ShockForm
from jaxdsge.numerics.cholesky import cholesky, cholesky_and_inverse
from jaxdsge.solvers.perturbation.linear_states import curved_states
from jaxdsge.solvers.perturbation.pruned_moments import PrunedMoments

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
SECOND, THIRD, CENTRAL = jd.Perturbation(2), jd.Perturbation(3), jd.CentralDifferenceKalman(1.5)


@pytest.fixture(scope="module")
def model():
    return jd.parse(TEXT)


def test_only_states_with_a_nonlinear_law_have_a_second_order_part(model):
    transition = jd.solve(model, SECOND).dynamics.expansions.transition
    moved = np.abs(transition.second).max(axis=(1, 2)) + np.abs(transition.risk) > 1e-12
    assert moved.sum() == 2  # k and g
    assert curved_states(model.structure).tolist() == np.flatnonzero(moved).tolist()


@pytest.mark.parametrize("rho", [0.9, 0.0])
def test_a_lag_and_its_shock_fold_into_one_argument_of_the_same_solution(model, rho):
    curved = jd.parse(TEXT.replace("a = rho*a(-1) + e_a", "exp(a) = exp(rho*a(-1) + e_a)"))
    folded, plain = (jd.solve(one, THIRD, {"rho": rho}).dynamics for one in (model, curved))
    assert folded.folded.combinations.shape == (4, 5) and plain.folded is None
    pairs = zip(*(jax.tree.leaves(one.expansions) for one in (folded, plain)), strict=True)
    for found, expected in pairs:
        assert_allclose(found, expected, atol=1e-11)


@pytest.mark.thorough
def test_the_stationary_moments_equal_those_over_all_states_and_shocks(model):
    @jax.jit
    def both(dynamics):
        whole = dynamics.expansions.transition.widened()
        mean, covariance = PrunedMoments(whole, dynamics.equations.shock_factor).of_state()
        return dynamics.stationary(), (dynamics.rest + mean, covariance)

    for found, expected in zip(*both(jd.solve(model, THIRD).dynamics), strict=True):
        assert_allclose(found, expected, rtol=1e-9, atol=1e-12)


@pytest.mark.thorough
def test_the_cubic_in_the_shocks_has_the_solutions_values_and_derivatives(model):
    solution = jd.solve(model, THIRD)
    data = solution.simulate(25, key=1).to_frame()[["y", "c"]]
    criterion = jd.Likelihood(model, data, THIRD, CENTRAL, "steady_state").criterion

    @jax.jit
    def both(dynamics):
        space = criterion.source.build(dynamics, criterion.shared).space
        kept, draw = space.pruned.kept, jnp.array([0.7, -1.3])
        state = dynamics.rest.at[kept].add(0.1 * np.cos(np.arange(len(kept))))
        forms = [ShockForm(one, data.to_numpy()) for one in (space, replace(space, pruned=None))]

        def results(form, rows):
            def log_determinant(x, draw):
                given = form.given(state.at[kept].set(x))
                return jnp.linalg.slogdet(form.jacobian(3, given, draw))[1]

            values, on_state, on_draw = form.linearised(3, state[form.kept], draw)
            outputs = np.append(rows, len(form.kept) + np.arange(2))
            return (
                form.gap(3, form.given(state), draw),
                form.predicted_state(state),
                *jax.grad(log_determinant, (0, 1))(state[kept], draw),
                *(part[outputs] for part in (values, on_state[:, rows], on_draw)),
            )

        return results(forms[0], np.arange(len(kept))), results(forms[1], kept)

    for found, expected in zip(*both(solution.dynamics), strict=True):
        assert_allclose(found, expected, atol=1e-11)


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

    def leading(shift):
        return cholesky((covariance + shift * np.eye(4))[:2], jnp.ones(2))

    found, expected, columns = (
        jax.jit(jax.jacfwd(jax.jacrev(one)))(0.5) for one in (ours, by_lapack, leading)
    )
    assert_allclose(found, expected, atol=1e-10)
    assert_allclose(columns, expected[0, :, :2], atol=1e-10)
