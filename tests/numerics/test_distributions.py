"""Shocks and measurement errors that are not normal: files, simulation and quadrature."""

import itertools
import math

import numpy as np
import pytest
from models import ASSET, edited, line_of
from scipy import special, stats

import jaxdsge as jd
from jaxdsge.numerics.probability.quadrature import MAX_LEVEL, sparse_rule


def standardised(family, *shape):
    plain = family(*shape)
    return family(*shape, loc=-plain.mean() / plain.std(), scale=1 / plain.std())


PEERS = {
    jd.Normal(): stats.norm(),
    jd.Laplace(): standardised(stats.laplace),
    jd.Uniform(): standardised(stats.uniform),
    jd.StudentT(9): standardised(stats.t, 9),
    jd.GeneralizedError(1.4): standardised(stats.gennorm, 1.4),
}
# SciPy integrates for the high moments, too roughly. These are of order k, at any scale.
EVEN_MOMENTS = (
    lambda k: special.gamma((k + 1) / 2) / special.gamma(1 / 2),
    special.factorial,
    lambda k: 1 / (k + 1),
    lambda k: special.beta((k + 1) / 2, (9 - k) / 2) / special.beta(1 / 2, 9 / 2),
    lambda k: special.gamma((k + 1) / 1.4) / special.gamma(1 / 1.4),
)
SHOCK = "Ed: NORMAL, MEAN=0, SIGMA=1;"
MOD = """
var x y; varexo e u; parameters nu; nu = 6;
model; x = 0.5*x(-1) + e; y = x + u; end;
varobs x y;
shocks;
var u; stderr 2;
var e = 0.25;
end;
"""


def with_shocks(lines):
    return edited(MOD, "var e = 0.25;", f"var e = 0.25; {lines}")


@pytest.mark.parametrize(
    ("line", "law", "size"),
    [
        ("laplace, MEAN=0, SIGMA=0.3", jd.Laplace(), 0.3),
        ("STUDENT_T, MEAN=0, SIGMA=0.3, DF=5", jd.StudentT(5), 0.3),
        ("T, NU=4.5, MEAN=0, SIGMA=0.3", jd.StudentT(4.5), 0.3),
        ("GED, MEAN=0, SIGMA=0.3, SHAPE=1.5", jd.GeneralizedError(1.5), 0.3),
        ("Generalised_Error, MEAN=0, SIGMA=0.3, shape=3/2", jd.GeneralizedError(1.5), 0.3),
        ("UNIFORM, MEAN=0, SIGMA=0.3", jd.Uniform(), 0.3),
        ("UNIFORM, LBOUND=-2, UBOUND=2", jd.Uniform(), stats.uniform(-2, 4).std()),
    ],
)
def test_jbendge_lines(line, law, size):
    model = jd.parse(edited(ASSET, SHOCK, f"Ed: {line};"))
    assert model.distributions == {"Ed": law, "Mp": jd.Normal()}
    assert model.params["stderr Ed"] == pytest.approx(size)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("LAPLACE, MEAN=0.1, SIGMA=1", "must have MEAN=0. Add the 0.1"),
        ("UNIFORM, LBOUND=0, UBOUND=1", "must have LBOUND = -UBOUND. Add the 0.5"),
        ("UNIFORM, LBOUND=1, UBOUND=-1", "above its UBOUND"),
        ("UNIFORM, LBOUND=-1, UBOUND=1, SIGMA=2", "takes LBOUND and UBOUND"),
        ("UNIFORM, LBOUND=-a, UBOUND=a", "LBOUND must be a number"),
        ("STUDENT_T, MEAN=0, SIGMA=1", "takes MEAN, SIGMA and DF"),
        ("STUDENT_T, MEAN=0, SIGMA=1, DF=2", "above 2"),
        ("STUDENT_T, MEAN=0, SIGMA=1, DF=10 * a", "DF must be a number"),
        ("LAPLACE, MEAN=0, SIGMA=1, DF=5", "takes MEAN and SIGMA"),
        ("GED, MEAN=0, SIGMA=1, SHAPE=0", "shape must be"),
        ("CAUCHY, MEAN=0, SIGMA=1", "must be NORMAL, LAPLACE, STUDENT_T, GED or UNIFORM"),
    ],
)
def test_bad_jbendge_lines(line, message):
    with pytest.raises(jd.ModelError, match=f"line {line_of(ASSET, SHOCK)}.*{message}"):
        jd.parse(edited(ASSET, SHOCK, f"Ed: {line};"))


