"""Global solutions of Dynare files, Euler errors and plots."""

import numpy as np
import pytest
import sympy
from folders import REFERENCE
from numpy.testing import assert_allclose

import jaxdsge as jd
from jaxdsge.solvers.projection.reduction.isolation import isolated

FOLDER = REFERENCE
BOX = {"k(-1)": (20, 26), "a(-1)": (-0.06, 0.06)}


@pytest.fixture(scope="module")
def solved():
    return jd.solve(jd.load(FOLDER / "growth.mod"), jd.Smolyak(3, bounds=BOX))


def grid_states(equations, variables="a b"):
    model = jd.parse(f"var p {variables}; varexo e u; model; {equations} end;")
    return jd.Smolyak().grid_states(model)


@pytest.mark.parametrize(
    ("equations", "expected"),
    [
        ("a = a(-1)/2 + e; b = b(-1)/3 + a(-1) + u; p = p(+1)/2 + a + b;", ("a", "b")),
        ("a = a(-1)/2 + e; b = exp(a + u); p = p(+1)/2 + b;", ("a", "u")),
        ("a = a(-1)/2 + a(-2)/4 + e; b = u; p = p(+1)/2 + a;", ("a(-1)", "a")),
        ("a = a(-1)/2 + e + e(-1); b = u; p = p(+1)/2 + a;", ("a", "e")),
        ("a = a(-1)/2 + e; b = u; p = p(+1)/2 + a * a(-1) + e;", ("a(-1)", "e")),
        ("a = a(-1)/2 + e; p - p(-1) = b; p = p(+1)/2 + a + u(+1)^2;", ("a",)),
        ("a = a(-1)/2 + e + p(-1); b = u; p = p(+1)/2 + a;", ("p(-1)", "a(-1)", "e")),
        ("a^2 = a(-1) + 2 + e; b = u; p = p(+1)/2 + a;", ("a(-1)", "e")),
    ],
)
def test_the_grids_states(equations, expected):
    assert grid_states(equations) == expected


def test_the_bundled_models_states():
    assert jd.Smolyak().grid_states(jd.example("nk_small")) == ("R(-1)", "g", "z", "e_r")
    assert len(jd.Smolyak().grid_states(jd.example("sv_open_economy"))) == 8


def test_an_equation_is_rearranged_only_if_it_has_one_root():
    x, y = sympy.symbols("x y", real=True)
    for condition in (2 * sympy.log(x / 3) - y, y * sympy.exp(-x) - 4, y / (x - 1) - 2, x**1.5 - y):
        root = isolated(condition, x, frozenset([x])).subs(y, 1.3)
        assert float(condition.subs({x: root, y: 1.3})) == pytest.approx(0, abs=1e-14)
    for condition in (x**2 - y, x + sympy.log(x) - y, sympy.Abs(x) - y, y * sympy.exp(x)):
        assert isolated(condition, x, frozenset()) is None


@pytest.mark.thorough
def test_awkward_processes_match_a_closed_form():
    """An AR(2), a process in logs, and a unit root that only a reported variable follows."""
    model = jd.parse("""var p a g level change; varexo e u; model;
        a = 0.5*a(-1) + 0.2*a(-2) + e; log(g) = 0.8*log(g(-1)) + u;
        p = exp(a(+1))*g(+1); level = level(-1) + p - 1; exp(change) = p/p(-1); end;
        steady_state_model; p = 1; a = 0; g = 1; level = 0; change = 0; end;
        shocks; var e; stderr 0.01; var u; stderr 0.02; corr e, u = 0.5; end;""")
    solution = jd.solve(model, jd.Smolyak(3, levels={"g": 4}))
    assert list(solution.bounds) == ["a(-1)", "a", "g"]
    assert solution.bounds["a"][1] == pytest.approx(0.035 / np.sqrt(0.585), rel=1e-3)
    shocks = np.random.default_rng(1).normal(0, 0.008, (30, 2))
    paths, a, log_g, p = solution.simulate(shocks=shocks), [0, 0], 0, [1]
    for e, u in shocks:
        a, log_g = [0.5 * a[0] + 0.2 * a[1] + e, a[0]], 0.8 * log_g + u
        p.append(np.exp(0.5 * a[0] + 0.2 * a[1] + 0.8 * log_g + (1e-4 + 4e-4 + 2e-4) / 2))
    assert_allclose(paths["p"], p[1:], rtol=1e-7)
    assert_allclose(paths["level"], np.cumsum(np.array(p[1:]) - 1), atol=1e-6)
    assert_allclose(paths["change"], np.diff(np.log(p)), atol=1e-7)


