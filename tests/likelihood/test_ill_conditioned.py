"""Likelihoods that are finite, though a covariance cannot show it. Each has a closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from marks import thoroughly
from numpy.testing import assert_allclose

import jaxdsge as jd

pytestmark = pytest.mark.filterwarnings("ignore:.*scale")
DRAWS = np.random.default_rng(0).normal(size=(2, 12))


def model(equations, sizes, observed, unobserved_lags):
    """Lags that nothing observes change no likelihood, but lead to the methods for large models."""
    return jd.parse(f"""var x y w; varexo e u; parameters r; r = 0.5;
        model(linear); {equations}; w = e(-{unobserved_lags}); end;
        shocks; var e; stderr {sizes[0]}; var u; stderr {sizes[1]}; end; varobs {observed};""")


def autoregression(r, y):
    """The exact log-likelihood of (1 - r L)^2 y = e, written without cancellation."""
    variance = (1 + r**2) / ((1 - r) * (1 + r)) ** 3
    second = norm.logpdf(y[1], 2 * r / (1 + r**2) * y[0], (1 - r**4) ** -0.5)
    rest = norm.logpdf(y[2:] - 2 * r * y[1:-1] + r**2 * y[:-2])
    return norm.logpdf(y[0], 0, jnp.sqrt(variance)) + second + rest.sum()


@pytest.mark.parametrize("lags", [1, thoroughly(9)])
def test_two_coupled_roots_near_one(lags):
    data, roots = DRAWS[0].cumsum().cumsum(), np.array([0.5, 0.9999, 0.99999])
    coupled = model("x = r*x(-1) + e; y = r*y(-1) + x", (1, 0), "y", lags)
    found = jd.Likelihood(coupled, {"y": data}).batch({"r": roots})
    assert_allclose(found, [autoregression(r, data) for r in roots], atol=1e-7, rtol=0)


@pytest.mark.thorough
def test_their_gradient():
    data = DRAWS[0].cumsum().cumsum()
    companion = model("x = y(-1); y = 2*r*y(-1) - r^2*x(-1) + e", (1, 0), "y", 1)
    likelihood = jd.Likelihood(companion, {"y": data})
    found = jax.value_and_grad(lambda r: likelihood({"r": r}))(0.99999)
    assert_allclose(found, jax.value_and_grad(autoregression)(0.99999, data), rtol=1e-4)


@pytest.mark.parametrize("lags", [thoroughly(1), 9])
def test_variances_of_1e_minus_12_beside_1e6(lags):
    """y - x is an autoregression of its own, with tiny shocks."""
    large, tiny = 1e3 * DRAWS[0], 1e-6 * DRAWS[1]
    scaled = model("x = r*x(-1) + e; y - x = r*(y(-1) - x(-1)) + u", (1e3, 1e-6), "x y", lags)
    likelihood = jd.Likelihood(scaled, {"x": large, "y": large + tiny})
    expected = sum(
        norm.logpdf(z[0], 0, size / 0.75**0.5) + norm.logpdf(z[1:] - z[:-1] / 2, 0, size).sum()
        for z, size in ((large, 1e3), (tiny, 1e-6))
    )
    assert likelihood() == pytest.approx(float(expected), abs=1e-5)
    assert likelihood.status({"stderr u": 0.0}) is jd.Status.SINGULAR_COVARIANCE


@pytest.mark.thorough
def test_the_tiny_shocks_are_filtered_and_smoothed():
    large, tiny = 1e3 * DRAWS[0], 1e-6 * DRAWS[1]
    scaled = model("x = r*x(-1) + e; y = x + u", (1e3, 1e-6), "x y", 1)
    likelihood = jd.Likelihood(scaled, {"x": large, "y": large + tiny})
    assert_allclose(likelihood.filtered()["y"] - large, tiny, atol=1e-10)
    assert_allclose(likelihood.smoothed()["u"], tiny, atol=1e-10)


def test_gaps_make_room_for_only_so_many_series():
    three = model("x = r*x(-1) + e; y = x + x(-1)", (1, 0), "x y w", 1)
    data = {"x": [np.nan, *DRAWS[0]], "y": [np.nan, *DRAWS[1]], "w": [1.0, *[np.nan] * 12]}
    with pytest.raises(jd.ModelError, match="singular by row 4, in spite of the gaps"):
        jd.Likelihood(three, data)
