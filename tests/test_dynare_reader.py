import math

import jax
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import jaxdsge as jd

HEAD = "var x y; varexo e u; parameters a b;\n"
BLOCK = "model; x = a*x(-1) + e; y = b + x + u; end;\n"
BASE = HEAD + "a = 0.5; b = 2;\n" + BLOCK  # three lines


def skipping(text, notice):
    with pytest.warns(jd.ResultWarning, match=notice) as caught:
        model = jd.parse(text)
    assert len(caught) == 1
    return model


def value_of(expression, before=""):
    return jd.parse(f"{HEAD}{before}\na = {expression};\n{BLOCK}").params["a"]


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


@pytest.mark.parametrize(
    ("macro", "value"),
    [
        ("@#define r = sum([i^2 for i in 1:4 when mod(i, 2) == 0])", 20),
        ("@#define f(x, y) = x - 2*y\n@#define r = f(7, \\\\\n 1)", 5),
        ('@#define s = "ab" + "c"\n@#define r = length(s) + (s[2] == "b") + ("z" in ["y"])', 4),
        ("@#define r = length([1, 2, 3] - [2]) + length([1, 2] * [3, 4]) + (0:0.5:2)[4]", 7.5),
        ("@#define r = 0\n@#for (i, j) in [(1, 2), (3, 4)] when i > 1\n"
         "@#define r = r + i*j\n@#endfor", 12),
        ("@#define n = 2\n@#if n == 1\n@#define r = 1\n@#elseif n == 2 && !false // so\n"
         "@#ifdef m\n@#define r = 2\n@#else\n@#define r = 3\n@#endif\n"
         "@#else\n@#define r = 4\n@#endif", 3),
        ("@#define r = 1\n@#ifndef r\n@#define r = 2\n@#endif", 1),
        ('@#define r = (real) "2.5" + defined(r)', 2.5),
    ],
)  # fmt: skip
def test_macros(macro, value):
    assert value_of("@{r}", macro) == value


def test_includes_defines_and_their_line_numbers(tmp_path):
    (tmp_path / "parts").mkdir()
    (tmp_path / "parts/values.inc").write_bytes(
        "// Galí\r\na = @{level};\r\nb = 1;".encode("latin-1")
    )
    (tmp_path / "main.mod").write_text(
        f'{HEAD}@#includepath "parts"\n@#include "values.inc"\n{BLOCK}'
    )
    assert jd.load(tmp_path / "main.mod", defines={"level": 0.25}).params["a"] == 0.25
    with pytest.raises(jd.ModelError, match=r"line 2 of values\.inc: the macro variable 'level'"):
        jd.load(tmp_path / "main.mod")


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


def test_values_stand_as_at_the_first_command_and_one_notice_lists_the_rest():
    model = skipping(
        BASE
        + """close all; fprintf('it''s; a = 7; %d\\n', 1);
        set_param_value('a', 0.25); scale = 3;
        b = scale*a;
        shocks; var e = 1; end;
        write_latex_dynamic_model;
        stoch_simul(order=1, hp_filter=1600);
        a = 0.9; shocks; var e = 4; end;
        for i = 1:3
          plot(oo_.irfs.x_e'); % it's transposed
        end
        stoch_simul;""",
        r"MATLAB code \(lines 4, 11-13\); write_latex_dynamic_model \(line 8\); later parameter "
        r"values \(line 10\).*hp_filter.*as at the stoch_simul on line 9",
    )
    assert model.params == {"a": 0.25, "b": 0.75, "stderr e": 1, "stderr u": 0}


def test_simple_matlab_is_followed():
    assert (
        value_of("v(2) + m(2, 1) + n", "v = [0.1 -0.2, 0.3]; m = [1 2\n 3 4]; n = length(v);")
        == 5.8
    )
    branches = (
        "flag = 2;\nif flag == 1\n r = 1;\nelseif flag > 1 && ~0\n r = 2;\nelse\n r = 3;\nend"
    )
    assert value_of("r", branches) == 2
    assert value_of("r", "r = 1; flag = 1;\nif flag == 1 r = 3; end\nr += mod(5, 3);") == 5
    loop = "for rho = 0.2:0.1:0.9\n set_param_value('a', rho);\n stoch_simul;\nend"
    assert skipping(BASE + loop, "MATLAB").params["a"] == 0.2


@pytest.mark.parametrize(
    "code",
    [
        "a = calibrate(3);",
        "r = 0.1; r = fzero(@(x) x - 1, 0);\na = r;",
        "r = 0.1;\nload saved.mat\na = r;",
        "if exist('file')\n a = 0.9;\nend",
        "for i = 1:3\n a = a/2;\nend",
        "load saved\nset_param_value('a', a);",
        "r = 0;\nfor k = 1:3 r = r + k; end\na = r;",
    ],
)
@pytest.mark.filterwarnings("ignore:Skipped")
def test_a_value_that_needs_matlab_is_unset_and_not_guessed(code):
    model = jd.parse(BASE + code)
    with pytest.raises(jd.ModelError, match=r"No value for 'a' \(used on line 3; .*line [456]"):
        jd.solve(model)
    assert jd.solve(model, params={"a": 0.3}).to_frame().loc["x", "x(-1)"] == pytest.approx(0.3)


