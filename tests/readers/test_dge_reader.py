import codecs
import re

import numpy as np
import pytest
from models import ASSET, GROWTH, edited, line_of, without_section
from scipy import integrate, stats

import jaxdsge as jd

LINEAR = jd.Perturbation()


def equations_of(model):
    own = model.structure
    groups = own.conditions, own.expectations, own.transitions, own.measurements
    return [(e.name, e.expression) for e in sum(groups, own.analytic_steady_state)]


def test_growth_model_is_recognised(growth):
    assert (growth.states, growth.policies, growth.shocks) == (("K", "A"), ("L",), ("Ea",))
    assert growth.observables == ("Yobs", "Iobs", "Lobs")
    assert growth.params == {
        **{"alpha": 0.4, "beta": 0.99, "delta": 0.02, "rho": 0.95, "tau": 50, "theta": 0.357},
        **{"stderr Ea": 0.035, "stderr My": 1.58e-4, "stderr Mi": 8.66e-4, "stderr Ml": 1.1e-3},
    }
    assert set(growth.estimated) == set(growth.params)


def test_sections_come_in_any_order_and_letter_case(growth):
    _, *sections = GROWTH.split("$")
    text = "".join("$" + re.sub(r"^\w+", lambda m: m[0].swapcase(), s) for s in reversed(sections))
    model = jd.parse(
        text.replace("UNIFORM", "uniform").replace("LBOUND", "lBound").replace("A_f", "A_F")
    )
    assert model.params == growth.params
    assert model.log_prior() == growth.log_prior()
    assert equations_of(model) == equations_of(growth)


def test_rules_apply_in_the_papers_order():
    model = jd.parse("""$ModelSpec
        Z_f = 0.5 * Z + Ez;      // a lead on the left is a state, even of Z or R
        R_f = 0.5 * R + beta_f;  // lower case is a parameter, even with _f
        Zed := Rate + 1;         // ':=' is a definition, even of Z or R, in any order
        Rate := 2 * Z;
        M - Zed - Zm;            // a lead on the right is a policy, even of M or E
        E - Ze;
        Zm = M_f / 2;
        Ze = E_f / 2 + R;
        Residual = E - Ze;
        Money = M + Mm;          // any other left side is an observable
    """)
    assert (model.states, model.policies) == (("Z", "R"), ("M", "E"))
    assert (model.shocks, model.observables) == (("Ez",), ("Money",))
    solution = jd.solve(model, params={"beta_f": 1.0, "stderr Ez": 0.1})
    assert dict(solution.steady_state) == pytest.approx(
        {"Z": 0, "R": 2, "M": 2, "E": 4, "Zm": 1, "Ze": 4, "Zed": 1, "Rate": 0, "Money": 2}
    )
    assert list(solution.euler_errors(10).errors) == ["Residual"]


def test_names_that_python_or_sympy_reserve_are_ordinary():
    model = jd.parse("""$ModelSpec
        I - lambda * N; Q - gamma * S - pi - exp; N_f = beta * N + 1; S_f = if * S + zeta + Es;
        $Parameters lambda = 3; gamma = 5; beta = 0.5; if = 0.75; zeta = 1; pi = 7; exp = 1;
        $ShockDist Es: NORMAL, MEAN=0, SIGMA=1;""")
    steady = jd.solve(model, LINEAR).steady_state
    assert dict(steady) == pytest.approx({"N": 2, "S": 4, "I": 6, "Q": 28})


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-2^2", -4), ("2^-1", 0.5), ("2*-3", -6), ("8/4/2", 1), ("1-2-3", -4), ("1/3", 1 / 3),
        ("2^-1*4", 2), (".5E+1", 5), ("log(e^2)", 2), ("SQRT(abs(-9))", 3), ("log10(1000)", 3),
    ],
)  # fmt: skip
def test_arithmetic(text, value):
    model = jd.parse(f"$ModelSpec X - a; $Parameters a = /* so */ {text};")
    assert model.params["a"] == pytest.approx(value, rel=1e-15)


def test_a_negative_base_survives_a_whole_exponent_that_is_a_parameter():
    model = jd.parse("$ModelSpec X - (S - 3)^n; S_f = 0.5 * S; $Parameters n = 2;")
    solution = jd.solve(model, jd.Smolyak(2, bounds={"S": (-1, 1)}))
    assert solution.policy({"S": 0.5})["X"] == pytest.approx(6.25)


