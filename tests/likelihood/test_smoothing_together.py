"""The disturbance smoother over many vectors, against the square-root smoother at each."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxdsge as jd
from jaxdsge.backend.compiler.effort import expecting
from jaxdsge.likelihood.smoothing import linear, smoother

MODEL = """var x w y z; varexo e u v; parameters rho; rho = 0.8;
model; x = rho*x(-1) + e; w = 0.5*w(-1) + 0.2*x(-1) + v; y = 1 + 2*x + u; z = x - w; end;
shocks; var e; stderr 1; var u; stderr 0.5; var v; stderr 0.3; corr e, u = 0.3; var y; stderr 0.7;
end; varobs y z; observation_trends; y (rho/10); end;"""
DATA = pd.DataFrame(
    {"y": [3.0, np.nan, -2.5, np.nan, -2.0, 1.2], "z": [0.4, 1.0, np.nan, np.nan, 0.1, np.nan]}
)
SCALES = pd.DataFrame({"e": [2.0, 1, 6, 3, 0, 1]})


def solutions(likelihood, *params):
    extended = likelihood.specification.source.extended
    return [extended(likelihood.solved_at(likelihood.parameter_vector(p))) for p in params]


@pytest.mark.parametrize(
    "options", [{"init": "wide"}, {"shock_scales": SCALES}], ids=["wide", "scaled"]
)
def test_it_agrees_with_the_square_root_smoother(options, monkeypatch):
    monkeypatch.setattr(linear, "_ENTRIES_AT_ONCE", 600)  # so that there are several groups
    likelihood = jd.Likelihood(jd.parse(MODEL), DATA, **options)
    each = solutions(likelihood, {"rho": 0.2}, {"rho": 0.95}, {"stderr u": 0.0})
    together = linear.smooth_together(likelihood.specification, each)
    for solved, found in zip(each, together, strict=True):
        with expecting(len(each)):
            expected = smoother.smooth(likelihood.specification, solved, 0)
        pairs = (found.variables, expected.variables), (found.shocks, expected.shocks)
        for ours, theirs in pairs:
            assert_allclose(ours[:2], theirs[:2], atol=1e-10)
        assert_allclose(found.initial, expected.initial, atol=1e-10)
        assert_allclose(found.last.means, expected.last.means, atol=1e-10)
        covariances = (s.last.factors[0] @ s.last.factors[0].T for s in (found, expected))
        assert_allclose(*covariances, atol=1e-10)


def test_an_ill_conditioned_vector_is_left_to_the_square_root_smoother():
    likelihood = jd.Likelihood(jd.parse(MODEL), DATA.fillna(0.0), init="wide")
    tiny = {"stderr e": 1e-5, "stderr v": 1e-5}
    each = solutions(likelihood, {}, tiny)
    good, poor = linear.smooth_together(likelihood.specification, each)
    assert good is not None and poor is None