def test_an_unset_parameter_that_nothing_needs_is_no_error():
    assert jd.solve(jd.parse(BASE + "parameters spare;")).steady_state["y"] == pytest.approx(2)


def test_parameters_that_the_steady_state_sets_follow_every_change():
    model = jd.parse(BASE + "steady_state_model; x = 0; t = a; t = 4*t; b = t + 1; y = b; end;")
    assert model.params["b"] == 3
    solution = jd.solve(model, params=model.params | {"a": 0.25})
    assert solution.params["b"] == solution.steady_state["y"] == 2
    with pytest.raises(jd.ModelError, match="'b' is set by the steady state"):
        jd.solve(model, params={"b": 1.0})


def test_initval_levels_and_static_equations():
    model = jd.parse(BASE + "initval; e = 1; x = e/a; y = x; end;")
    assert dict(jd.solve(model).steady_state) == pytest.approx({"x": 2, "y": 4})
    walk = jd.parse("var x; varexo e; model; [dynamic] x = x(-1) + e; [static] x = 3; end;")
    assert jd.solve(walk).simulate(shocks=[1.0, 1.0])["x"] == pytest.approx([4, 5])


def traceable(params):
    return {"x": 0.0, "y": params["a"] ** 2, "b": params["a"] ** 2}


def with_scipy(params):
    root = optimize.brentq(lambda y: math.sqrt(y) - params["a"], 0, 1, xtol=1e-15)
    return {**params, "y": root, "b": root}


@pytest.mark.parametrize("function", [traceable, with_scipy])
def test_a_python_function_stands_in_for_a_steady_state_file(function):
    text = HEAD + "a = 0.5;" + BLOCK + "varobs y; shocks; var u = 1; end;"
    model = jd.parse(text, steady_state=function)
    assert model.params["b"] == pytest.approx(0.25)
    likelihood = jd.Likelihood(model, {"y": [0.0]}, init="steady_state")
    expected = [*stats.norm.logpdf([0.01, 0.09]), -np.inf]
    assert_allclose(likelihood.batch({"a": [0.1, 0.3, 2.0]}), expected)
    if function is traceable:
        assert jax.grad(likelihood)({"a": 0.5})["a"] == pytest.approx(-0.25)


def test_an_external_steady_state_file_is_pointed_out(tmp_path):
    (tmp_path / "rbc.mod").write_text(BASE)
    (tmp_path / "rbc_steadystate.m").touch()
    with pytest.warns(jd.ResultWarning, match=r"rbc_steadystate\.m cannot be run.*steady_state="):
        jd.load(tmp_path / "rbc.mod")


@pytest.mark.parametrize(
    ("entry", "peer"),
    [
        ("normal_pdf, 1, 2", stats.norm(1, 2)),
        ("0.4, BETA_PDF, 0.4, 0.2", stats.beta(2, 3)),
        ("beta_pdf, 0.6, 0.8, -1, 3", stats.beta(2, 3, -1, 4)),
        ("0.3, , , gamma_pdf, 1, 1, -1, , 0.5", stats.gamma(4, -1, 0.5)),
        ("uniform_pdf, , , 0, b", stats.uniform(0, 2)),
        ("uniform_pdf, 1, 1/sqrt(3)", stats.uniform(0, 2)),
        ("inv_gamma2_pdf, 2, 1", stats.invgamma(6, scale=10)),
        ("inv_gamma2_pdf, 2, inf", stats.invgamma(2, scale=2)),
        ("inv_gamma_pdf, sqrt(pi), Inf", stats.invweibull(2)),
        ("weibull_pdf, sqrt(pi)/2, sqrt(1 - pi/4)", stats.weibull_min(2)),
    ],
)
def test_prior_shapes(entry, peer):
    model = jd.parse(f"{BASE} estimated_params; a, {entry}; end;")
    grid = np.array([-2, -0.5, 0.1, 0.5, 1.7, 4])
    assert_allclose(model.log_prior({"a": grid}), peer.logpdf(grid), rtol=1e-10)
    draws = model._priors["a"].sample(np.random.default_rng(0), 200_000)
    assert stats.kstest(draws, peer.cdf).statistic < 0.005