def test_a_definition_needs_no_lead_of_its_own(growth):
    text = re.sub(r"\n[YC]_f :=.*", "", GROWTH)
    assert text != GROWTH
    assert equations_of(jd.parse(text)) == equations_of(growth)


def test_log_prior_matches_scipy(growth):
    assert growth.log_prior({"tau": 40.0}) == pytest.approx(-np.log(0.25 * 0.05 * 100 * 0.1**4))
    assert growth.log_prior({"tau": 101.0}) == -np.inf
    cases = {
        "NORMAL, SIGMA=2, MEAN=1": stats.norm(1, 2),
        "BETA, MEAN=0.4, SIGMA=0.2": stats.beta(2, 3),
        "GAMMA, MEAN=2, SIGMA=1": stats.gamma(4, scale=0.5),
        "INV_GAMMA2, MEAN=2, SIGMA=1": stats.invgamma(6, scale=10),
    }
    for text, peer in cases.items():
        model = jd.parse(f"{ASSET} $Priors a: {text};")
        assert model.log_prior() == pytest.approx(peer.logpdf(0.9))
        assert model.log_prior({"a": -1.0}) == pytest.approx(peer.logpdf(-1.0))
        draws = model.priors["a"].sample(np.random.default_rng(0), 200_000)
        assert stats.kstest(draws, peer.cdf).statistic < 0.005


def test_inverse_gamma_gives_the_standard_deviation_its_stated_moments():
    model = jd.parse(f"{ASSET} $Priors Ed: INV_GAMMA, MEAN=0.5, SIGMA=0.25;")
    grid = np.geomspace(1e-2, 1e5, 20_001)
    density = np.exp(model.log_prior({"stderr Ed": grid}))
    moments = [integrate.simpson(density * grid**k, x=grid) for k in range(3)]
    assert moments == pytest.approx([1, 0.5, 0.5**2 + 0.25**2], rel=1e-6)
    draws = model.priors["stderr Ed"].sample(np.random.default_rng(0), 100_000)
    assert draws.mean() == pytest.approx(0.5, abs=0.003)


BAD_EDITS = [
    # old, new, what the message must say besides the line of the edit
    ("A_f = rho * A + Ea;", "A_f = rho * A + * Ea;", "syntax error"),
    ("A_f = rho * A + Ea;", "A_f = (rho * A + Ea;", "parenthesis"),
    ("I   := Y - C;", "I := Y - C", "semicolon"),
    ("A_f = rho * A + Ea;", "A_f = __import__('os');", "syntax error"),
    ("A_f = rho * A + Ea;", "A_f = eval(A) + Ea;", "'eval' is not a function"),
    ("A_f = rho * A + Ea;", "A_f = rho * B + Ea;", "'B' is not declared"),
    ("A_f = rho * A + Ea;", "A_f = rhoo * A + Ea;", "'rhoo' has no value.*'rho'"),
    ("A_f = rho * A + Ea;", "A_f = rho * A + Ea + L_f;", "cannot contain the lead L_f"),
    ("A_f = rho * A + Ea;", "A_f = rho * A + Ea + My;", "My.*measurement error"),
    ("A_f = rho * A + Ea;", "A_f = rho * A + Ea + Yobs;", "'Yobs' is an observable"),
    ("A_f = rho * A + Ea;", "A_f = rho * A_f + Ea;", "in terms of itself"),
    ("A_f = rho * A + Ea;", "A_f = rho * A^2^2 + Ea;", r"\(a\^b\)\^c"),
    ("A_f = rho * A + Ea;", "A_f = rho * A / 0 + Ea;", "divides by zero"),
    ("A_f = rho * A + Ea;", "A_f = rho * A + 9^(9^9) * Ea;", "not a finite"),
    ("A_f = rho * A + Ea;", "A_f - Ea = rho * A;", "left side must be one name"),
    ("A_f = rho * A + Ea;", "K_f = rho * A + Ea;", "already given"),
    ("I   := Y - C;", "I := Y - C + 0.1 * I;", "in terms of itself"),
    ("Lobs = L + Ml;", "Lobs = L * (1 + Ml);", "must be additive"),
    ("$Priors", "$Prior", r"not a section.*\$Priors"),
    ("tau = 50.0;", "e = 50.0;", "reserved"),
    ("tau = 50.0;", "beta = 0.5;", "already given"),
    ("tau = 50.0;", "tau := 50.0;", r"does not belong under \$Parameters"),
    ("Ea: NORMAL, MEAN=0.0,", "Ea: NORMAL, MEAN=0.1,", "MEAN=0"),
    ("Ea: NORMAL, MEAN=0.0,", "Eb: NORMAL, MEAN=0.0,", "'Eb' is not a shock"),
    ("Ea: NORMAL, MEAN=0.0,", "Ea: NORMAL, MEAN=0.0, SKEW=1,", "takes MEAN and SIGMA"),
    ("Ea: NORMAL, MEAN=0.0,", "Ea: GAMMA, MEAN=1.0,", "must be NORMAL"),
    ("SIGMA=0.035", "SIGMA=-0.035", "negative"),
    ("A := 0;", "B := 0;", "'B' is not a state or a policy"),
    ("rho: UNIFORM, LBOUND=0.0, UBOUND=1.0", "rho: CAUCHY, MEAN=0", "not a distribution"),
    ("rho: UNIFORM, LBOUND=0.0, UBOUND=1.0", "rho: BETA, MEAN=0.9, SIGMA=0.5", "below 0.3"),
    ("rho: UNIFORM, LBOUND=0.0,", "rho: UNIFORM, LBOUND=2.0,", "above the upper"),
    ("rho: UNIFORM", "sigma: UNIFORM", "'sigma' is not a parameter"),
    ("K = 20, 50;", "K = 50, 20;", "must be below"),
    ("K = 20, 50;", "L = 0, 1;", "'L' is not a state"),
]


