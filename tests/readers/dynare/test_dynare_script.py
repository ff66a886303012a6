"""Statements count in order. The expected values follow from reading each few lines by hand."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.io
from marks import thoroughly
from mod_files import BASE, skipping
from numpy.testing import assert_allclose

import jaxdsge as jd
from jaxdsge.readers import limits
from jaxdsge.readers.model_file import load_commands, load_estimation, reread

pytestmark = pytest.mark.filterwarnings("ignore:Skipped")
OBSERVED = BASE + "varobs y; shocks; var e = 1; end;\n"
PRIOR = "estimated_params; a, normal_pdf, 0.3, 1; end;\n"


@pytest.fixture
def written(tmp_path):
    def write(text, **others):
        for name, content in {"main_mod": text, **others}.items():
            (tmp_path / ".".join(name.rsplit("_", 1))).write_text(content)
        return tmp_path / "main.mod"

    return write


@pytest.mark.parametrize(
    ("code", "a"),
    [
        ("for i = 1:3\n a = a/2;\nend", 0.0625),
        ("for i = 1:9\n if i == 3, break; end\n a = i/10;\nend", 0.2),
        ("for i = 1:9\n if i < 4, continue; end\n a = i/10;\n stoch_simul;\nend", 0.4),
        ("while a > 0.1\n a = a/3;\nend", 0.5 / 9),
        ("a = 0.25;\nreturn\na = 0.75;", 0.25),
        ("if b > 5\n stoch_simul;\nend\na = 0.25; stoch_simul;", 0.25),
        ("M_.params(1) = 0.25;", 0.25),
        ("kept = M_;\na = 0.1;\nM_ = kept;", 0.5),
        ("verbatim;\na = 0.1;\nend;", 0.5),
        ("verbatim;\nnames = {'a'};\nset_param_value(names{1}, 0.1);\nend;", 0.1),
        ("A = [1 2 3; 4 5 6];\na = length(A)/10;", 0.3),
        ("homotopy_setup; a, 0.9; end;", 0.5),
        ("homotopy_setup; a, 0.9; end; steady(homotopy_mode=1);", 0.9),
        ("for i = 1:1e6\n plot(nothing(i));\nend\na = 0.25;", 0.25),
    ],
)
def test_the_value_at_the_first_command(code, a):
    assert jd.parse(BASE + code).params["a"] == pytest.approx(a)


@pytest.mark.parametrize(
    ("code", "cause"),
    [
        ("load calibration\na = r;", "calibration.mat, which is not beside the model"),
        ("r = 1;\nset_everything\na = r;", r"set_everything\.m, which is not beside"),
        ("a = solve_for(b);", r"solve_for\.m is not beside"),
        ("while true\n a = a/2;\nend", "limit of 2,000 steps"),
        ("for i = 1:3\n if rand > 0.5, break; end\n a = i/10;\nend", "MATLAB code on line 5"),
        ("f = @(x) set_param_value('a', x);\nbest = fminsearch(f, 1);", "MATLAB code on line 5"),
        ("M_.params(somewhere) = 1;", "'somewhere' has no value"),
        ("steady; a = y/4;", "found numerically"),
    ],
)
def test_an_unknown_value_names_its_cause(code, cause, monkeypatch):
    monkeypatch.setattr(limits, "MATLAB_STEPS", limits.Limit(2_000, "steps"))
    with pytest.raises(jd.ModelError, match=f"No value for 'a'.*{cause}"):
        jd.solve(jd.parse(BASE + code))


def test_matlab_can_set_the_covariance_matrix():
    params = jd.parse(BASE + "M_.Sigma_e = [4 1; 1 1];").params
    assert [params[name] for name in ("stderr e", "stderr u", "corr e, u")] == [2, 1, 0.5]


def test_files_beside_the_model(written):
    path = written(
        BASE + "setup\nload table.txt\na = half(level); b = mean(table(:, 2));\n"
        "load_params_and_steady_state('saved.txt');\nshocks; var e = a; end;",
        setup_m="level = 0.2;\n%{\nlevel = 9;\n%}",
        half_m="function y = half(x)\ny = x/2;",
        table_txt="% a comment\n1 2\n3 6\n",
        saved_txt="y 4\na 0.25\n",
    )
    model = jd.load(path)
    assert model.params == {"a": 0.25, "b": 4, "stderr e": 0.5, "stderr u": 0}
    assert model.steady_state_guess == {"y": 4}


def test_an_estimation_sees_what_came_after_an_earlier_command(written):
    path = written(
        OBSERVED + "m = 0.9; options_.prefilter = 1;\nstoch_simul(order=3, loglinear);\n"
        "m = 0.3;\nb = 7; shocks; var u = 4; end; options_.first_obs = 3;\nset_time(1990Q1);"
        "estimated_params; a, normal_pdf, m, 1; end; observation_trends; y (2*b); end;"
        "estimation(datafile=d, diffuse_filter, mode_compute=6);\nb = 8;"
    )
    first, model = jd.load(path), load_estimation(path)
    assert first.params == {"a": 0.5, "b": 2, "stderr e": 1, "stderr u": 0}
    assert model.params == reread(model.source_text).params
    assert model.params == {"a": 0.3, "b": 7, "stderr e": 1, "stderr u": 2}
    assert first.priors == model.priors
    for options in (first.file_options, model.file_options):
        assert (options.prefilter, options.loglinear, options.first_obs) == (True, True, 3)
        assert (options.estimate_order, options.lik_init) == (1, 3)
        assert (options.initial_period, options.tuning) == ("1990Q1", ("mode_compute",))
        assert str(options.observation_trends) == "(('y', 2*b),)"


def test_an_estimation_starts_at_its_mode_file(written, tmp_path):
    names = np.array(["a", "e", "other"], dtype=object)
    scipy.io.savemat(tmp_path / "m.mat", {"xparam1": [0.7, 3, 9], "parameter_names": names})
    estimated = "estimated_params; b, 5; a, 0.1; stderr e, 2; end; estimation(mode_file=m);"
    params = load_estimation(written(OBSERVED + estimated)).params
    assert params == {"a": 0.7, "b": 5, "stderr e": 3, "stderr u": 0}


def test_each_command_has_its_model_and_options(written):
    commands, left_out, _ = load_commands(
        written(
            BASE + "shock_groups; supply = e; end;\nfor r = [0.1 0.2]\n a = r;\n"
            "stoch_simul(irf=5, conditional_variance_decomposition=[1:2 8]) y;\nend\n"
            "figure\nstoch_simul(order=1);"
        )
    )
    assert [command.model.params["a"] for command in commands] == [0.1, 0.2, 0.2]
    assert reread(commands[0].model.source_text).params["a"] == 0.1
    expected = {"irf": 5, "conditional_variance_decomposition": [1, 2, 8], "order": 1}
    assert commands[2].options == expected
    assert (commands[0].variables, len(commands[0].blocks("shock_groups"))) == (["y"], 1)
    assert left_out == ["MATLAB code (line 9)"]


def test_a_model_is_read_again_with_what_earlier_commands_left(written):
    text = f"{OBSERVED}{PRIOR} estimation(datafile=d); b = 10*a; estimation(datafile=d);"
    last = load_commands(written(text), lambda _: {"a": 0.7}).commands[-1].model
    assert last.params == reread(last.source_text).params
    assert last.params["b"] == 7


@pytest.mark.parametrize("command", ["estimation", "method_of_moments"])
def test_later_commands_lack_what_was_estimated(written, command):
    text = f"""{OBSERVED} shocks; var u = 1; corr e, u = 0.5; end;
        estimated_params; a, 0.1; stderr e, 3; stderr y, 2; end; {command}(datafile=d, nobs=9);
        calib_smoother(datafile=other, prefilter); shocks; var e = 1; end; stoch_simul;"""
    estimating, smoothing, last = (c.model for c in load_commands(written(text))[0])
    fixed = {"b": 2, "stderr u": 1, "corr e, u": 0.5}
    assert estimating.params == fixed | {"a": 0.1, "stderr e": 3, "stderr y": 2}
    assert (smoothing.params, last.params["stderr e"]) == (fixed, 1)
    assert estimating.file_options.nobs == 9
    assert smoothing.file_options.data_file.endswith("other")
    assert smoothing.file_options.nobs == (9 if command == "estimation" else None)


@pytest.mark.parametrize(
    ("text", "others", "name"),
    [
        ("irf_calibration; y(2), e, [0, 0.05]; end; estimation;", {}, "irf_calibration"),
        ("moment_calibration; y, y, [0, 1]; end; estimation;", {}, "moment_calibration"),
        ("estimation;", {"main_prior_restrictions_m": "v = 0;"}, "main_prior_restrictions.m"),
        ("options_.endogenous_prior = 1;\nestimation;", {}, "endogenous_prior"),
        ("options_.presample = guess(1);\nestimation;", {}, "presample"),
        ("estimation(nobs=[5:9]);", {}, r"nobs=\[5:9\]"),
        ("estimation(lik_init=4);", {}, "lik_init=4"),
    ],
)
def test_what_would_change_the_posterior_is_refused_by_name(written, text, others, name):
    with pytest.raises(jd.ModelError, match=name):
        jd.Likelihood(jd.load(written(OBSERVED + PRIOR + text, **others)), {"y": [1.0]})


@pytest.mark.parametrize(
    ("text", "notice", "estimated"),
    [
        ("estimated_params; b, 1; end;", "adds to the earlier one, as in Dynare 6", ("a", "b")),
        ("estimated_params; b, 1; a, 0; end;", "replaces the earlier one", ("b", "a")),
        ("estimated_params_init; b, 1; end;", "'b' is not estimated", ("a",)),
        ("estimated_params(overwrite); b, normal_pdf, 1, 1, 0, 2; end;", "5.3 ignores", ("b",)),
    ],
)
def test_the_notice_says_which_release_is_followed(text, notice, estimated):
    assert skipping(BASE + PRIOR + text, notice).estimated == estimated


def response(text, name="y", order=1, shocks=(1.0, 0, 0)):
    return jd.solve(jd.parse(text), jd.Perturbation(order)).simulate(shocks=list(shocks))[name]


def test_distributed_lags():
    text = "var y; varexo e; model; y = adl(y, 'w', [1, 2]) + adl(e, 'v', 1) + e; end;"
    assert_allclose(response(text + "w_lag_1 = 0.3; w_lag_2 = 0.2; v_lag_1 = 1;"), [1, 1.3, 0.59])


@pytest.mark.filterwarnings("ignore:Perturbation cannot see")
def test_slopes_at_a_tie_are_dynares():
    text = """var y z; varexo e; model; z = 0.5*z(-1) + e;
        y = max(z, 0) + 10*max(0, z) + 100*abs(z) + 1000*min(z, 0) + min(0, z); end;"""
    assert_allclose(response(text), [11, 5.5, 2.75])


TRENDING = """var g; varexo e; {}
    model; g = {}; {}; end; initval; g = 1; k = 1; end;"""


@pytest.mark.thorough
def test_trends_give_the_model_that_was_detrended_by_hand():
    by_hand = TRENDING.format("var k;", "1.1*exp(e)", "k = 0.5*k(-2)/g/g(-1) + 0.2*g(+1)")
    trend = "trend_var(growth_factor=g) A; var(deflator=A) k;"
    law = "k = 0.5*k(-2) + 0.2*A(+1)"
    expected = response(by_hand, "k", 2)
    assert_allclose(response(TRENDING.format(trend, "1.1*exp(e)", law), "k", 2), expected)
    in_logs = "log_trend_var(log_growth_factor=log(g)) A; var(log_deflator=A) k;"
    text = TRENDING.format(in_logs, "1.1*exp(e)", "k = 0.5*k(-1) + 0.5*A")
    assert_allclose(response(text, "k"), -np.log(1.1) - 0.5 ** np.arange(1, 4))
    skipping(TRENDING.format(trend, "1.1", "k = 0.5*k(-1) + 1"), "no balanced growth path")


def test_a_variable_in_logs():
    text = "var(log) y; varexo e; model; y = 2*exp(e)*y(-1)^0.5; end; initval; y = 3; end;"
    solution = jd.solve(jd.parse(text))
    assert dict(solution.steady_state) == pytest.approx({"y": 4})
    assert solution.policy({"LOG_y(-1)": np.log(4) + 0.1})["y"] == pytest.approx(4.2)


@pytest.mark.parametrize("first", ["a", thoroughly("a + x(+1)")])
def test_ninety_locals_that_build_on_each_other(first):
    def last(v0, a):
        v = [v0, 1 + v0]
        for _ in range(2, 90):
            v.append((v[-1] ** a + v[-2]) / (1 + a) / (1 + v[-1] / 99) ** 0.1)
        return v[-1]

    step = "#v{0} = (v{1}^a + v{2})/(1 + a)/(1 + v{1}/99)^0.1;"
    chain = "".join(step.format(i, i - 1, i - 2) for i in range(2, 90))
    model = jd.parse(f"""var x y; varexo e; parameters a; a = 0.5;
        model; #v0 = {first}; #v1 = 1 + v0; {chain} x = 0.5*x(-1) + e; y = v89*exp(x); end;""")
    solution = jd.solve(model, params={"a": 0.4})
    assert solution.steady_state["y"] == pytest.approx(last(0.4, 0.4))
    moved = 0.4 + 0.5e-20j * ("x" in first)  # a complex step
    slope = (last(moved, 0.4) * np.exp(1e-20j)).imag / 1e-20
    assert solution.to_frame().loc["y", "e"] == pytest.approx(slope)


@pytest.mark.parametrize("command", ["check;", "stoch_simul;"])
def test_only_the_first_reading_lets_these_commands_set_the_steady_state(written, command):
    """The steady state of y is b, which is 2. Dynare leaves initval's 7 in oo_.steady_state."""
    text = f"""{OBSERVED}steady_state_model; x = 0; y = b; end; initval; y = 7; end;
        {command}
        a = oo_.steady_state(2)/10;
        estimation;"""
    source = load_estimation(written(text)).source_text
    assert reread(source).params["a"] == 0.7
    assert reread(replace(source, reading=1)).params["a"] == 0.2
