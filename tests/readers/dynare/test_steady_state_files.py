"""One growth model, whose steady state has a closed form, with that written in many ways."""

import jax
import numpy as np
import pytest
import scipy.io
from marks import thoroughly
from numpy.testing import assert_allclose
from scipy import stats

import jaxdsge as jd
from jaxdsge.readers.model_file import reread

MODEL = """var k y; varexo e; parameters s alpha d target mode;
s = 0.2; alpha = 0.3; d = 0.1; mode = 0;
model; k = s*y + (1 - d)*k(-1); y = exp(e)*k(-1)^alpha + target - steady_state(k)/2; end;
shocks; var e; stderr 0.1; end; varobs y;
estimated_params; s, 0.2, normal_pdf, 0.2, 1; end;
"""
MODERN = """function [ys, params, check] = growth_steadystate(ys, exo, M_, options_)
% It's a comment.
for i = 1:M_.param_nbr
  eval([M_.param_names{{i}} ' = M_.params(' int2str(i) ');']);
end
check = 0;
{code}
y = k^alpha; target = k/2;
params = NaN(M_.param_nbr, 1);
for i = 1:numel(params), params(i) = eval(M_.param_names{{i}}); end
for i = 1:M_.orig_endo_nbr
  eval(sprintf('ys(%d) = %s;', i, M_.endo_names{{i}}))
end
end
{functions}
"""
OLD = """function [ys, check] = growth_steadystate(ys, exe)
global M_
for i = 1:size(M_.param_names, 1)
  name = deblank(M_.param_names(i, :));
  eval([name ' = get_param_by_name(''' name ''');']);
end
check = 0;
if s <= 0, check = 1; return, end
k = helper(s, d, alpha);
M_.params(strmatch('target', M_.param_names, 'exact')) = k/2;
ys = [k
      k^alpha];

function k = helper(s, d, alpha)
k = (s/d)^(1/ ...
  (1 - alpha));
"""
GAP = "function r = gap(k, s, d, alpha)\nr = s*k^(alpha - 1) - d;\nend"
WAYS = {
    "fsolve": "[k, ~, flag] = fsolve(@(k) s*k^(alpha-1) - d, 1, optimset('Display', 'off'));"
    "if flag < 1, check = 1; return; end",
    "system": "x = fsolve(@(x) [d*x(1) - s*x(2); x(2) - x(1)^alpha], [3 1]); k = x(1);",
    "lsqnonlin": "[k, squares] = lsqnonlin(@gap, 1, [], [], [], s, d, alpha);",
    "fzero": "k = fzero(@(k) gap(k, s, d, alpha), 2);",
    "interval": "k = fzero(@gap, [1e-3 1e3], [], s, d, alpha);",
    "csolve": "[k, rc] = csolve('gap', 1, [], 1e-8, 100, s, d, alpha); check = rc ~= 0;",
    "nested roots": "k = fzero(@(k) s*fsolve(@(y) log(y) - alpha*log(k), 1) - d*k, 2.5);",
    "matrix": "x = [1 -1; -alpha 1] \\ [log(s/d); 0]; k = exp(x(1));",
    "roots": "z = roots([1 0 0 -s/d]); k = z(imag(z) == 0 & z > 0)^(3/(1 - alpha));",
    "normal": "k = logninv(normcdf(log(s/d), 0, 2), 0, 2/(1 - alpha));",
    "while": "k = 1; gap = 1; n = 0;\nwhile gap > 1e-14\n new = s/d*k^alpha; gap = abs(new - k);"
    "k = new; n = n + 1; if n > 500, check = 1; return; end\nend",
    "for": "k = 1; for n = 1:1000, old = k; k = s/d*k^alpha;"
    "if abs(k - old) < 1e-14, break; end, end",
    "grid": "g = linspace(0.5, 40*s, 30); r = s*g.^alpha - d*g;"
    "i = find(r(1:end-1).*r(2:end) < 0, 1); if isempty(i), check = 1; return; end\n"
    "k = fzero(@(k) gap(k, s, d, alpha), g(i:i+1));",
    "branch": "if alpha == 0.3, k = (s/d)^(1/(1 - alpha)); else k = s/(alpha - 0.3); end",
    "switch": "switch mode, case 0, k = (s/d)^(1/(1 - alpha)); otherwise, k = fminbnd(1); end",
    "struct": "p.ratio = s/d; p.power = 1/(1 - alpha); c = {p}; k = c{1}.ratio^p.power;",
}


