"""The syntax of Dynare 6 and 7, and what older releases have that few files use."""

import json
import math

import jax
import numpy as np
import pytest
from folders import REFERENCE
from mod_files import BASE, BLOCK, HEAD, skipping, value_of
from numpy.testing import assert_allclose
from scipy import stats

import jaxdsge as jd
from jaxdsge.model.lowering import External
from jaxdsge.readers.dynare.macro_values import defined_by_option
from jaxdsge.readers.model_file import load_commands, reread

FILES = REFERENCE / "commands"
pytestmark = pytest.mark.filterwarnings("ignore:Skipped")


def equations(model):
    return [equation.expression for equation in model.structure.conditions]


@pytest.mark.parametrize(
    ("file", "name", "mean", "variance"),
    [
        ("adl_range", "x", 0, 0.8 / 1.2 / (0.8**2 - 0.5**2)),
        ("deep_sum", "v", 0, 1 / 0.75 / (1 - 0.475) ** 2),
        ("guard", "y", 2, 1 / 0.75),
        ("macro_flag", "x", 0, 4),
        ("neglog", "g", 0, 1e-4 / 0.75),
        ("package_function", "y", 4, 1 / 0.75),
        ("perp", "i", 1, 0.01),
        ("tag_declares", "y", 0, 1),
    ],
)
@pytest.mark.filterwarnings("ignore:.*kink")
def test_closed_forms(file, name, mean, variance):
    moments = jd.solve(jd.load(FILES / f"{file}.mod"), jd.Perturbation(1)).moments()
    assert (moments.mean[name], moments.variance[name]) == pytest.approx((mean, variance))


@pytest.mark.parametrize(
    ("written", "tag"),
    [
        ("\u27c2 z > -a/2", "z > -a/2"),
        ("_|_ 0 < z", "z > 0"),
        ("_|_ b >= z", "z < b"),
        ("\u27c2 0 < z < b", "0 < z < b"),
    ],
)
def test_a_perpendicular_sign_is_an_mcp_tag(written, tag):
    signed = jd.parse(f"{BASE}var z; model; z = x {written}; end;")
    assert equations(signed) == equations(
        jd.parse(f"{BASE}var z; model; [mcp='{tag}'] z = x; end;")
    )
    assert len(signed.structure.kinked) == 1
    assert "z_{t} = x_{t}" in signed._repr_latex_()


def test_declarations_inside_equations():
    model = jd.parse("""varexo y;
        model; [name='a|x'] x|e = a*x(-1) + e|x; [endogenous='y'] y = b |p + x + u|x + 0*a|p; end;
        a = 0.5; b = 2;""")
    plain = jd.parse(BASE)
    assert (model.policies, model.shocks, model.params) == (("y", "x"), plain.shocks, plain.params)
    assert equations(model) == equations(plain)


def test_equations_are_replaced_and_removed():
    model = jd.parse("""var x gone also y u; varexo e; parameters a b spare; a = 0.5; b = 2;
        spare = 1; initval; gone = 1; end;
        model; [name='law'] x = e; [kind='old', n='1'] log(gone) = x; [kind='old'] also = 1;
        [name='rule', endogenous='u'] x*y = u; end;
        model_replace('law'); x = a*x(-1) + e; y = b + x + u; end;
        model_remove([kind='old', n='1'], 'rule'); model_remove(kind='old'); var_remove spare;""")
    plain = jd.parse(BASE)
    assert (model.policies, model.shocks, model.params) == (("x", "y"), ("u", "e"), plain.params)
    assert equations(model) == equations(plain)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("model_remove('law');", "no equation before it has the tag name='law'"),
        ("var z; model; [name='n'] z + x = 1; end; model_remove('n');", "an endogenous tag"),
        ("var z; varobs z; model; [name='n'] z = 1; end; model_remove('n');", "in varobs"),
        ("var_remove a; var z; model; z = 1; end;", "'a' was removed"),
        ("var z; model; z = x _|_ z; end;", "must look like"),
        ("var z; model; z = adl(x, 'c', [2:1]); end;", "at least one lag"),
        (
            "estimated_params; stderr y, 1; end;",
            "'y' has a measurement error, but is not in varobs",
        ),
    ],
)
def test_mistakes_are_named(text, message):
    with pytest.raises(jd.ModelError, match=message):
        jd.parse(BASE + text)


