"""The particle filters that the tests cross with each problem, and how they are judged."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxdsge as jd

KINDS = [
    jd.BootstrapParticle,
    jd.AuxiliaryParticle,
    jd.MeanShiftedParticle,
    jd.SmolyakParticle,
    jd.TwistedParticle,
]


def assert_unbiased(values, exact, precision):
    ratios = np.exp(np.asarray(values) - exact)
    error = ratios.std() / np.sqrt(len(ratios))
    assert error < precision
    assert abs(ratios.mean() - 1) < 4 * error + 1e-9


def over_keys(likelihood, count):
    return jax.lax.map(lambda key: likelihood(key=key), jnp.arange(count), batch_size=100)


def repeated(likelihood, params, count):
    """Independent runs at one vector. Other data of the same shape compile nothing anew."""
    return np.asarray(likelihood.batch({name: np.full(count, x) for name, x in params.items()}))