def load(folder, file=None, code="", model=MODEL, **others):
    files = {"growth.mod": model, **{f"{name}.m": text for name, text in others.items()}}
    if file or code:
        files["growth_steadystate.m"] = file or MODERN.format(code=code, functions=GAP)
    for name, text in files.items():
        (folder / name).write_text(text)
    return jd.load(folder / "growth.mod")


def capital(s, alpha=0.3, d=0.1):
    return (s / d) ** (1 / (1 - alpha))


@pytest.mark.parametrize(
    "way", ["fzero", "Dynare 4", *(thoroughly(way) for way in WAYS if way != "fzero")]
)
def test_the_translation_follows_the_parameters_and_has_derivatives(tmp_path, way):
    model = load(tmp_path, code=WAYS[way]) if way in WAYS else load(tmp_path, OLD)
    assert model.calibration.derived == {"target"}
    program, params = model.structure.steady_function.function, model.calibration.values
    assert program(params | {"s": 0.25})["k"] == pytest.approx(capital(0.25), rel=1e-12)
    found = jax.jit(jax.value_and_grad(lambda s: program(params | {"s": s})["target"]))(0.25)
    assert_allclose(found, [capital(0.25) / 2, capital(0.25) / 2 / 0.7 / 0.25], rtol=1e-9)


HALVING = "k = (a + b)/2; if gap(k, s, d, alpha) > 0, a = k; else b = k; end"


def slopes(model, names):
    def levels(s):
        solution = jd.solve(model, params={"s": s})
        return [{**solution.params, **solution.steady_state}[name] for name in names]

    return jax.jit(jax.jacfwd(levels))(0.25)


@pytest.mark.parametrize(
    "search",
    [
        f"for n = 1:50, {HALVING}, end",
        thoroughly(f"while b - a > 1e-9, {HALVING}, end"),
        thoroughly("k = 5; for n = 1:50, k = k + sign(gap(k, s, d, alpha))*4/2^n; end"),
        thoroughly("k = round(1e10*(s/d)^(1/(1 - alpha)))/1e10;"),
    ],
)
def test_a_search_by_hand_has_the_slopes_of_its_root(tmp_path, search):
    model, slope = load(tmp_path, code=f"a = 0; b = 9; {search}"), capital(0.25) / 0.7 / 0.25
    assert_allclose(slopes(model, ["k", "target"]), [slope, slope / 2], rtol=1e-5)


def test_a_bisection_in_python_has_them_too():
    def steady_state(params):
        def halve(_, ends):
            k = ends.mean()
            return ends.at[1 * (params["s"] * k**-0.7 < 0.1)].set(k)

        return {"k": jax.lax.fori_loop(0, 32, halve, jax.numpy.array([0.0, 9.0]))[0]}

    text = "var k; varexo e; parameters s; s = 0.2; model; k = s*k(-1)^0.3 + 0.9*k(-1) + e; end;"
    model = jd.parse(text, steady_state=steady_state)
    assert_allclose(slopes(model, ["k"]), [capital(0.25) / 0.7 / 0.25], rtol=1e-8)


def test_a_bisection_cannot_stand_in_an_equation(tmp_path):
    code = f"a = 0; b = 9; d = 0.1; alpha = 0.3; for n = 1:50, {HALVING}, end"
    text = "external_function(name=root); var y; varexo e; model; y = root(0.2 + e); end;"
    with pytest.raises(jd.ModelError, match="bisection"):
        load(tmp_path, model=text, root=f"function k = root(s)\n{code}\nend\n{GAP}")


