import math

import numpy as np
import pytest
from mod_files import BASE, skipping, value_of
from numpy.testing import assert_allclose
from scipy import stats

import jaxdsge as jd


def test_declarations_comments_and_tags():
    model = jd.parse("""
        /* var hidden; it's gone */ VAR x ${x_{t;%}}$ (long_name='growth; 5% (it)', unit="pp"), y;
        varexo e; parameters a $\\alpha$; // a = 9;
        % a = 8;
        a = .5d0;
        Model(linear, use_dll);
          [name='first; [x]', kind='law'] x = a*x(-1) /* ; */ + e;
          y - x(1);
        End;""")
    assert model.params == {"a": 0.5, "stderr e": 0}
    assert model.to_frame().loc["x", ["tex", "long_name"]].tolist() == [
        "{x_{t;%}}",
        "growth; 5% (it)",
    ]
    assert jd.solve(model).policy({"e": 1.0})["y"] == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("normcdf(0.3)", stats.norm.cdf(0.3)), ("normpdf(1, 2, 3)", stats.norm.pdf(1, 2, 3)),
        ("erf(1) + erfc(1)", 1), ("cbrt(-8)", -2), ("max(1, 2) - MIN(4, 3)", -1), ("sign(-3)", -1),
        ("(2 > 1) + (1 >= 1) + (1 < 1) + (2 == 2) + (2 != 2)", 3), ("-2^-2", -0.25),
        ("pi", math.pi), ("atan(1) + acosh(1) + ln(exp(1))", math.pi / 4 + 1),
        ("floor(2.5)./4", 0.5),
    ],
)  # fmt: skip
def test_built_in_functions(text, value):
    assert value_of(text) == pytest.approx(value, rel=1e-14)


def test_built_in_functions_have_derivatives():
    model = jd.parse("var y; varexo e; model; y = normcdf(e) + cbrt(e-8) + normpdf(e, 1, 2); end;")
    exact = stats.norm.cdf(0.01) + np.cbrt(0.01 - 8) + stats.norm.pdf(0.01, 1, 2)
    assert jd.solve(model, jd.Perturbation(3)).policy({"e": 0.01})["y"] == pytest.approx(
        exact, abs=1e-10
    )


def test_long_leads_and_lags_of_variables_and_shocks():
    model = jd.parse("""var x late news square product old change; varexo e;
        model;
          x = 0.5*x(-1) + e + 0.1*e(+2); late = x(-3) + e(-2); news = x(3);
          square = x(+2)^2; product = x(+1)*x(+2)*x; old = EXPECTATION(-1)(x(+1)); change = diff(x);
        end; shocks; var e = 1; end;""")
    path = jd.solve(model, jd.Perturbation(3)).simulate(shocks=[1.0, 2, 0, 0])
    x = np.array([1, 2.5, 1.25, 0.625])
    assert list(path) == [*model.policies, "e"]
    assert_allclose(path["late"], [0, 0, 1, 3], atol=1e-12)
    assert_allclose(path["news"], x / 8)
    assert_allclose(path["square"], x**2 / 16 + 1.25)
    assert_allclose(path["product"], x * (x**2 / 8 + 0.5))
    assert_allclose(path["old"][1:], x[:-1] / 4)
    assert_allclose(path["change"], np.diff(x, prepend=0))


