"""Perfect foresight, against Dynare, closed forms and differences."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from folders import REFERENCE
from numpy.testing import assert_allclose

import jaxdsge as jd

PATHS = REFERENCE / "paths"
ANSWERS = json.loads((PATHS / "answers.json").read_text())
TAX, FLOOR = ((PATHS / f"{name}.mod").read_text() for name in ("announced_tax", "foreseen_floor"))
# Its path is y = 1 + e, so it has none if e < -1.
ROOT = (
    "var x y; varexo e; model;\nx = 0.5*x(+1) + 0.2*x(-1) + y;\ny*abs(y) + y^2 = 2*(1 + e);\nend;"
)
ROOT += "initval; y = 1; x = 3; end; steady;"
BROCK_MIRMAN = """$ModelSpec
Y := e^A * K^alpha;
1/C - beta*Z;
Z = alpha * e^A_f * K_f^(alpha - 1) / C_f;
K_f = Y - C;
A_f = rho*A + Ea;
$Parameters
alpha = 0.3; beta = 0.95; rho = 0.5;
$ShockDist
Ea: NORMAL, MEAN=0, SIGMA=0.01;
"""


@pytest.fixture(scope="module")
def tax():
    return jd.parse(TAX)


def assert_dynares(path, name):
    # Dynare's search for the first steady state stops 8e-8 short of it.
    for variable, values in ANSWERS[name]["path"].items():
        assert_allclose(path[variable][:30], values, rtol=1e-7, atol=1e-10)


def test_an_announced_tax_cut(tax):
    path = jd.perfect_foresight(tax)
    assert_dynares(path, "announced_tax")
    frame = path.to_frame()
    assert list(frame) == ["c", "k", "y", "tau"] and list(frame.index) == list(range(1, 301))
    assert list(frame.loc[8:9, "tau"]) == [0.3, 0.2]
    assert (path.status, path.reached_end, path.is_unique) == (jd.Status.OK, True, True)


def test_endval_steady_finds_the_end_point():
    text = TAX.replace("0.2; end; steady;", "0.2; end;").replace("=300", "=300, endval_steady")
    assert_dynares(jd.perfect_foresight(jd.parse(text)), "announced_tax")


RULE = "0.01 + 1.5*infl + 0.25*y"
TAGS = f"[name='r', relax='low'] r = {RULE}; [name='r', bind='low'] r = 0; end; "
TAGS += f"occbin_constraints; name 'low'; bind {RULE} < 0;"


@pytest.mark.parametrize("equation", [None, f"r = max({RULE}, 0);", TAGS])
def test_a_floor_however_it_is_written(equation):
    text = FLOOR.replace(f"[mcp='r > 0']\n  r = {RULE};", equation) if equation else FLOOR
    assert ("mcp=" in text) == (equation is None)
    assert_dynares(jd.perfect_foresight(jd.parse(text)), "foreseen_floor")


def test_without_lmmcp_the_tags_are_ignored_as_in_dynare():
    with pytest.warns(jd.ResultWarning, match="lacks the option lmmcp"):
        path = jd.perfect_foresight(jd.parse(FLOOR.replace("lmmcp, ", "")))
    assert path["r"].min() < 0
    assert_allclose(path["r"], 0.01 + 1.5 * path["infl"] + 0.25 * path["y"], atol=1e-14)


@pytest.mark.filterwarnings("ignore:The path has not reached", "ignore:Skipped")
@pytest.mark.parametrize("name", ["long_leads", "history"])
def test_leads_lags_and_blocks_mean_what_they_do_in_dynare(name):
    model = jd.load(PATHS / f"{name}.mod")
    path = jd.perfect_foresight(model).to_frame()[list(model.policies)]
    assert_allclose(path, np.loadtxt(PATHS / f"{name}.csv", delimiter=","), atol=1e-9)


def test_arguments_do_what_an_edit_of_the_file_does(tax):
    edited = TAX.replace("0.99", "0.98").replace("1:8; values 0.3", "1 2; values 0.4 0.1")
    edited = edited.replace("tau = 0.2", "tau = 0.25").replace(
        "shocks;", "histval; k(0) = 20; end; shocks;"
    )
    changes = {"shocks": {"tau": [0.4, 0.1]}, "start": {"k": 20}, "end": {"tau": 0.25}}
    path = jd.perfect_foresight(tax, **changes, params={"patience": 0.98})
    assert_allclose(path.to_frame(), jd.perfect_foresight(jd.parse(edited)).to_frame(), rtol=1e-10)


def test_params_move_the_first_steady_state_unless_the_file_sets_them_apart(tax):
    def capital(patience, tau):
        return (0.33 / ((1 / patience - 1) / (1 - tau) + 0.025)) ** (1 / 0.67)

    path = jd.perfect_foresight(tax, params={"patience": 0.98})
    assert path["y"][0] == pytest.approx(capital(0.98, 0.3) ** 0.33, rel=1e-10)
    assert path["k"][-1] == pytest.approx(capital(0.98, 0.2), rel=1e-5)
    unset = jd.parse(TAX.replace("patience = 0.99;", ""))
    assert_allclose(jd.perfect_foresight(unset, params={"patience": 0.98})["c"], path["c"])
    apart = jd.parse(TAX.replace("endval;", "patience = 0.97; endval;"))
    path = jd.perfect_foresight(apart, params={"patience": 0.98})
    assert path["y"][0] == pytest.approx(capital(0.99, 0.3) ** 0.33, rel=1e-10)
    assert path["k"][-1] == pytest.approx(capital(0.98, 0.2), rel=1e-5)


def test_a_jbendge_model_has_its_closed_form_even_from_far_away():
    model, shocks = jd.parse(BROCK_MIRMAN), [0.1, 0, 0, -3.0]
    path = jd.perfect_foresight(model, 60, shocks={"Ea": shocks}, start={"K": 1e-6})
    capital, productivity = 1e-6, 0.0
    for period, shock in enumerate([*shocks, 0, 0]):
        productivity = 0.5 * productivity + shock
        output = np.exp(productivity) * capital**0.3
        found = [path[name][period] for name in ("K", "Y", "C")]
        assert_allclose(found, [capital, output, (1 - 0.3 * 0.95) * output], rtol=1e-10)
        capital = 0.3 * 0.95 * output


def test_a_start_cannot_say_what_a_first_shock_multiplies():
    model = jd.parse(BROCK_MIRMAN.replace("K_f = Y - C", "K_f = (Y - C)*e^Ea"))
    with pytest.raises(jd.ModelError, match="start gives K in period 1, but the effect of Ea"):
        jd.perfect_foresight(model, shocks={"Ea": [0.1]}, start={"K": 0.1})


def test_a_start_names_the_lags_of_a_var_log_in_levels():
    model = jd.parse("""var(log) k; var y; varexo e;
        model; k = k(-1)^0.5*exp(e); y = k(-2); end; initval; k = 1; y = 1; end; steady;""")
    path = jd.perfect_foresight(model, 40, start={"k(-2)": 9, "k": 4})
    assert_allclose(path["y"][:3], [9, 4, 2])


def test_homotopy_finds_an_epidemic_that_newtons_method_alone_does_not():
    model = jd.parse("""var s i; varexo contact;
        model; s = s(-1) - contact*s(-1)*i(-1); i = 0.45*i(-1) + contact*s(-1)*i(-1); end;
        initval; s = 1; i = 1e-7; end; endval; s = 0; i = 0; contact = 2.1; end;
        simul(periods=80);""")
    path, (s, i) = jd.perfect_foresight(model), (1.0, 1e-7)
    for period in range(80):
        s, i = s - 2.1 * s * i, 0.45 * i + 2.1 * s * i
        assert_allclose([path["s"][period], path["i"][period]], [s, i], rtol=1e-8, atol=1e-14)


def test_jit_vmap_and_implicit_derivatives(tax):
    def consumption(x):
        changes = {"shocks": {"tau": x[2] * jnp.ones(8)}, "start": {"k": 100 * x[1]}}
        path = jd.perfect_foresight(tax, **changes, end={"tau": x[3]}, params={"wear": x[0]})
        return path["c"][:40].sum(), path

    at, step = jnp.array([0.025, 0.2, 0.3, 0.25]), 1e-6
    points = at + jnp.vstack([step * jnp.eye(4), -step * jnp.eye(4), jnp.array([0, -1, 0, 0])])
    (values, paths), slopes = jax.jit(jax.vmap(jax.value_and_grad(consumption, has_aux=True)))(
        points
    )
    assert_allclose(slopes[:8].mean(axis=0), (values[:4] - values[4:8]) / (2 * step), rtol=1e-6)
    assert values[0] == pytest.approx(consumption(np.asarray(points[0]))[0], rel=1e-11)
    assert list(paths.status) == [jd.Status.OK] * 8 + [jd.Status.NO_PATH]
    assert np.isnan(paths["c"][8]).all() and np.isnan(slopes[8]).any()


@pytest.mark.thorough
def test_second_derivatives():
    model = jd.parse(BROCK_MIRMAN)

    def consumption(capital):
        return jd.perfect_foresight(model, 60, start={"K": capital})["C"][0]

    expected = (1 - 0.3 * 0.95) * 0.3 * -0.7 * 0.1**-1.7
    assert jax.hessian(consumption)(0.1) == pytest.approx(expected, rel=1e-9)


def test_a_path_that_fails_names_the_period_and_the_equation(tax):
    model = jd.parse(ROOT)
    assert jd.perfect_foresight(model, shocks={"e": [0, 0, -0.99]})["y"][2] == pytest.approx(0.1)
    with pytest.raises(
        jd.SolveError, match=r"period 3, the equation on line 3 .* up to (49.\d|50)%"
    ):
        jd.perfect_foresight(model, shocks={"e": [0, 0, -2]})
    with pytest.raises(jd.SolveError, match=r"period 1, the equation on line 6 .* not defined"):
        jd.perfect_foresight(tax, start={"k": -1})


def test_a_path_that_has_not_reached_its_end_says_so(tax):
    with pytest.warns(jd.ResultWarning, match=r"not reached .* period 30: .* equation on line 7"):
        assert not jd.perfect_foresight(tax, 30).reached_end
    forgotten = jd.parse(TAX.replace("tau = 0.2; end; steady;", "tau = 0.2; end;"))
    with pytest.warns(jd.ResultWarning, match="not reached its end point by period 300"):
        jd.perfect_foresight(forgotten)


def test_a_level_may_rest_anywhere_and_an_undetermined_variable_is_named():
    model = jd.parse("""var x p z; varexo e on;
        model; x = 0.5*x(+1) + e; p = p(-1) + x; on*(z - 1) = 0; end;""")
    with pytest.warns(jd.ResultWarning, match="do not determine z in period 3 and 7 more") as said:
        path = jd.perfect_foresight(model, 10, shocks={"e": [0, 1], "on": [1, 1]})
    assert len(said) == 1 and path.reached_end and not path.is_unique
    assert_allclose(
        path.to_frame().loc[2:3, ["x", "p", "z"]], [[1, 1.5, 1], [0, 1.5, 0]], atol=1e-14
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"periods": 5}, "tau has values up to period 8, but there are 5"),
        ({"periods": 0}, "periods must be"),
        ({"periods": 10**12}, "memory"),
        ({"shocks": {"tax": [1]}}, "Did you mean 'tau'"),
        ({"shocks": {"tau": 0.2}}, "one for each period"),
        ({"shocks": {"tau": [np.nan]}}, "finite numbers"),
        ({"start": {"c": 2}}, r"c has no effect. The states are: k\(-1\)"),
        ({"start": {"K0": 2}}, "no state or variable"),
        ({"start": "histval"}, "must map names to values"),
        ({"end": {"k": 2}}, "'k' is not a shock"),
        ({"params": {"patience": np.nan}}, "cannot be nan"),
    ],
)
def test_bad_arguments(tax, arguments, message):
    with pytest.raises(jd.Error, match=message):
        jd.perfect_foresight(tax, **arguments)


@pytest.mark.filterwarnings("ignore:Skipped")
@pytest.mark.parametrize(
    ("commands", "message"),
    [
        ("simul;", "needs the option periods"),
        ("simul(periods=9, linear_approximation);", "linear_approximation is not supported"),
        ("shocks(learnt_in=2); var e; periods 2; values 1; end; simul(periods=9);", "learnt_in"),
        ("shocks; var e; periods 1; values (guess(1)); end; simul(periods=9);", "cannot be eval"),
        ("endval; y = guess(1); end; simul(periods=9);", "level for y that is not known"),
        ("M_.det_shocks(1).value = 2;\nsimul(periods=9);", "M_.det_shocks"),
        ("initval_file(datafile=f); simul(periods=9);", "may depend on the initval_file"),
        ("varexo_det d; shocks; var d; periods 1; values 1; end; simul(periods=9);", "be a varexo"),
        (
            "perfect_foresight_setup(periods=9);\noo_.exo_simul(2) = 1;\nperfect_foresight_solver;",
            "changes oo_.exo_simul",
        ),
    ],
)
def test_what_cannot_be_followed_is_refused(commands, message):
    model = jd.parse(f"var y; varexo e; model; y = 0.5*y(-1) + e; end;\n{commands}")
    with pytest.raises(jd.ModelError, match=message):
        jd.perfect_foresight(model)