def test_priors_is_estimated_params_and_entries_can_be_removed():
    entries = "a, beta_pdf, 0.5, 0.1; end;"
    expected = jd.parse(f"{BASE}estimated_params; {entries}").priors
    assert jd.parse(f"{BASE}priors; {entries}").priors == expected
    more = f"estimated_params; b, 1; corr y, x, 0; {entries}"
    text = f"{BASE}{more} estimated_params_remove; b; corr x, y; stderr e; end;"
    assert skipping(text, "'stderr e' is not estimated").priors == expected


@pytest.mark.parametrize(
    "file", json.loads((FILES / "answers.json").read_text()).items(), ids=lambda file: file[0]
)
def test_dynares_likelihoods(file):
    likelihood = jd.Likelihood.from_file(FILES / f"{file[0]}.mod")
    assert likelihood() == pytest.approx(file[1]["log_likelihood"], abs=1e-9)
    assert likelihood.model.log_prior() == pytest.approx(file[1]["log_prior"], abs=1e-9)


def test_a_macro_variable_without_a_value_is_both_true_and_one():
    check = "@#define r = (on == true) + (on == 1) + (on != false) + on"
    assert value_of("@{r} + @{on}", f"@#define on\n{check}") == 5
    model = jd.parse(
        f"{check}\n{HEAD}a = @{{r}};{BLOCK}", defines={"on": defined_by_option("", {})}
    )
    assert reread(model.source_text).params["a"] == 4


def test_lists_and_ranges_of_lags():
    model = jd.parse(f"{BASE}var z; model; z = adl(x, 'c', [3:4, 1]); end;")
    assert model.structure.parameters[2:5] == ("c_lag_3", "c_lag_4", "c_lag_1")


@pytest.mark.parametrize("matrix", ["[4 (-a * 2) 0;\n 1, 0;\n 9]", "[4; -1\n 1; 0 0 9;]"])
def test_a_triangle_of_the_covariance_matrix(matrix):
    before = "varexo v; shocks; var e = 1; var v = 1; corr e, v = 0.3; end;"
    sizes = {"stderr e": 2, "stderr u": 1, "stderr v": 3, "corr e, u": -0.5}
    assert jd.parse(f"{BASE}{before}\nSigma_e = {matrix};").params == {"a": 0.5, "b": 2} | sizes


def test_a_deterministic_variable_stays_at_its_level_and_its_path_is_never_ignored(tmp_path):
    text = f"""{BASE}var z; varexo_det tax; model; z = (1 - tax)*y; end;
        initval; tax = 0.25; end; steady_state_model; x = 0; y = b; z = b - tax*b; end;
        stoch_simul; forecast; shocks; var tax; periods 1:2; values 0.5; end; forecast;"""
    (tmp_path / "m.mod").write_text(text)
    _, before, after = load_commands(tmp_path / "m.mod")[0]
    solution = jd.solve(before.model, jd.Perturbation(1))
    assert before.model.shocks == ("e", "u")
    assert (solution.steady_state["z"], solution.to_frame().loc["z", "u"]) == (1.5, 0.75)
    with pytest.raises(jd.ModelError, match="line 6: a forecast that knows this path"):
        _ = after.model


def test_a_sum_in_hundreds_of_brackets():
    def nested(term):
        return "".join(f"{term} + a*(" for _ in range(250)) + term + ")" * 250

    model = jd.parse(f"""{BASE}a = 0.99; var z; model; z = {nested("y")}; end;
        steady_state_model; x = 0; y = b; z = {nested("b")}; end;""")
    assert r"\ldots" in model._repr_latex_()
    assert jd.solve(model).to_frame().loc["z", "u"] == pytest.approx((1 - 0.99**251) / 0.01)


def test_a_sum_over_many_leads_adds_a_variable_for_each():
    terms = " + ".join(f"0.9^{i}*x({i})" for i in range(1, 121))
    assert len(jd.parse(f"{BASE}var z; model; z = {terms}; end;").structure.policies) == 3 + 119


NEGATIVE = "var x g; varexo e; parameters m; m = -2; model; {}; end; {}"


def test_logarithms_of_negative_levels_whose_imaginary_parts_cancel():
    laws = "log(x) = 0.1*log(m) + 0.9*log(x(-1)) + e; g = 100*diff(log(x))"
    model = jd.parse(NEGATIVE.format(laws, "steady_state_model; x = m; g = 0; end;"))
    path = jd.solve(model, jd.Perturbation(1)).simulate(shocks=[0.01, 0])
    assert_allclose([path["x"], path["g"]], [[-2.02, -2.018], [1, -0.1]])


