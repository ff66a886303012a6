"""Matching impulse responses."""

import numpy as np
import pytest
from models import BROCK_MIRMAN
from noisy_ar1 import LINEAR, MODEL, errors, estimates, textbook_gmm

import jaxdsge as jd


def test_impulse_matching_is_weighted_least_squares():
    def path(theta):
        return theta[1] * theta[0] ** np.arange(1, 6)

    sizes, names = np.linspace(0.02, 0.04, 5), ["rho", "stderr Ex"]
    covariance = np.outer(sizes, sizes) * 0.7 ** np.abs(np.subtract.outer(range(5), range(5)))
    target = np.random.default_rng(0).multivariate_normal(path([0.8, 0.4]), covariance)

    def fitted(**options):
        conditions = jd.ImpulseMatching(MODEL, {"Ex": {"Y": [np.nan, *target]}}, LINEAR, **options)
        return jd.maximize(conditions, parameters=names)

    own = fitted(covariance=covariance, weighting="two-step")
    best, spread, j = textbook_gmm(path, target, covariance, np.linalg.inv(covariance), [0.5, 0.5])
    np.testing.assert_allclose([*estimates(own), own.j_test.statistic], [*best, j], rtol=1e-5)
    np.testing.assert_allclose(own.covariance(), spread, rtol=1e-4)
    line = own.moments.plot().axes[0].lines[1]
    np.testing.assert_allclose(line.get_data(), [range(2, 7), path(best)], rtol=1e-5)

    # With standard errors alone, the worst correlations are 1 or -1.
    own, weights = fitted(stderr={"Ex": {"Y": [0.0, *sizes]}}), np.diag(sizes**-2)
    extremes = (
        np.outer(*[sizes * (2 * np.array(signs) - 1)] * 2) for signs in np.ndindex((2,) * 5)
    )
    variances = [np.diag(textbook_gmm(path, target, c, weights, best)[1]) for c in extremes]
    np.testing.assert_allclose(errors(own) ** 2, np.max(variances, axis=0), rtol=1e-4)
    assert np.isnan(own.j_test.statistic) and "largest that any correlations" in repr(own)


@pytest.mark.thorough
@pytest.mark.parametrize("solver", [jd.Perturbation(3), jd.Smolyak()], ids=["order 3", "global"])
def test_impulse_matching_recovers_a_nonlinear_model(solver):
    model, start = jd.parse(BROCK_MIRMAN), "stochastic_steady_state"
    truth, options = {"alpha": 0.35, "rho": 0.7}, {"start": start, "draws": 20}
    paths = jd.solve(model, solver, truth).irf("Ea", 6, size=0.05, **options).to_frame()[["C", "Y"]]
    options |= {"stderr": {"Ea": 0 * paths + 1e-3}, "size": {"Ea": 0.05}}
    conditions = jd.ImpulseMatching(model, {"Ea": paths}, solver, **options)
    assert jd.maximize(conditions, parameters=list(truth), starts=1).params == pytest.approx(truth)
    in_percent = jd.ImpulseMatching(model, {"Ea": paths * [1, 100]}, solver, **options)
    with pytest.warns(jd.ResultWarning) as caught:
        jd.maximize(
            in_percent, parameters=list(truth), starts=1, bounds=dict.fromkeys(truth, (0.3, 0.8))
        )
    assert any("'Y to Ea': the model's response" in str(each.message) for each in caught)