GRID = "f = @(k) gap(k, s, d, alpha); g = 0.25:0.25:10; r = arrayfun(f, g);\n"


@pytest.mark.parametrize(
    "bracket",
    [
        "i = find(diff(sign(r))); x = g([i(1), i(1) + 1]);",
        "i = find(r > 0, 1, 'last'); x = [g(i) g(i + 1)];",
        "[~, i] = min(abs(r)); x = g(i);",
        "for i = 2:numel(g), if r(i)*r(i - 1) < 0, break; end, end, x = g(i-1:i);",
        "for x = logspace(-1, 1, 40), if f(x) < 0, break; end, end",
        "i = 1; while r(i + 1) > 0, i = i + 1; end, x = [g(i), g(i + 1)];",
        "i = 1; on = 1; while on, if f(g(i)) < 0, on = 0; else i = i + 1; end, end, x = g(i);",
        "x = [0.1 9]; while x(2) - x(1) > s, m = mean(x);"
        "if f(m) > 0, x(1) = m; else x(2) = m; end, end",
    ],
)
def test_a_root_is_bracketed_anew_for_other_parameters(tmp_path, bracket):
    model = load(tmp_path, code=f"{GRID}{bracket}\nk = fzero(f, x);")
    program, params = model.structure.steady_function.function, model.calibration.values
    for s in (0.12, 0.2, 0.4):
        assert program(params | {"s": s})["k"] == pytest.approx(capital(s), rel=1e-12)


@pytest.mark.parametrize(
    "failure",
    [
        "if s < 0, k = fminbnd(1); check = 1; else {} end",
        "if s < 0, ys = rand(2, 1); explain(s); check = 1; return; end\n{}",
        "{}\nif d > 0, if s < 0, k = k(1:s); check = 2; end, end, if ~isreal(k), check = 1; end",
        "bad = s < 0; if bad, k = randn; else {} end\nif bad || d < 0, check = 1; end",
    ],
)
def test_what_only_a_failure_needs_may_be_outside_the_subset(tmp_path, failure):
    model = load(tmp_path, code=failure.format("k = (abs(s)/d)^(1/(1 - alpha));"))
    program, params = model.structure.steady_function.function, model.calibration.values
    assert program(params | {"s": 0.3})["k"] == pytest.approx(capital(0.3))
    assert "check" in program.why_not(params | {"s": -0.3})


@pytest.mark.thorough
def test_a_likelihood_through_a_root(tmp_path):
    model = load(tmp_path, code=WAYS["fsolve"])
    likelihood = jd.Likelihood(reread(model.source_text), {"y": [1.3]}, init="steady_state")
    output = capital(np.array([0.15, 0.3])) ** 0.3
    expected = [*stats.norm.logpdf(1.3, output, 0.1 * output), -np.inf]
    assert_allclose(likelihood.batch({"s": [0.15, 0.3, -0.1]}), expected)
    assert reread(model.source_text).structure == model.structure


@pytest.mark.parametrize(
    ("code", "params", "message"),
    [
        (WAYS["fsolve"], {"s": -1.0}, "line 7 of growth_steadystate.m: this test makes the file"),
        (WAYS["switch"], {"mode": 1.0}, "line 7 of growth_steadystate.m: the function 'fminbnd'"),
        ("if s > 1, error('Too thrifty.'); end\n" + WAYS["matrix"], {"s": 2.0}, "'Too thrifty'"),
        (WAYS["matrix"], {"s": -1.0}, "no finite real value for k, y"),
    ],
)
def test_a_file_that_gives_up_says_where(tmp_path, code, params, message):
    with pytest.raises(jd.SolveError, match=message):
        jd.solve(load(tmp_path, code=code), params=params)


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("k = fminsearch(@(k) k^2, s);", "the function 'fminsearch' is not supported"),
        ("k = 2;\nif s > toolbox(1), check = 1; return; end", "'toolbox' is not supported"),
        ("k = 2; adjust_everything", "'adjust_everything' has no value"),
        ("load levels\nk = 2;", "levels.mat, which is not beside the model"),
        ("k = 2 +* s;", "syntax error"),
        ("k = 2; if s > 1, k = fminbnd(1); end", "'fminbnd'"),
        ("k = 2; if s > 1, k = fminbnd(1); check = d > 1; end", "'fminbnd'"),
        ("k = 2; if s > 1, k = fminbnd(1); check = 1; end, check = 0;", "'fminbnd'"),
        ("k = median([s d 1]);", "in 'median', a value that depends on the parameters"),
        ("k = sum(0:d:s);", "a range whose length depends"),
        ("k = [1 2]; k(round(s)) = 1;", "an index that depends"),
    ],
)
def test_what_is_outside_the_subset_is_refused_with_its_place(tmp_path, code, message):
    pattern = rf"(?s)(?=.*line [78] of growth_steadystate\.m)(?=.*{message}).*steady_state=function"
    with pytest.raises(jd.ModelError, match=pattern):
        load(tmp_path, code=code)