@pytest.mark.parametrize("interest", ["1.05", "R"])
def test_a_debt_that_no_other_equation_reads_still_restricts_the_choices(interest):
    """Under an interest-rate peg, only inflation keeps the debt from exploding."""
    model = jd.parse(f"""var b infl; varexo e; parameters R; R = 1.05; model(linear);
        infl(+1) = 0; b = {interest}*b(-1) - infl + e; end; shocks; var e; stderr 0.01; end;""")
    solution = jd.solve(model, jd.Smolyak(2, bounds={"b(-1)": (-1, 1)}))
    assert solution.policy({"b(-1)": 0.2, "e": 0.01})["infl"] == pytest.approx(0.22)


def test_a_model_that_only_looks_back_needs_no_grid():
    model = jd.parse("var a y; varexo e; model; a = a(-1)/2 + e; y = exp(a); end;")
    solution = jd.solve(model, jd.Smolyak(3))
    assert solution.bounds == {}
    assert_allclose(solution.simulate(shocks=[2.0, 0.0])["y"], np.exp([2, 1]))
    assert solution.euler_errors(10).max < 1e-14


def test_both_file_formats_give_one_policy(solved, growth):
    assert list(solved.bounds) == ["k(-1)", "a"]
    solver = jd.Smolyak(3, bounds={"K": (20, 26), "A": (-0.06, 0.06)})
    other = jd.solve(growth, solver, {"tau": 2.0, "stderr Ea": 0.007})
    k, lag, e = np.random.default_rng(0).uniform([20, -0.04, -0.02], [26, 0.04, 0.02], (200, 3)).T
    ours = solved.policy({"k(-1)": k, "a(-1)": lag, "e": e})
    theirs = other.policy({"K": k, "A": 0.95 * lag + e})
    error = solved.euler_errors().max + other.euler_errors().max
    assert error < 2e-6
    # An Euler error is that of one period. They add up, so that either solution is off the true
    # policy by a few times its own.
    for name in "ycl":
        assert_allclose(ours[name], theirs[name.upper()], rtol=3 * error)
    assert_allclose(ours["y"], ours["c"] + ours["i"], rtol=1e-15)
    by_grid_state = solved.policy({"k(-1)": k, "a": 0.95 * lag + e})
    assert_allclose(by_grid_state["c"], ours["c"], rtol=1e-13)


def test_the_share_of_a_simulation_outside_the_box(solved):
    errors = solved.euler_errors(2000, over="simulation")
    k, a = errors.states["k(-1)"], errors.states["a"]
    assert errors.outside == np.mean((k < 20) | (k > 26) | (np.abs(a) > 0.06)) > 0
    assert solved.euler_errors(over={"a": [0.0, 0.06, 0.07, -0.1]}).outside == 0.5


def test_the_names_of_the_models_own_states_still_serve(solved):
    assert solved.bounds["a(-1)"] == solved.bounds["a"] == pytest.approx((-0.06, 0.06))
    assert solved.bounds["e"][1] == pytest.approx(3.5 * 0.007, rel=1e-3)
    assert list(solved.to_frame())[:4] == ["k(-1)", "a", "y", "c"]
    with pytest.warns(jd.ResultWarning, match="bounds of e have no effect"):
        jd.solve(solved.model, jd.Smolyak(3, bounds=BOX | {"e": (-1, 1)}))
    with pytest.warns(jd.BoundsWarning, match="a runs from 0.0675"):
        solved.policy({"a(-1)": 0.05, "e": 0.02})
    with pytest.raises(jd.Error, match="are one state"):
        jd.solve(solved.model, jd.Smolyak(3, bounds=BOX | {"a": (-1, 1)}))
    with pytest.raises(jd.Error, match="'e' is not among the grid's states"):
        jd.solve(solved.model, jd.Smolyak(3, levels={"e": 2}))
    with pytest.raises(jd.Error, match="at odds with the other states"):
        solved.policy({"a": 0.01, "a(-1)": 0.0, "e": 0.0})


@pytest.mark.thorough
def test_with_small_shocks_the_global_solution_is_the_third_order_one():
    """Its bond equation holds no policy outside the expectation."""
    model = jd.example("nk_small")
    small = {
        name: value / 10 for name, value in model.params.items() if name.startswith("stderr e")
    }
    shocks = np.random.default_rng(0).normal(size=(100, 3)) * list(small.values()) / 2
    solution = jd.solve(model, jd.Smolyak(3), small)
    ours = solution.simulate(shocks=shocks)
    linear = jd.solve(model, jd.Perturbation(), small).simulate(shocks=shocks)
    third = jd.solve(model, jd.Perturbation(3, pruning=False), small).simulate(shocks=shocks)
    for name in ("c", "y", "infl", "R", "ygr_obs"):
        gap = np.abs(ours[name] - third[name]).max()
        assert gap < np.abs(linear[name] - third[name]).max() / 30
    with pytest.raises(jd.SolveError, match="Function iteration holds the expectations fixed"):
        jd.solve(model, jd.Smolyak(3, method="iteration"))