def test_dynare_lines():
    text = with_shocks(
        "\n@#ifdef JAXDSGE\ndistribution student_t(nu - 1);\n@#endif\n"
        "var y; distribution Uniform; stderr 0.1;"
    )
    model = jd.parse(text)
    assert model.distributions == {"e": jd.StudentT(5), "u": jd.Normal(), "y": jd.Uniform()}
    assert [model.params[f"stderr {name}"] for name in "euy"] == [0.5, 2, 0.1]
    later = jd.parse(text + "shocks; var e; distribution normal; end;")
    assert later.distributions == model.distributions | {"e": jd.Normal()}
    overwritten = jd.parse(text + "shocks(overwrite); var e = 1; end;")
    assert set(overwritten.distributions.values()) == {jd.Normal()}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (with_shocks("distribution laplas;"), "Did you mean 'laplace'"),
        (with_shocks("distribution laplace(2);"), "takes no argument"),
        (with_shocks("distribution ged;"), "takes one argument, its shape"),
        (with_shocks("distribution student_t(1);"), "above 2"),
        (with_shocks("distribution student_t(unknown);"), "'unknown' has no value"),
        (with_shocks("distribution;"), "follows its shock"),
        (with_shocks("corr e, u = 0; distribution laplace;"), "follows its shock"),
        (with_shocks("var v; distribution laplace;"), "'v' is not declared"),
        (with_shocks("distribution laplace; corr u, e = 0.1;"), "'corr e, u' is not zero, but e"),
        (with_shocks("distribution laplace; var u, e = 0.1;"), "only normal shocks"),
        (with_shocks("var x = 1; var y = 1; distribution uniform; corr x, y = 0.5;"), "y is Unif"),
        (
            with_shocks("distribution laplace;")
            + "estimated_params; corr e, u, normal_pdf, 0, 0.2; end;",
            "'corr e, u' is estimated",
        ),
    ],
    ids=lambda value: value[-25:],
)
def test_bad_dynare_lines(text, message):
    with pytest.raises(jd.ModelError, match=f"line {line_of(MOD, 'var e =')}.*{message}"):
        jd.parse(text)


def test_from_python():
    model = jd.parse(ASSET)
    changed = model.with_distributions({"Mp": jd.Uniform()}).with_distributions(
        {"Ed": jd.Laplace()}
    )
    assert changed.distributions == {"Ed": jd.Laplace(), "Mp": jd.Uniform()}
    assert changed.params == model.params
    assert model.distributions == {"Ed": jd.Normal(), "Mp": jd.Normal()}
    assert changed.with_distributions(model.distributions).structure == model.structure
    for bad, message in [
        ({"ed": jd.Laplace()}, "Did you mean 'Ed'"),
        ({"Ed": jd.Laplace}, r"must be like jd.Normal\(\)"),
        ({"Ed": "laplace"}, "not 'laplace'"),
        (jd.Laplace(), "must look like"),
    ]:
        with pytest.raises(jd.ModelError, match=message):
            model.with_distributions(bad)


def test_a_correlation_can_neither_stay_nor_return():
    with pytest.raises(jd.ModelError, match="'corr e, u' is not zero, but u is Laplace"):
        jd.parse(with_shocks("corr e, u = 0.3;")).with_distributions({"u": jd.Laplace()})
    model = jd.parse(with_shocks("corr e, u = 0;")).with_distributions({"u": jd.Laplace()})
    assert "corr e, u" not in model.params
    with pytest.raises(jd.ModelError, match="cannot be set: u is Laplace"):
        jd.solve(model, params={"corr e, u": 0.3})