def test_shocks_in_every_form():
    model = jd.parse("""var x y; varexo e u v; parameters s; s = 2; varobs x y;
        model; x = e + v; y = u; end;
        shocks; corr u, e = 0.5; var e; stderr s; var u = 9; var v = 1; var v, e = 1; end;
        shocks; var v; stderr 2; var x; stderr 0.1; var y = 0.04; corr x, y = -0.5; end;""")
    expected = {
        "s": 2,
        "stderr e": 2,
        "stderr u": 3,
        "stderr v": 2,
        "stderr x": 0.1,
        "stderr y": 0.2,
    }
    # The second block keeps the covariance of e and v, as Dynare does.
    assert model.params == pytest.approx(
        expected | {"corr e, u": 0.5, "corr e, v": 0.25, "corr x, y": -0.5}
    )
    likelihood = jd.Likelihood(model, {"x": [1.0], "y": [-1.0]})
    covariance = np.array([[4 + 4 + 2 + 0.01, 3 - 0.01], [3 - 0.01, 9 + 0.04]])
    assert likelihood() == pytest.approx(stats.multivariate_normal(cov=covariance).logpdf([1, -1]))
    assert likelihood({"corr u,e": 0.1}) == likelihood({"corr e, u": 0.1}) != likelihood()
    assert likelihood.status({"corr e, u": 0.99}) is jd.Status.INVALID_PARAMETERS
    with pytest.warns(jd.ResultWarning, match="'s' has no effect"):
        likelihood({"s": 3.0})
    reset = jd.parse(BASE + "shocks; var e = 1; end; shocks(overwrite); var u = 4; end;").params
    assert (reset["stderr e"], reset["stderr u"]) == (0, 2)


def test_an_unset_parameter_that_nothing_needs_is_no_error():
    assert jd.solve(jd.parse(BASE + "parameters spare;")).steady_state["y"] == pytest.approx(2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("planner_objective x^2;", r"planner_objective is not supported \(optimal policy"),
        ("stoch_simul; ramsey_model;", "ramsey_model"),
        ("discretionary_policy(instruments=(x));", "discretionary_policy"),
        ("osr;", "osr would set"),
        ("occbin_constraints; name 'zlb'; bind x < 0; end;", "needs a bind condition, and an"),
        ("varexo_det d; shocks; var d = 1; end;", "varexo_det, and so has no variance"),
        ("var(growth=y) z;", r"var\(growth\)"),
        ("var z; model; [bind='z'] z = x; end;", "has no constraint 'z'"),
        ("stoch_simul(partial_information);", "partial_information"),
        ("Sigma_e = [1 0; 0 1];", "upper or the lower triangle of a 2 x 2"),
        ("a.prior(shape=beta, mean=0.5, stdev=0.1);", "not supported"),
        ("var z; model; z = w; end;", "'w' is not declared"),
        ("var z; model; z = f(x); end;", "'f' is not a function"),
        ("var z; model; z = x(a); end;", "whole number"),
        ("var z; model; z = x +* y; end;", "syntax error"),
        ("var z; model; z = x end;", "semicolon is missing"),
        ("var z; model; z = x;", "no 'end;'"),
        ("a = 0.5 b = 1;", "syntax error"),
        ("parameters x;", "declared as something else"),
        ("varobs w;", "'w' is not a variable"),
        ("shocks; var w = 1; end;", "'w' is not declared"),
        ("shocks; var y = 1; end;", "not in varobs"),
        ("shocks; var e = 1; var u = 1; corr e, u = 2; end;", "would be 2"),
        ("shocks; corr e = 0.5; end;", "not supported in a shocks block"),
        ("shocks; var e; var u = 1; end;", "'var e' needs a size"),
        ("homotopy_setup; a; end;", "NAME, END"),
        ("steady_state_model; y = x; x = 0; end;", "'x' has no value yet"),
        ("steady_state_model; [x, y] = solve(a); end;", "Python function"),
        ("estimated_params; c, 1; end;", "'c' is not a parameter"),
        ("estimated_params; a, cauchy_pdf, 0, 1; end;", "not a prior shape"),
        ("estimated_params; a, beta_pdf, 0.5, 0.9; end;", "standard deviation below"),
        ("@#if 1", "no @#endif"),
        ("@#endfor", "closes nothing"),
        ('@#error "wrong " + "switch"', "wrong switch"),
        ('@#include "absent.mod"', "absent.mod"),
        ("@#define v = [1][2]", "outside 1 to 1"),
        ("/* open", "never closed"),
    ],
)
def test_refusals_and_errors_name_the_line(text, message):
    with pytest.raises(jd.ModelError, match=f"line 4: .*{message}"):
        jd.parse(BASE + text)