def test_bounds_and_initial_values():
    model = jd.parse(f"""{HEAD}{BLOCK} varobs y;
        estimated_params; a, 0.1, 0, 1, normal_pdf, 0, 1; b, 7; stderr e, inv_gamma_pdf, 3, 1;
          stderr y, 0.5, 0, inf; corr e, u, uniform_pdf, , , -1, 1; end;
        estimated_params_init; b, 2; end; estimated_params_bounds; a, 0, 0.6; end;
        estimated_params_remove; corr e, u; end;""")
    assert model.estimated == ("a", "b", "stderr e", "stderr y")
    rest = model.log_prior({"a": 0.0, "b": 0.0}) - stats.norm.logpdf(0)
    assert model.log_prior({"a": 0.5, "b": 9.0}) == pytest.approx(rest + stats.norm.logpdf(0.5))
    assert model.log_prior({"a": 0.7, "b": 0.0}) == -np.inf
    likelihood = jd.Likelihood(model, {"y": [1.0]})
    assert likelihood() == pytest.approx(stats.norm.logpdf(1, 2, np.sqrt(9 / 0.99 + 0.25)))
    with pytest.raises(jd.ModelError, match="b, stderr y: a posterior needs a prior"):
        jd.sample(likelihood)


def test_a_bounded_prior_is_sampled_inside_its_bounds():
    model = jd.parse(
        BASE
        + """varobs y; shocks; var u = 1; end;
        estimated_params; b, 1, 0.8, 5, gamma_pdf, 2, 1; end;"""
    )
    posterior = jd.sample(jd.Likelihood(model, {"y": [0.0, 1.0]}), draws=500)
    grid = np.linspace(0.8, 5, 2001)
    density = stats.gamma.pdf(grid, 4, scale=0.5) * stats.norm.pdf(grid) * stats.norm.pdf(grid, 1)
    assert posterior.marginal_likelihood() == pytest.approx(
        np.log(integrate.simpson(density, x=grid)), abs=0.05
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("planner_objective x^2;", r"planner_objective is not supported \(optimal policy"),
        ("stoch_simul; ramsey_model;", "ramsey_model"),
        ("discretionary_policy(instruments=(x));", "discretionary_policy"),
        ("osr;", "osr would set"),
        ("occbin_constraints; name 'zlb'; bind x < 0; end;", "occbin_constraints"),
        ("varexo_det d;", "varexo_det"),
        ("var(deflator=y) z;", r"var\(deflator\)"),
        ("var z; model; [bind='z'] z = x; end;", "bind"),
        ("stoch_simul(partial_information);", "partial_information"),
        ("M_.params(1) = 0.9;", "changes the model"),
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
    model = jd.parse(BASE + "varobs y; shocks; var u = 1; end; observation_trends; y (a); end;")
    assert jd.solve(model).steady_state["y"] == pytest.approx(2)
    with pytest.raises(jd.ModelError, match="line 4: observation_trends"):
        jd.Likelihood(model, {"y": [1.0]})


def test_no_steady_state_names_the_worst_equation_by_its_tag():
    model = jd.parse(
        "var x y; varexo e;\nmodel; x = e;\n[name='impossible']\nexp(y) = -1 - x^2; end;"
    )
    with pytest.raises(jd.SolveError, match=r"line 4 \(impossible: exp\(y\)"):
        jd.solve(model)


def test_a_saved_calibration_is_loaded_and_leaves_the_shocks_alone(tmp_path):
    scipy.io.savemat(tmp_path / "saved.mat", {"a": 0.9, "b": 7.0})
    text = "shocks; var e = 4; end;\nload saved\nset_param_value('a', a);\neval('disp(1)');"
    (tmp_path / "main.mod").write_text(BASE + text)
    with pytest.warns(jd.ResultWarning, match=r"MATLAB code \(line 7\)"):
        params = jd.load(tmp_path / "main.mod").params
    assert params == {"a": 0.9, "b": 2, "stderr e": 2, "stderr u": 0}


def test_options_on_the_first_line():
    text = f"// --+ options: -Dlevel=0.25, nolog +--\n{HEAD} a = @{{level}}; {BLOCK}"
    assert skipping(text, "the option nolog").params["a"] == 0.25


def test_later_blocks_of_start_values_add_to_earlier_ones():
    assert jd.solve(jd.parse(BASE + "initval; e = 1; end; initval; y = 1; end;")).steady_state[
        "x"
    ] == pytest.approx(2)
    model = skipping(BASE + "endval; e = 1; end; steady; stoch_simul;", "endval")
    assert jd.solve(model).steady_state["x"] == pytest.approx(2)


def test_a_deterministic_file_stands_as_at_its_simulation():
    text = BASE + "endval; e = 1; end; simul(periods=9);\na = 0.9;"
    model = skipping(text, r"simul \(line 4\).*as at the simulation on line 4")
    assert (model.params["a"], jd.solve(model).steady_state["x"]) == pytest.approx((0.5, 0))


@pytest.mark.parametrize(
    ("text", "notice"),
    [
        ("steady(nocheck);", "steady's options nocheck"),
        ("initval; y = mean([1 2]); end;", "start values that cannot be computed"),
        ("if exist('f')\nstoch_simul;\nend", "line 4 may pass over it"),
        ("shocks; var e; periods 1:2; values 0.1; end;", "deterministic shocks"),
        (
            "shocks; var e = 1; var u = 1; var e, u = 0.5; end;estimated_params; stderr e, 1; end;",
            "Dynare would keep their covariance",
        ),
    ],
)
def test_the_notice_says_what_is_not_followed(text, notice):
    skipping(BASE + text, notice)