def test_a_block_can_call_a_function_beside_the_model(tmp_path):
    block = "steady_state_model; [k, y] = levels(s, d, alpha); target = k/2; end;"
    helper = "function [k, y] = levels(s, d, a)\nk = fzero(@(k) s*k^a - d*k, 2); y = k^a;"
    solution = jd.solve(load(tmp_path, model=MODEL + block, levels=helper), params={"s": 0.3})
    assert solution.steady_state["k"] == pytest.approx(capital(0.3))
    assert solution.params["target"] == pytest.approx(capital(0.3) / 2)


def test_later_lines_read_what_the_file_sets(tmp_path):
    later = "steady; mode = target + oo_.steady_state(1);"
    model = load(tmp_path, code=WAYS["fzero"], model=MODEL + later)
    assert model.params["mode"] == pytest.approx(1.5 * capital(0.2))


def test_what_the_model_saves_is_what_the_file_loads(tmp_path):
    scipy.io.savemat(tmp_path / "shared.mat", {"power": 9.0})
    saving = MODEL + "power = 1/0.7;\nsave shared power"
    with pytest.warns(jd.ResultWarning, match="MATLAB code"):
        model = load(tmp_path, code="load shared\nk = (s/d)^power;", model=saving)
    assert model.params["target"] == pytest.approx(capital(0.2) / 2)


def test_a_file_cannot_change_the_shocks(tmp_path):
    with pytest.raises(jd.ModelError, match="covariance of the shocks"):
        load(tmp_path, OLD.replace("check = 0;", "check = 0; M_.Sigma_e(1, 1) = s;"))


def test_a_missing_value_names_the_missing_file(tmp_path):
    with pytest.raises(jd.ModelError, match=r"'target'.*there is no growth_steadystate\.m"):
        jd.solve(load(tmp_path))


AR = "var x; varexo e; parameters c; c = {}; model; x = {}*x(-1) + c + e; end;"


@pytest.mark.parametrize(
    ("text", "notice", "path"),
    [
        (AR.format("1/3", 0.5) + "steady_state_model; x = 0.666667; end;", "solve_tolf", 0.666667),
        (AR.format(1e-7, 0.5) + "steady_state_model; x = 0; end;", "solve_tolf", 0),
        (AR.format(0.1, 1) + "steady_state_model; x = 2; end; steady(nocheck);", "nocheck", 2),
    ],
)
def test_a_steady_state_that_dynare_accepts(text, notice, path):
    with pytest.warns(jd.ResultWarning, match=f"residual of .* line 1.*{notice}"):
        solution = jd.solve(jd.parse(text))
    assert solution.simulate(shocks=[1.0])["x"] == pytest.approx([path + 1], abs=1e-12)


@pytest.mark.parametrize(("constant", "level"), [("1/3", 0.6667), (1e-7, 4e-7)])
def test_one_that_is_further_off_is_an_error(constant, level):
    with pytest.raises(jd.SolveError, match="does not satisfy"):
        jd.solve(jd.parse(AR.format(constant, 0.5) + f"steady_state_model; x = {level}; end;"))
