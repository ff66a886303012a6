"""A Student t whose degrees of freedom are a parameter, against SciPy's."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxdsge as jd

FILE = """var x; varexo e; parameters rho df; rho = 0.5; df = 5;
model; x = rho*x(-1) + e + 0.1*e^2; end;
shocks; var e; stderr 1; distribution student_t(df); end; varobs x;
estimated_params; df, gamma_pdf, 6, 2; end;"""
DATA = pd.DataFrame({"x": [0.3, -0.8, 7.0, 3.1, 1.9, 0.2]})


@pytest.mark.parametrize("df", [2.01, 3.0, 7.5, 60.0, 5000.0])
def test_quantiles_and_density_at_a_traced_value(df):
    z = np.linspace(-7, 0, 29)

    @jax.jit
    def both(df):
        law = jd.StudentT("df").at({"df": df}.get)
        return law.from_normal(z), law.log_pdf(z)

    exact = stats.t(df, scale=np.sqrt(1 - 2 / df))
    assert_allclose(both(df), [exact.ppf(stats.norm.cdf(z)), exact.logpdf(z)], 1e-7, 1e-9)


def test_the_likelihood_and_its_gradient_follow_the_parameter():
    def exact(df):
        shocks = DATA["x"] - 0.5 * DATA["x"].shift(fill_value=0)
        return stats.t.logpdf(shocks, df, scale=np.sqrt(1 - 2 / df)).sum()

    methods = jd.Perturbation(1), jd.Inversion()
    likelihood = jd.Likelihood(jd.parse(FILE), DATA, *methods, init="steady_state")
    value, slope = jax.value_and_grad(lambda df: likelihood({"df": df}))(3.0)
    assert value == pytest.approx(exact(3.0))
    assert slope == pytest.approx((exact(3.00001) - exact(2.99999)) / 2e-5, rel=1e-6)
    assert likelihood({"df": 1.9}) == -np.inf


def test_simulations_and_moments_are_those_of_the_fixed_law():
    model = jd.parse(FILE.replace("6, 2;", "6, 2, 4;"))
    open_, fixed = (
        jd.solve(each, jd.Perturbation(2), params={"df": 9.0})
        for each in (model, model.with_distributions({"e": jd.StudentT(9)}))
    )
    assert_allclose(open_.simulate(50)["x"], fixed.simulate(50)["x"], 1e-7)
    # Var(e + 0.1 e^2) = 1 + 0.01 (kurtosis - 1), and the kurtosis is 3 + 6 / (df - 4).
    assert open_.moments().variance["x"] == pytest.approx((1 + 0.01 * 3.2) / 0.75)


def test_what_cannot_follow_the_parameter_is_refused():
    for law in ("student_t(df + 1)", "ged(df)"):
        with pytest.raises(jd.ModelError, match="df is estimated"):
            jd.parse(FILE.replace("student_t(df)", law))
    with pytest.raises(jd.ModelError, match="unless df is kept above 3"):
        jd.solve(jd.parse(FILE), jd.Perturbation(3))
    with pytest.raises(jd.ModelError, match="no such parameter"):
        jd.parse(FILE).with_distributions({"e": jd.StudentT("nu")})
