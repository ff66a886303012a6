import numpy as np
import pytest
from models import ASSET, LARGE_ERRORS, edited
from spaces import volatility_space

import jaxdsge as jd

MEAN = """$ModelSpec S_f = Es; Y = mu + bias + S; $Parameters mu = 0; bias = 0;
    $ShockDist Es: NORMAL, MEAN=0, SIGMA=1; $Priors mu: NORMAL, MEAN=0, SIGMA=1;"""


@pytest.mark.thorough
def test_small_euler_errors_do_not_pass_the_check(growth, small):
    accuracy = jd.Likelihood(growth, small, jd.Smolyak(3), init="steady_state").check()
    assert not accuracy.ok
    assert accuracy.solution_change > 100
    compiled = float(jd.Likelihood(growth, small, jd.Smolyak(4), init="steady_state")())
    assert accuracy.to_frame()["log-likelihood"]["finer solution"] == pytest.approx(compiled, 1e-9)
    # The exact likelihood at this level is known.
    assert accuracy.to_frame()["log-likelihood"]["finer filter"] == pytest.approx(1049.6, abs=0.5)
    assert "The solution is not accurate enough: Smolyak(level=4" in repr(accuracy)
    assert accuracy.outside == {"K": 0, "A": 0}


@pytest.mark.thorough
def test_larger_errors_pass_until_the_bounds_are_too_narrow(growth, large):
    def check(**options):
        return jd.Likelihood(growth, large, jd.Smolyak(3, **options), init="steady_state").check(
            LARGE_ERRORS
        )

    assert check().ok
    narrow = check(bounds={"A": (-0.1, 0.1)})
    path = jd.Likelihood(growth, large, init="steady_state").filtered(LARGE_ERRORS)["A"]
    assert narrow.outside["A"] == pytest.approx(np.mean(np.abs(path) > 0.1), abs=0.021)
    assert not narrow.ok


@pytest.mark.thorough
def test_a_linear_model_is_exact_unless_its_shocks_are_not_normal():
    model, data = jd.parse(ASSET), {"Price": [0.1, -0.1, 0.0, 14.0, 7.0]}
    accuracy = jd.Likelihood(model, data, jd.Perturbation()).check()
    assert accuracy.ok
    assert (accuracy.solution_change, accuracy.filter_change) == pytest.approx((0, 0), abs=1e-8)
    fat = jd.Likelihood(
        model.with_distributions({"Ed": jd.Laplace()}), data, jd.Perturbation(), jd.Kalman()
    ).check()
    assert fat.filter_change > 10
    assert "The filter is not accurate enough" in repr(fat)


@pytest.mark.parametrize(
    ("term", "exact"),
    [
        ("exp(a)*(y(+1) - steady_state(y))/(9 + a^2)", True),
        ("a*y(-1)^2", False),
        ("a*y(-1)*e", False),
        ("a*max(y(+1), -1)", False),
        ("a/(3 + y(-1))", False),
    ],
)
def test_perturbation_is_exact_only_for_linear_equations(term, exact):
    model = jd.parse(f"""var y; varexo e; parameters a; a = 0.1;
        model; y = a*y(-1) + e + {term}; end; shocks; var e = 1; end; varobs y;""")
    assert jd.Perturbation().is_exact(model) == exact


def test_no_higher_order_is_tried_on_a_linear_model():
    accuracy = jd.Likelihood(jd.parse(MEAN), {"Y": [1.0]}, jd.Perturbation()).check()
    assert accuracy.to_frame()["method"].tolist()[1:] == ["exact already"] * 2


@pytest.mark.thorough
def test_a_filter_that_no_particles_can_confirm_does_not_pass():
    likelihood = jd.Likelihood(volatility_space, [0.1, 3e4, 0.2], params={"rho": 0.9})
    assert not likelihood.check().ok


def test_refining_gives_the_other_posterior_or_says_that_it_cannot():
    def likelihood(bias, value=1.0):
        return jd.Likelihood(
            jd.parse(MEAN), {"Y": [value]}, jd.Perturbation(), params={"bias": bias}
        )

    posterior = jd.sample(likelihood(0.0), draws=500)
    refined = posterior.refine(likelihood(0.6), draws=8_000)
    assert refined.reliable
    assert refined.summary()["mean"]["mu"] == pytest.approx(0.2, abs=0.04)
    assert refined.summary()["sd"]["mu"] == pytest.approx(0.5**0.5, rel=0.05)
    assert refined.log_ratio == pytest.approx((1 - 0.4**2) / 4, abs=0.03)
    with pytest.warns(jd.ConvergenceWarning, match="too uneven"):
        assert not posterior.refine(likelihood(9.0)).reliable
    with pytest.warns(jd.ConvergenceWarning):
        short = jd.sample(likelihood(0.0), jd.ParallelMH(burn_in=0), draws=4)
    with pytest.warns(jd.ConvergenceWarning, match="did not converge"):
        assert not short.refine(likelihood(0.1)).reliable
    with pytest.raises(jd.DataError, match="other data"):
        posterior.refine(likelihood(0.0, 2.0))
    with pytest.raises(jd.Error, match="same parameters"):
        posterior.refine(
            jd.Likelihood(
                jd.parse(edited(MEAN, "mu: NORMAL", "bias: NORMAL")),
                {"Y": [1.0]},
                jd.Perturbation(),
            )
        )