def test_counts_and_likelihood_options():
    with pytest.raises(jd.ModelError, match=r"Too few equations.*2 equations for 3.*z \(line 4\)"):
        jd.parse(BASE + "var z;")
    model = jd.parse(BASE + "varobs y; shocks; var u = 1; end; deterministic_trends; y (a); end;")
    assert jd.solve(model).steady_state["y"] == pytest.approx(2)
    with pytest.raises(jd.ModelError, match="line 4: deterministic_trends"):
        jd.Likelihood(model, {"y": [1.0]})


def test_a_deterministic_file_stands_as_at_its_simulation():
    text = BASE + "endval; e = 1; end; simul(periods=9);\na = 0.9;"
    model = skipping(text, "as at the simulation on line 4")
    assert (model.params["a"], jd.solve(model).steady_state["x"]) == pytest.approx((0.5, 0))


@pytest.mark.parametrize(
    ("text", "notice"),
    [
        ("steady(maxit=9);", "steady's options maxit"),
        ("initval; y = guess(2); end;", "start values that cannot be computed"),
        ("if exist('f')\nstoch_simul;\nend", "line 4 may pass over it"),
        ("shocks; var e; periods 1:2; values 0.1; end;", "deterministic shocks"),
    ],
)
def test_the_notice_says_what_is_not_followed(text, notice):
    skipping(BASE + text, notice)


def test_a_covariance_outlives_a_variance_of_zero():
    blocks = "shocks; var e = 4; var u = 1; corr e, u = 0.5; end; shocks; var e = 0; end;"
    assert jd.parse(BASE + blocks).params["corr e, u"] == 0.5
    assert jd.parse(BASE + blocks + "shocks; var e = 4; end;").params["corr e, u"] == 0.5
    assert jd.parse(BASE + blocks + "shocks; var e = 16; end;").params["corr e, u"] == 0.25
    anew = "shocks(overwrite); var e = 4; var u = 1; end;"
    assert jd.parse(BASE + blocks + anew).params["corr e, u"] == 0


def test_a_correlation_given_before_the_sizes_is_not_lost():
    """Dynare 5.3 gives the same likelihoods."""
    first, sizes = "shocks; corr e, u = 0.5; end;", "shocks; var e = 4; var u = 1; end;"
    assert jd.parse(BASE + first + "shocks; var u = 1; end;").params["corr e, u"] == 0.5
    estimated = "estimated_params; stderr e, 2; end; estimation;"
    assert jd.parse(BASE + first + sizes + estimated).params["corr e, u"] == 0.5
    for rest in ("", "stoch_simul;" + estimated):
        model = skipping(BASE + first + sizes + rest, "correlation of e and u is 0, not 0.5")
        assert model.params["corr e, u"] == 0
    skipping(BASE + "shocks; var e, u = 0.5; end;", "covariance of e and u is not used")


def test_infinity_is_a_value():
    model = jd.parse(
        BASE
        + """parameters cap; cap = Inf; floor = -inf;
        a = 1/cap + min(cap, 0.25); b = exp(floor);"""
    )
    assert [model.params[name] for name in ("cap", "a", "b")] == [np.inf, 0.25, 0]
    assert "cap" not in jd.solve(model).params
    with pytest.raises(jd.ModelError, match="'b' cannot be inf"):
        jd.solve(jd.parse(BASE + "b = Inf;"))
    assert "b" not in jd.parse(BASE + "b = Inf - Inf;").params


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252", "mac_roman"])
@pytest.mark.parametrize("end", ["\r\n", "\r", "\r\r\n"])
def test_encodings_and_line_ends(tmp_path, encoding, end):
    text = f"// Galí\n{BASE}// été\nb = 3;\n"
    (tmp_path / "saved.mod").write_bytes(text.replace("\n", end).encode(encoding))
    model, clean = jd.load(tmp_path / "saved.mod"), jd.parse(text)
    assert (model.structure, model.params) == (clean.structure, clean.params)
