import numpy as np
import pytest
import scipy.linalg
from models import ASSET, GROWTH, edited, line_of, without_section
from numpy.testing import assert_allclose

import jaxdsge as jd

LINEAR = jd.Perturbation(order=1)
K, L = 23.26830866399936, 0.3121044396634933
NO_FORMULAS = without_section(GROWTH, "SteadyStatesAnalytic")


def test_listing_4(growth):
    solution = jd.solve(growth, LINEAR, {"tau": 2.0})
    printed = {"K": K, "L": L, "A": 0, "C": 1.28563281, "I": 0.46536617, "Y": 1.75099899}
    for name, value in (printed | {"Z": 0.91362113}).items():
        assert solution.steady_state[name] == pytest.approx(value, abs=5e-9)
    # The paper's K is the end of a numerical search, 5e-11 from the closed form.
    assert solution.steady_state["K"] == pytest.approx(K, abs=1e-10)
    slopes = {
        "next K": (0.9737761225371353, 1.8132706272447607, 0),
        "next A": (0, 0.95, 1),
        "L": (-0.0020665798069341218, 0.19583634163843358, 0),
        "C": (0.029368410144493817, 0.5969485265606075, 0),
        "Iobs": (-0.00622387746286435, 1.8132706272447614, 0),
        "Yobs": (0.023144532681629464, 2.410219153805369, 0),
    }
    table = solution.to_frame().loc[list(slopes), ["K", "A", "Ea"]]
    assert_allclose(table, list(slopes.values()), rtol=1e-11)
    output = solution.policy({"K": 30.0, "A": 0.1})["Y"]
    assert output == pytest.approx(
        1.212464855003067 + 0.023144532681629464 * 30 + 0.2410219153805369
    )


@pytest.mark.parametrize(
    "extra",
    [
        "",
        "$SteadyStateStartVals K = 10; L = 0.5; A = 0;",
        "$SteadyStatesAnalytic A := 0;",
        "$SteadyStatesAnalytic K := L * Per; Per := (alpha/(1/beta - 1 + delta))^(1/(1 - alpha));",
    ],
)
def test_numerical_and_partly_analytic_steady_states(growth, extra):
    model = jd.parse(NO_FORMULAS + extra)
    for params in ({}, {"tau": 2.0}, {"alpha": 0.2, "beta": 0.9, "theta": 0.6}):
        expected = dict(jd.solve(growth, LINEAR, params).steady_state)
        found = dict(jd.solve(model, LINEAR, params).steady_state)
        assert found == pytest.approx(expected, rel=1e-10, abs=1e-12)


def test_start_values_choose_among_steady_states():
    for start, root in ((0.9, 1), (3.2, 3)):
        model = jd.parse(f"$ModelSpec (X - 1) * (X - 3); $SteadyStateStartVals X = {start};")
        assert jd.solve(model, LINEAR).steady_state["X"] == pytest.approx(root)


@pytest.mark.parametrize("tau", [2.0, 50.0, 400.0])
def test_a_wrong_analytic_steady_state_names_the_equation_at_any_scale(tau):
    model = jd.parse(edited(GROWTH, "K := L *", "K := 1.001 * L *").replace("50.0", str(tau)))
    line = line_of(GROWTH, "C^((1")
    with pytest.raises(
        jd.SolveError, match=rf"(?s)analytic steady state.*equation on line {line} "
    ):
        jd.solve(model, LINEAR)


def test_no_steady_state_names_the_equation():
    with pytest.raises(jd.SolveError, match=r"(?s)No steady state.*line 2 \(X\^2 \+ 1\)"):
        jd.solve(jd.parse("$ModelSpec\nX^2 + 1;"), LINEAR)


def test_determinacy():
    model = jd.parse(ASSET)
    assert jd.solve(model, LINEAR).policy({"D": 1.0})["P"] == pytest.approx(1 / (1 - 0.45))
    assert jd.solve(model, LINEAR, {"rho": 1.0}).to_frame().loc["P", "D"] == pytest.approx(10)
    for solver in (LINEAR, jd.Smolyak(2)):
        with pytest.raises(jd.SolveError, match=r"many stable.*roots: 0\.5, 0\.8\."):
            jd.solve(model, solver, {"a": 1.25})
        with pytest.raises(jd.SolveError, match=r"no stable solution.*roots: 1\.05, 1\.11111\."):
            jd.solve(model, solver, {"rho": 1.05})


def test_the_right_count_of_roots_is_not_enough():
    with pytest.raises(jd.SolveError, match=r"no stable solution.*a state explodes"):
        jd.solve(jd.parse(ASSET), LINEAR, {"a": 1.25, "rho": 1.5})


def test_a_policy_can_tame_an_explosive_state():
    model = jd.parse("$ModelSpec Z - 0.5 * P; Z = P_f; B_f = 1.1 * B - P;")
    assert jd.solve(model, LINEAR).to_frame().loc["P", "B"] == pytest.approx(0.6)


def test_a_repeated_equation_is_named():
    model = jd.parse("$ModelSpec S_f = S / 2;\nX + Y - S;\n2 * X + 2 * Y - 2 * S;")
    with pytest.raises(jd.SolveError, match=r"do not determine.*line 2.*line 3"):
        jd.solve(model, LINEAR)


@pytest.mark.parametrize("seed", range(3))
def test_a_larger_model_matches_qz(seed):
    generator, states, policies = np.random.default_rng(seed), 6, 5
    g = generator.normal(0, 0.15, (states, states + policies))
    f = generator.normal(0, 0.2, (policies, states + policies)) + np.eye(policies, 11, states)
    forward = generator.normal(0, 0.2, (policies, policies))
    forward[0] = 0  # a static equation, and so an infinite root
    names = [f"S{i}" for i in range(states)] + [f"X{i}" for i in range(policies)]

    def combination(row, names):
        return " + ".join(f"{value} * {name}" for value, name in zip(row, names, strict=True))

    lines = [f"S{i}_f = {combination(g[i], names)};" for i in range(states)]
    for i in range(policies):
        lines.append(f"{10.0 ** (4 * i - 8)} * ({combination(f[i], names)} - Z{i});")
        lines.append(f"Z{i} = {combination(forward[i], [f'{x}_f' for x in names[states:]])};")
    table = jd.solve(jd.parse("$ModelSpec\n" + "\n".join(lines)), LINEAR).to_frame()

    a = scipy.linalg.block_diag(np.eye(states), forward)
    z = scipy.linalg.ordqz(np.vstack([g, f]), a, sort="iuc")[-1]
    expected = z[states:, :states] @ np.linalg.inv(z[:states, :states])
    assert_allclose(table.loc[names[states:], names[:states]], expected, atol=1e-11)