def test_euler_errors_by_hand_over_the_box_and_along_a_path():
    """The linear solution is p = 1 + a/2, and the truth exp(a/2 + sd^2/2), in any units."""
    model = jd.parse("""var p a; varexo e; parameters unit; unit = 1; model;
        0 = unit*(p(+1) - p(+1)*exp(a(+1))/p); a = a(-1)/2 + e; end;
        steady_state_model; p = 1; a = 0; end; shocks; var e; stderr 0.01; end;""")
    solution = jd.solve(model, jd.Perturbation())
    errors = solution.euler_errors(500)
    a = errors.states["a"]
    assert_allclose(a, errors.states["a(-1)"] / 2 + errors.states["e"], atol=1e-15)
    assert np.abs(a).max() == pytest.approx(0.035 / np.sqrt(0.75), rel=0.02)
    expected = np.exp(a / 2 + 0.01**2 / 2)
    residual = (1 + a / 4) - expected * (1 + a / 4 + 0.01**2 / 2) / (1 + a / 2)
    assert_allclose(errors.errors["equation 1, line 2"], np.abs(residual), rtol=0.06)
    rescaled = jd.solve(model, jd.Perturbation(), {"unit": 1e6}).euler_errors(over=errors.states)
    assert_allclose(rescaled.to_frame(), errors.to_frame(), rtol=1e-9, atol=1e-14)
    along = solution.euler_errors(500, key=3, over="simulation")
    assert_allclose(along.states["a"], solution.simulate(500, key=3)["a"], atol=1e-15)


def test_plots_show_the_policy_beside_the_linear_one(solved):
    (axes,) = solved.plot("c", at={"a": 0.05}).axes
    own, linear = axes.lines
    states = {"k(-1)": own.get_xdata(), "a": 0.05}
    assert_allclose(own.get_xdata()[[0, -1]], (20, 26))
    assert_allclose(own.get_ydata(), solved.policy(states)["c"])
    assert_allclose(np.diff(linear.get_ydata(), 2), 0, atol=1e-13)
    own, linear = solved.plot_errors(at={"a": 0.05}).axes[0].lines
    assert own.get_ydata().max() < linear.get_ydata().max() - 1


@pytest.mark.thorough
def test_plots_over_two_states(solved):
    titles = [axes.get_title("left") for axes in solved.plot("c", over=["k(-1)", "a"]).axes]
    assert titles[:2] == ["c", "c, less linear"]
    figure = solved.plot_errors(over=["k(-1)", "a"])
    assert figure.axes[1].get_title("left") == "equation 1, line 20: linear"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.euler_errors(over="path"), "over must be 'box'"),
        (lambda s: s.euler_errors(10, over={"a": 0.0}), "nothing is drawn"),
        (lambda s: s.euler_errors(over={"a": []}), "no states"),
        (lambda s: s.plot(over="c"), "'c' is not a state"),
        (lambda s: s.plot(over=["a", "a"]), "two different"),
        (lambda s: s.plot("cc"), "Did you mean 'c'"),
        (lambda s: s.plot(over="a", at={"a": 0.0}), "states other than a"),
        (lambda s: s.irf("e", start={"a": 0.01}), r"no shocks: k\(-1\), a\(-1\)"),
    ],
)
def test_bad_arguments(solved, call, message):
    with pytest.raises(jd.Error, match=message):
        call(solved)


def test_a_local_solution_is_judged_in_the_states_that_a_grid_would_drop():
    model = jd.parse("""var k a; varexo e; model; k = 0.2*exp(a)*k(-1)^0.3 + 0.9*k(-1);
        a = 0.9*a(-1) + e; end; steady_state_model; a = 0; k = 2^(1/0.7); end;
        shocks; var e; stderr 0.1; end;""")
    solution = jd.solve(model)
    assert solution.euler_errors(500).max > 0.01
    alone, beside = (solution.euler_errors(over={"e": e}).errors for e in ([0.01], [0.01, 0.9]))
    assert [own[0] for own in alone.values()] == pytest.approx([own[0] for own in beside.values()])


def test_the_lag_of_a_second_order_process_bounds_it_too():
    model = jd.parse("""var p a; varexo e; model; p = 0.9*p(+1) + a;
        a = 1.2*a(-1) - 0.4*a(-2) + e; end; shocks; var e; stderr 0.05; end;""")
    solver = jd.Smolyak(2, pin_bounds=True, bounds=dict.fromkeys(model.states, (-1, 1)))
    with pytest.warns(jd.ResultWarning, match="have no effect"):
        assert jd.solve(model, solver).bounds["a"] == (-1, 1)