@pytest.mark.parametrize(("old", "new", "message"), BAD_EDITS)
def test_bad_input_names_its_line(old, new, message):
    with pytest.raises(jd.ModelError, match=message) as error:
        jd.parse(edited(GROWTH, old, new))
    assert re.search(rf"line {line_of(GROWTH, old)}\b", str(error.value))


def test_too_few_equations():
    text = re.sub(r"\nC\^.*", "\n", GROWTH)
    with pytest.raises(jd.ModelError, match=r"Too few equations.*L on line \d+"):
        jd.parse(text)


def test_unset_values_are_an_error_only_when_needed():
    model = jd.parse(without_section(without_section(GROWTH, "Parameters"), "ShockDist"))
    with pytest.raises(jd.ModelError, match=r"'alpha' \(used on line 5\).*rho, stderr Ea"):
        jd.solve(model)
    # A solution needs no measurement error.
    model = jd.parse("$ModelSpec X - a * S; S_f = 0.5 * S + Es; Seen = X + Ms;")
    solution = jd.solve(model, LINEAR, params={"a": 3.0, "stderr Es": 0.1})
    assert solution.to_frame().loc["X", "S"] == pytest.approx(3)


def test_lines_without_effect_are_reported():
    with pytest.warns(jd.ResultWarning, match="'spare' is not used"):
        jd.parse(f"{ASSET} $Parameters spare = 1;")
    with pytest.warns(jd.ResultWarning, match="no start value is used for K"):
        jd.parse(f"{GROWTH} $SteadyStateStartVals K = 20;")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_files_load_however_they_were_saved(tmp_path, growth, encoding):
    path = tmp_path / "saved.dge"
    path.write_bytes(codecs.encode(("// Krätzig\n" + GROWTH).replace("\n", "\r\n"), encoding))
    assert jd.load(path).params == growth.params


def test_file_errors_name_the_file(tmp_path):
    with pytest.raises(jd.ModelError, match=r"absent\.dge"):
        jd.load(tmp_path / "absent.dge")
    (tmp_path / "empty.dge").write_text("")
    with pytest.raises(jd.ModelError, match=r"empty\.dge.*\$ModelSpec"):
        jd.load(tmp_path / "empty.dge")


def test_a_syntax_error_shows_no_control_characters():
    with pytest.raises(jd.ModelError, match="line 1: syntax error") as error:
        jd.parse("\x1b[32m$ModelSpec\nA_f = Ea;")
    assert "\x1b" not in str(error.value)
