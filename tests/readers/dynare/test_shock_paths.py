"""The blocks that give shocks a value for each period, and the ends of a deterministic path."""

import pytest
from mod_files import BASE

import jaxdsge as jd
from jaxdsge.readers.model_file import load_commands
from jaxdsge.solvers.foresight.ends import levels_at, steady_levels

pytestmark = pytest.mark.filterwarnings("ignore:Skipped")
OBSERVED = BASE + "varobs y; shocks; var e = 1; var u = 1; end;\n"
SCALED = """heteroskedastic_shocks;
    var e; periods 2:3, 5; scales 9 (2*b); var u; periods 2; values 0.6; end;\n"""


@pytest.mark.parametrize("command", ["", "stoch_simul;", "estimation(heteroskedastic_filter);"])
def test_heteroskedastic_shocks_give_factors_and_standard_deviations(command):
    replaced = "heteroskedastic_shocks; var u; periods 9; scales 2; end;"
    text = OBSERVED + replaced + SCALED.replace(";", "(overwrite);", 1) + command
    assert jd.parse(text).file_options.heteroskedastic_shocks == (
        ("e", 2, "scales", 9),
        ("e", 3, "scales", 9),
        ("e", 5, "scales", 4),
        ("u", 2, "values", 0.6),
    )


def test_an_estimation_must_ask_for_them():
    with pytest.warns(jd.ResultWarning, match="lacks the option heteroskedastic_filter"):
        assert not jd.parse(f"{OBSERVED}{SCALED}estimation;").file_options.heteroskedastic_shocks


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        ("var e; periods 1; scales 2; var e; periods 1; values 2;", "either a scale or a value"),
        ("var e; periods 1; scales -2;", "negative"),
        ("var e; periods 2020Q2; scales 2;", "whole numbers"),
        ("var e; periods 1 2 3; scales 2 3;", "one value for each"),
        ("var e; periods 1; scales (guess(1));", "cannot be evaluated"),
        ("var y; periods 1; scales 2;", "'y' is not a shock"),
        ("var e; scales 2;", "write 'var NAME; periods"),
    ],
)
def test_heteroskedastic_shocks_that_cannot_be_followed(entries, message):
    with pytest.raises(jd.ModelError, match=message):
        jd.Likelihood(jd.parse(f"{OBSERVED}heteroskedastic_shocks; {entries} end;"), {"y": [1.0]})


@pytest.mark.parametrize("field", ["heteroskedastic_shocks.Qscale_orig", "filter_initial_state"])
def test_matlab_code_that_changes_the_likelihood_is_refused(field):
    model = jd.parse(f"{OBSERVED}M_.{field} = 2;\nestimation(heteroskedastic_filter);")
    assert f"sets M_.{field.partition('.')[0]} is not supported" in model.no_likelihood


def scenario(text):
    model = jd.parse(text)
    return model.file_options.scenario(model, steady_levels)


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ("1-2", [1, -2]),
        ("1 - 2", [1, -2]),
        (".5+1e-1", [0.5, 0.1]),
        ("(a)(1)", [0.5, 1]),
        ("(b - (a + 1))-1", [0.5, -1]),
        ("b-1", [1, 1]),  # Dynare would need brackets, and a value for each period.
    ],
)
def test_values_need_nothing_between_them(values, expected):
    found = scenario(f"{BASE}shocks; var e; periods 1 2; values {values}; end;")
    assert found.shocks == {"e": dict(enumerate(expected, 1))}


def test_period_0_has_no_effect_as_in_dynare():
    found = scenario("""var y; varexo e; model; y = e(-1); end; histval; e(0) = 3; end;
        shocks; var e; periods 0:1; values 2; end; simul(periods=3);""")
    assert (found.lags, found.shocks) == ({"e(-1)": 3}, {"e": {1: 2}})
    assert "period 0 has no effect" in found.notice


@pytest.mark.parametrize(
    ("commands", "message"),
    [
        ("shocks(learnt_in=2); var e; periods 2; values 1; end;", "learnt_in"),
        ("oo_.initval_series = 1;\nsimul(periods=9);", "initval_series"),
        (
            "shocks; var e; periods 1; values 1; end;\nif rand > 0.5\nshocks(overwrite); end;\n"
            "end\nsimul(periods=9);",
            "overwritten depends on the condition on line 3",
        ),
        (
            "perfect_foresight_setup(periods=9); initval; y = 1; end; perfect_foresight_solver;",
            "have changed since the setup",
        ),
    ],
)
def test_a_path_that_would_differ_from_dynares_is_refused(commands, message):
    text = f"var y; varexo e; model; y = 0.3*y(-1) + 0.2*steady_state(y) + e; end;\n{commands}"
    with pytest.raises(jd.ModelError, match=message):
        jd.perfect_foresight(jd.parse(text))


# The rule gives infl = target. The floor gives a second steady state, with r = 0 and infl = -1.
FISHER = """var r infl; varexo e; parameters target; target = 4; model; r = 1 + infl(+1) + e;
    {} end; initval; infl = -1; end;\n"""
RULE = "r = 1 + target + 1.5*(infl - target);"


@pytest.mark.parametrize(
    ("equations", "commands", "inflation"),
    [
        (f"[mcp='r > 0'] {RULE}", "steady; simul(periods=9, lmmcp);", 4),
        (f"[mcp='r > 0'] {RULE}", "target = -2; steady; simul(periods=9);", -2),
        (f"[mcp='r > 0'] {RULE}", "steady(solve_algo=10); simul(periods=9, lmmcp);", -1),
        (f"[static] r = 0; [dynamic, mcp='r > 0'] {RULE}", "steady; simul(periods=9, lmmcp);", -1),
        (
            f"[name='r', relax='low'] {RULE} [name='r', bind='low'] r = 0;",
            "occbin_constraints; name 'low'; bind r < 0; end; steady; simul(periods=9);",
            4,
        ),
    ],
)
def test_steady_takes_constraints_as_slack_as_in_dynare(equations, commands, inflation):
    found = scenario(FISHER.format(equations) + commands)
    assert levels_at(found.end, found.model, {})["infl"] == pytest.approx(inflation)


def test_a_solution_is_taken_around_the_reference_regimes_steady_state():
    equations = f"[name='r', relax='low'] {RULE} [name='r', bind='low'] r = 0;"
    model = jd.parse(FISHER.format(equations) + "occbin_constraints; name 'low'; bind r < 0; end;")
    assert jd.solve(model).steady_state["infl"] == pytest.approx(4)


def test_a_regimes_condition_dates_a_predetermined_variable_as_the_results_do():
    text = """var k r; varexo e; model; k = 0.5*k(-1) + e;
        [name='r', relax='low'] r = k; [name='r', bind='low'] r = -1; end;
        occbin_constraints; name 'low'; bind k < -1; end;"""
    shifted = text.replace(
        "model; k = 0.5*k(-1)", "predetermined_variables k; model; k(+1) = 0.5*k"
    )
    shifted = shifted.replace("r = k;", "r = k(+1);")
    assert jd.parse(shifted).structure.constraints == jd.parse(text).structure.constraints
    with pytest.raises(jd.ModelError, match="Add a variable"):
        jd.parse(text.replace("bind k", "bind expectation(0)(k(+1))"))


def test_an_occbin_setup_that_may_not_run_gives_no_shocks(tmp_path):
    (tmp_path / "m.mod").write_text(f"{BASE}if rand > 0.5\noccbin_setup;\nend\noccbin_solver;")
    (path,) = load_commands(tmp_path / "m.mod").commands[-1].surprises
    assert "depends on the condition on line 4" in path.given