@pytest.mark.parametrize(
    "start", ["initval; x = -2; end;", "steady_state_model; x = m; g = 0; end;"]
)
def test_any_other_logarithm_of_a_negative_level_is_named(start):
    with pytest.raises(jd.SolveError, match=r"x must be positive.*logarithm.* line 1 \(g = log"):
        jd.solve(jd.parse(NEGATIVE.format("x = m + e; g = log(x)", start)))


def with_function(folder, code, equation, declaration="name=f, nargs=2", file="f.m"):
    (folder / file).parent.mkdir(parents=True, exist_ok=True)
    (folder / file).write_text(f"function y = f(x, n)\n{code}\nend")
    model = f"var z; external_function({declaration}); model; z = {equation}; end;"
    (folder / "m.mod").write_text(BASE + model)
    return jd.load(folder / "m.mod")


def test_an_external_function_has_all_derivatives_and_follows_the_parameters(tmp_path):
    code = "global M_\ny = 0; for i = 1:n, y = y + M_.params(1)*x^i; end"
    declaration = "name=own.series.f, nargs=2, first_deriv_provided"
    model = with_function(tmp_path, code, "own.series.f(y, 3)", declaration, "+own/+series/f.m")
    assert reread(model.source_text).structure == model.structure
    assert not model.structure.kinked
    solution = jd.solve(model, jd.Perturbation(3), {"a": 0.25})
    assert solution.policy({"u": 1.0})["z"] == pytest.approx(0.25 * (3 + 9 + 27))


def test_distributions_in_equations():
    model = jd.parse(f"{BASE}var z; model; z = logncdf(y, a, 2) + norminv(y/5); end;")
    solution, law = jd.solve(model, jd.Perturbation(1)), stats.lognorm(2, scale=math.exp(0.5))
    assert solution.steady_state["z"] == pytest.approx(law.cdf(2) + stats.norm.ppf(0.4))
    slope = law.pdf(2) + 0.2 / stats.norm.pdf(stats.norm.ppf(0.4))
    assert solution.to_frame().loc["z", "u"] == pytest.approx(slope)
    assert not model.structure.kinked


def test_an_external_function_that_branches_has_a_kink(tmp_path):
    model = with_function(tmp_path, "if x > n, y = sqrt(x - n); else y = 0; end", "f(y, a)")
    (equation,) = model.structure.kinked
    y, a, z = sorted(equation.expression.free_symbols, key=lambda s: "yaz".index(s.name))
    slopes = [-equation.expression.diff(y).subs({y: at, a: 1, z: 0}) for at in (5, 0)]
    assert_allclose(np.array(slopes, float), [0.25, 0])


@pytest.mark.parametrize(
    ("code", "equation", "message"),
    [
        ("y = fminbnd(x);", "f(y, 1)", r"'f' cannot be translated: line 2 of f\.m: .*'fminbnd'"),
        ("global oo_\ny = oo_.steady_state(1);", "f(y, 1)", "cannot read oo_"),
        ("y = [x x];", "f(y, 1)", "one number"),
        ("y = x;", "f(y)", "declared with nargs=2"),
    ],
)
def test_an_external_function_outside_the_subset(tmp_path, code, equation, message):
    with pytest.raises(jd.ModelError, match=f"line 4: .*{message}"):
        with_function(tmp_path, code, equation)


@pytest.mark.thorough
def test_a_loop_in_an_external_function_has_derivatives_in_reverse_of_any_order(tmp_path):
    model = with_function(
        tmp_path, "y = 1; while abs(y^2 - x) > 1e-14, y = (y + x/y)/2; end", "f(y, 0)"
    )
    (call,) = model.structure.conditions[-1].expression.atoms(External)
    assert jax.grad(jax.grad(call.func.on_arrays))(4.0) == pytest.approx(-1 / 32)


def test_a_calibration_may_call_its_authors_own_solver():
    solver = """
        lo = 0; hi = 1;
        for pass = 1:40
          m = (lo + hi)/2; total = 0;
          for j = 1:2600, total = total + m^j; end
          if total > 3, hi = m; else lo = m; end
        end"""
    assert value_of("m", solver) == pytest.approx(0.75)  # in more than 200,000 steps


def test_handles_to_functions_in_packages(tmp_path):
    (tmp_path / "+own").mkdir()
    (tmp_path / "+own/gap.m").write_text("function y = gap(x)\ny = x^2 - 0.25;")
    calls = "a = fzero(@own.gap, 1); b = feval('own.gap', 2) + own.gap(0);"
    (tmp_path / "m.mod").write_text(BASE + calls)
    assert list(jd.load(tmp_path / "m.mod").params.values())[:2] == pytest.approx([0.5, 3.5])