def test_simulated_shocks_and_errors_follow_their_laws():
    laws = list(PEERS)[1:]
    text = with_shocks("var x; stderr 3; var y; stderr 4;")
    model = jd.parse(text).with_distributions(dict(zip("euxy", laws, strict=True)))
    solution = jd.solve(model)
    noisy, exact = (solution.simulate(100_000, measurement_errors=on) for on in (True, False))
    draws = [noisy["e"] / 0.5, noisy["u"] / 2]
    draws += [(noisy["x"] - exact["x"]) / 3, (noisy["y"] - exact["y"]) / 4]
    for law, own in zip(laws, draws, strict=True):
        assert stats.kstest(own, PEERS[law].cdf).pvalue > 0.001
        assert stats.kstest(own, stats.norm.cdf).pvalue < 1e-6


@pytest.mark.parametrize("level", [1, 2, 3, 4, 5])
def test_sparse_rule_is_exact(level):
    nodes, weights = sparse_rule(tuple(PEERS), level)
    degrees = range(2 * level)
    raw = [[0 if k % 2 else own(k) / own(2) ** (k / 2) for k in degrees] for own in EVEN_MOMENTS]
    columns = nodes.T[:, None] ** np.array(degrees)[:, None]
    for powers in itertools.product(degrees, repeat=len(PEERS)):
        if sum(powers) < 2 * level:
            found = weights @ columns[range(len(PEERS)), powers].prod(axis=0)
            exact = math.prod(own[k] for own, k in zip(raw, powers, strict=True))
            assert abs(found - exact) < 1e-11 * max(exact, 1), powers
    rule = dict(zip(map(tuple, nodes), weights, strict=True))
    assert rule == dict(zip(map(tuple, -nodes), weights, strict=True))


@pytest.mark.parametrize("shape", [0.5, 1, 2, 20])
def test_the_highest_level_keeps_its_accuracy(shape):
    nodes, weights = sparse_rule((jd.GeneralizedError(shape),), MAX_LEVEL)
    assert len(weights) == MAX_LEVEL and (weights > 0).all()
    peer = standardised(stats.gennorm, shape)
    for k in range(0, 2 * MAX_LEVEL, 2):
        exact = peer.kwds["scale"] ** k * math.gamma((k + 1) / shape) / math.gamma(1 / shape)
        assert weights @ nodes[:, 0] ** k == pytest.approx(exact, rel=1e-11)


def test_the_uniform_has_legendres_rule():
    nodes, weights = sparse_rule((jd.Uniform(),), 6)
    order, legendre = np.argsort(nodes[:, 0]), np.polynomial.legendre.leggauss(6)
    np.testing.assert_allclose([nodes[order, 0] / 3**0.5, 2 * weights[order]], legendre, rtol=1e-12)


def test_a_student_t_stops_at_the_moments_that_it_has():
    structure = jd.parse(ASSET).with_distributions({"Ed": jd.StudentT(5)}).structure
    nodes, weights = structure.shock_rule(3)
    assert weights @ nodes[:, 0] ** 4 == pytest.approx(3 + stats.t(5).stats("k"))
    with pytest.warns(jd.ResultWarning, match="Ed is StudentT.*order 6.*level 3, not 5"):
        np.testing.assert_array_equal(structure.shock_rule(5).nodes, nodes)


@pytest.mark.parametrize(
    ("law", "mean_of_exp"),
    [
        (jd.Laplace(), lambda a: 1 / (1 - a**2 / 2)),
        (jd.Uniform(), lambda a: np.sinh(3**0.5 * a) / (3**0.5 * a)),
    ],
)
def test_global_solution_prices_a_risky_claim(law, mean_of_exp):
    """A claim to exp(D) two periods from now, where D is an autoregression."""
    text = """
    $ModelSpec
    exp(P) - Zone; Zone = exp(D_f);
    exp(Q) - Ztwo; Ztwo = exp(P_f);
    D_f = 0.5 * D + Ed;
    $ShockDist
    Ed: NORMAL, MEAN=0, SIGMA=0.3;
    $StatesGridBounds
    D = -1, 1;
    """
    model = jd.parse(text).with_distributions({"Ed": law})
    solution = jd.solve(model, jd.Smolyak(level=2, quadrature_level=9))
    exact = np.exp(0.25 * 0.4) * mean_of_exp(0.3) * mean_of_exp(0.15)
    assert np.exp(solution.policy({"D": 0.4})["Q"]) == pytest.approx(exact, rel=1e-9)
