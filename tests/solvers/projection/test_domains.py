"""The choice of a domain, and the causes of failure. The references are closed forms."""

import io
import sys

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxdsge as jd
from jaxdsge.backend.compiler.interpreter import jit_when_hot
from jaxdsge.numerics.interpolation.complete_grid import complete_grid, complete_size, normal_radius
from jaxdsge.posterior.storage.migrations import migrated
from jaxdsge.posterior.storage.recipe import likelihood_from, recipe_of
from jaxdsge.solution import euler_errors
from jaxdsge.solvers import driver
from jaxdsge.solvers.driver import set_up, solve_once
from jaxdsge.solvers.projection import causes, options
from jaxdsge.solvers.projection.domain import Domain
from jaxdsge.solvers.projection.search import selection
from jaxdsge.solvers.solver import Allowance

# Brock and Mirman's model: c = (1 - alpha beta) exp(a) k(-1)^alpha, which is linear in logs.
GROWTH = """var c k a; varexo e; parameters alpha beta rho; alpha = 0.3; beta = 0.95; rho = 0.9;
model; 1/c = beta*alpha*exp(a(+1))*k^(alpha - 1)/c(+1); k = exp(a)*k(-1)^alpha - c;
a = rho*a(-1) + e; end;
steady_state_model; a = 0; k = (alpha*beta)^(1/(1 - alpha)); c = k^alpha - k; end;
shocks; var e; stderr 0.15; end; varobs c;"""
# The rate is in logs, and a shock of two standard deviations would make it negative.
LOGGED_RATE = """var p r a; varexo e; model; p = 0.5*p(+1) + r; exp(r) + exp(r + p) = 0.02 + a;
a = e; end; initval; r = -4; p = -8; end; shocks; var e; stderr 0.03; end;"""


@pytest.fixture(scope="module")
def model():
    return jd.parse(GROWTH)


def test_on_a_line_the_points_are_the_gauss_hermite_nodes():
    nodes = complete_grid(1, 3).points.ravel() * normal_radius(1)
    assert_allclose(nodes, np.polynomial.hermite_e.hermegauss(4)[0], atol=0.1)


def test_a_complete_polynomial_has_every_product():
    def cubic(points):
        x, y, z, trend = points.T
        return 1 + x * y * z - 2 * y**2 * z + x**3 + 3 * trend

    grid, points = complete_grid(4, 3, 1), np.random.default_rng(0).uniform(-1, 1, (50, 4))
    assert len(grid) == complete_size(4, 3, 1) == 21
    assert_allclose(grid.basis_at(points) @ grid.inverse @ cubic(grid.points), cubic(points))


def test_mirrored_points_keep_even_terms_out_of_the_odd_ones():
    grid = complete_grid(3, 3, mirrored=True)
    x, y, z = grid.points.T
    is_odd = grid.degrees.sum(axis=1) % 2 == 1
    assert_allclose((grid.inverse @ (x**2 * y * z))[is_odd], 0, atol=1e-12)
    assert_allclose(grid.matrix @ grid.inverse @ (x * y * z), x * y * z, atol=1e-12)


def test_far_outside_a_fitted_domain_the_policy_goes_on_as_a_straight_line():
    model = jd.parse("""var p a; varexo e; model; p = 0.5*p(+1) + a + a^3 + a^5; a = a(-1)/2 + e;
        end; steady_state_model; a = 0; p = 0; end; shocks; var e; stderr 0.1; end;""")
    domain = Domain("fitted box", ("a",), (0.0,), ((3.0,),))
    solution = jd.solve(model, jd.Smolyak(domain=domain))
    edge = 1.2 * solution.bounds["a"][1]
    with pytest.warns(jd.BoundsWarning):
        p = solution.policy({"a": edge + np.array([-1e-6, 0, 1, 2])})["p"]
    assert_allclose(np.diff(p)[1:], (p[1] - p[0]) / 1e-6, rtol=1e-4)


def test_large_shocks_get_an_ellipsoid_in_logs_that_follows_the_parameters(model):
    domain = jd.solve(model, jd.Smolyak()).solver.domain
    assert (domain.shape, domain.log_states) == ("ellipsoid", ("k(-1)",))
    assert "c" in domain.log_policies
    for alpha, rho in ((0.3, 0.9), (0.4, 0.5)):
        solution = jd.solve(model, jd.Smolyak(), {"alpha": alpha, "rho": rho})
        assert solution.solver.domain == domain
        table = solution.to_frame()
        exact = (1 - alpha * 0.95) * np.exp(table["a"]) * table["k(-1)"] ** alpha
        assert_allclose(table["c"], exact, rtol=1e-9)
        reach = normal_radius(2) * 0.15 / np.sqrt(1 - rho**2)
        assert solution.bounds["a"] == pytest.approx((-reach, reach), rel=0.15)


def test_the_share_outside_is_that_of_the_ellipsoid(model):
    solution = jd.solve(model, jd.Smolyak())
    assert 0 < solution.euler_errors(4000, over="simulation").outside < 0.02
    assert solution.euler_errors(4000).outside == 0
    # Capital follows productivity, so this corner of the box around the domain is far outside.
    corner = {"k(-1)": [0.9 * solution.bounds["k(-1)"][1]], "a": [0.9 * solution.bounds["a"][0]]}
    assert solution.euler_errors(over=corner).outside == 1


def test_a_box_that_serves_is_kept(model):
    small = {"stderr e": 1e-5, "rho": 0.0}
    assert jd.solve(model, jd.Smolyak(), small).solver.domain == "box"


def test_a_large_ellipsoid_starts_from_a_quadratic_that_has_followed_the_risk(monkeypatch):
    """log w = a + b + c + 3 var(2e)/2/(1 - 0.99), so risk multiplies w by 400."""
    monkeypatch.setattr(options, "_QUADRATIC_START_FROM", 0)
    laws = " ".join(f"{a} = {a}(-1)/2 + e{a};" for a in "abc")
    sizes = " ".join(f"var e{a}; stderr 0.1;" for a in "abc")
    model = jd.parse(f"""var w a b c; varexo ea eb ec;
        model; w = exp(1.01*(a(+1) + b(+1) + c(+1)))*w(+1)^0.99; {laws} end;
        steady_state_model; w = 1; a = 0; b = 0; c = 0; end; shocks; {sizes} end;""")
    domain = Domain("ellipsoid", ("a", "b", "c"), np.zeros(3), 3 * np.eye(3), 1, (), ("w",))
    solver, theta = jd.Smolyak(3, domain=domain), model.calibration.vector(model.params)
    solved = solve_once(model, solver, theta, set_up(model, solver, theta))
    table = jd.Solution(model, solver, solved, ()).to_frame()
    assert_allclose(np.log(table["w"]), 6 + table["a"] + table["b"] + table["c"], rtol=1e-3)
    assert solved.outcome.iterations <= 3 < solved.quadratic_steps


def test_a_nominal_unit_root_needs_no_bounds():
    """With independent money growth, p = m (2 - E[1/growth]), at any level of money."""
    model = jd.parse("""var p m; varexo e; model; 1/p = 0.5/m + 0.5/p(+1); m = exp(e)*m(-1); end;
        steady_state_model; m = 1; p = 1; end; shocks; var e; stderr 0.02; end;""")
    solution = jd.solve(model, jd.Smolyak())
    paths = solution.simulate(shocks=np.full(200, 0.02))
    assert paths["m"][-1] > 50
    assert_allclose(paths["p"] / paths["m"], 2 - np.exp(0.02**2 / 2), rtol=1e-9)


def test_a_real_unit_root_is_refused():
    model = jd.parse("""var p a; varexo e; model; p = 0.5*p(+1) + a + a^2; a = a(-1) + e; end;
        steady_state_model; a = 0; p = 0; end; shocks; var e; stderr 0.02; end;""")
    with pytest.raises(jd.SolveError, match=r"^a follows a unit root.*no stationary distribution"):
        jd.solve(model, jd.Smolyak())


def test_a_fold_is_named_and_located():
    """p = 1 + sd^2 p^2 has a root only up to sd = 1/2."""
    model = jd.parse("""var p a; varexo e; model; p = 1 + (p(+1)*a(+1))^2; a = e; end;
        steady_state_model; a = 0; p = 1; end; shocks; var e; stderr 0.8; end;""")
    with pytest.raises(jd.SolveError, match=r"no equilibrium.*folds back at about 62%") as caught:
        jd.solve(model, jd.Smolyak())
    assert "runs away there is p." in str(caught.value)
    assert "Narrow" not in str(caught.value)


def test_the_rough_search_for_a_fold_finds_the_same_one():
    model = jd.parse("""var p a; varexo e; model; p = 1 + (p(+1)*a(+1))^2; a = 1e-6*a(-1) + e; end;
        steady_state_model; a = 0; p = 1; end; shocks; var e; stderr 0.8; end;""")
    solver = jd.Smolyak(3, domain=Domain("ellipsoid", ("a",), (0.0,), ((3.0,),)))
    theta = model.calibration.vector(model.params)
    failed = solve_once(model, solver, theta, set_up(model, solver, theta))
    assert "folds back at about 62%" in causes.rough_fold(failed.system)


def test_shocks_in_percent_are_named(model):
    with pytest.raises(jd.SolveError, match=r"look like percent.*'stderr e': 0.01") as caught:
        jd.solve(model, jd.Smolyak(), {"stderr e": 1.0})
    assert "Narrow" not in str(caught.value)


def test_states_that_have_no_equilibrium_are_not_blamed_on_the_bounds():
    model = jd.parse(LOGGED_RATE)
    with pytest.raises(jd.SolveError, match=r"any domain that holds the economy") as caught:
        jd.solve(model, jd.Smolyak())
    assert "Narrow" not in str(caught.value)


def test_an_estimation_finds_a_domain_where_the_calibration_has_no_solution(model):
    data, filter = pd.DataFrame({"c": [0.42, 0.47]}), jd.CentralDifferenceKalman()
    likelihood = jd.Likelihood(model, data, jd.Smolyak(), filter, params={"stderr e": 0.8})
    assert likelihood.solver.domain.shape == "ellipsoid"


@pytest.mark.thorough
def test_a_posterior_that_ends_at_a_fold_says_that_no_equilibrium_lies_beyond():
    """p = 1 + sd^2 p^2, so the data and the prior give the posterior of sd on a line."""
    model = jd.parse("""var p a; varexo e; model; p = 1 + (p(+1)*a(+1))^2; a = e; end;
        steady_state_model; a = 0; p = 1; end; varobs p;
        shocks; var e; stderr 0.8; var p; stderr 0.5; end;
        estimated_params; stderr e, normal_pdf, 0.45, 0.1; end;""")
    data = pd.DataFrame({"p": [1.9, 2.1]})
    posterior = jd.sample(jd.Likelihood(model, data, jd.Smolyak(), init="steady_state"), draws=400)
    sd = np.linspace(0.01, 0.5, 20_000)
    p = 2 / (1 + np.sqrt(1 - 4 * sd**2))
    density = np.exp(-(((sd - 0.45) / 0.1) ** 2) / 2 - 2 * ((p - 1.9) ** 2 + (p - 2.1) ** 2))
    assert posterior.draws["stderr e"].mean() == pytest.approx(
        np.average(sd, weights=density), abs=0.003
    )
    assert posterior.failures.no_equilibrium > 0.1
    assert posterior.failures.not_solved < 0.01


def test_the_side_that_fails_is_named(growth):
    with pytest.raises(jd.SolveError, match=r"only the lower bound of K from -5 to [\d.]+\.$"):
        jd.solve(growth, jd.Smolyak(bounds={"K": (-5, 50)}))


def test_the_unstable_root_is_detected():
    """k = 2 k(-1) + 2 e meets the equation as well as the stable k = (k(-1) + e)/2 does."""
    model = jd.parse("""var k; varexo e; model; k(+1) - 2.5*k + k(-1) + e = 0; end;
        shocks; var e; stderr 0.01; end;""")
    linear, solver = jd.solve(model).dynamics.linear, jd.Smolyak(2)
    unstable = linear._replace(policy=4 * linear.policy)
    dynamics = jit_when_hot(solver.solve).on_host(unstable, solver.prepare(model, np.zeros(3)))
    assert dynamics.status == 0
    _, check = selection.chosen_domain(solver, model, lambda _: dynamics, Allowance())
    assert "not the stable one" in check.warning


def test_a_search_that_runs_out_of_work_says_so(monkeypatch):
    """The box fails, and the limit leaves room for nothing else."""
    model = jd.parse(LOGGED_RATE)
    price = jd.Smolyak(3, domain="box").cost(model)
    monkeypatch.setattr(selection, "_SEARCH", price.preparation + 12 * price.step + price.trial)
    with pytest.raises(jd.SolveError, match=r"reached its limit of work.*On the automatic box"):
        jd.solve(model, jd.Smolyak(3))


def _allowances(monkeypatch, seconds):
    """Give each call by the user an allowance of this size, and list them."""
    made = []

    def make():
        made.append(Allowance(seconds))
        return made[-1]

    for module in (driver, sys.modules["jaxdsge.solution.solve"]):
        monkeypatch.setattr(module, "Allowance", make)
    return made


@pytest.mark.parametrize("is_likelihood", [False, True])
def test_the_searches_of_one_call_share_its_limit_even_if_remembered(monkeypatch, is_likelihood):
    """The limit holds the first search, which fails, and nothing of a second."""
    model = jd.parse(LOGGED_RATE + "varobs p;")
    price = jd.Smolyak(3, domain="box").cost(model)
    made = _allowances(monkeypatch, price.preparation + 12 * price.step + price.trial)
    for _ in range(2):
        if is_likelihood:  # Other parameters may have a solution, so it is built on the box.
            likelihood = jd.Likelihood(model, pd.DataFrame({"p": [-8.0, -8.1]}), jd.Smolyak(3))
            assert likelihood.solver.domain == "box"
        else:
            with pytest.raises(jd.SolveError, match="too little of the limit of work"):
                jd.solve(model, jd.Smolyak(3), {"stderr e": 0.031})
    assert made[0].seconds == made[1].seconds
    assert abs(made[0].seconds) < price.preparation / 2  # One preparation was paid, and not two.


def test_the_steps_on_the_calibrations_domain_are_limited_too(model, monkeypatch):
    calibrated, params = jd.solve(model, jd.Smolyak(3)), {"alpha": 0.4}
    limited = calibrated.solver.with_step_limit(model, Allowance(0.0), calibrated.dynamics)
    assert limited.max_iterations == max(10, calibrated.iterations)
    unlimited = jd.solve(model, jd.Smolyak(3), params)
    monkeypatch.setattr(jd.Smolyak, "with_step_limit", lambda *_: limited)
    for solver in (jd.Smolyak(3), jd.Smolyak()):
        solution = jd.solve(model, solver, params)
        assert solution.solver.max_iterations is None  # The limit is not passed on.
        assert_allclose(solution.to_frame(), unlimited.to_frame(), rtol=1e-9, atol=1e-10)


@pytest.mark.parametrize("over", ["box", "simulation"])
def test_costly_euler_errors_take_fewer_points_by_default_and_say_so(model, monkeypatch, over):
    solution = jd.solve(model, jd.Smolyak(3))
    monkeypatch.setattr(euler_errors, "_SECONDS", 1e-9)
    with pytest.warns(UserWarning, match=r"at 10 points, not 10,000"):
        few = solution.euler_errors(over=over).to_frame()
    every = solution.euler_errors(10_000, over=over).to_frame()
    assert len(every) == 10_000
    assert_allclose(few, every.iloc[999::1000], atol=1e-12)


def test_a_grid_too_large_for_the_search_is_refused_before_any_work():
    names = [f"a{i}" for i in range(45)]
    laws = " ".join(f"{a} = {a}(-1)/2 + e{a};" for a in names)
    model = jd.parse(f"""var p {" ".join(names)}; varexo {" ".join(f"e{a}" for a in names)};
        model; p = p(+1)/2 + {" + ".join(f"{a}^2" for a in names)}; {laws} end;""")
    with pytest.raises(jd.SolveError, match=r"45 states is too large for the search.*domain='box'"):
        selection.chosen_domain(jd.Smolyak(3), model, None, Allowance())


@pytest.mark.parametrize("is_terminal", [True, False])
def test_a_long_search_shows_its_progress_only_in_a_terminal(model, monkeypatch, is_terminal):
    screen = io.StringIO()
    monkeypatch.setattr(screen, "isatty", lambda: is_terminal)
    monkeypatch.setattr(sys, "stderr", screen)
    jd.solve(model, jd.Smolyak(3, memory_limit=2 + is_terminal))  # The choice is not remembered.
    assert ("trying the ellipsoid" in screen.getvalue()) == is_terminal
    assert is_terminal or not screen.getvalue()


def test_the_solution_that_the_search_found_is_that_of_its_solver(model):
    found = jd.solve(model, jd.Smolyak(3))
    again = jd.solve(model, jd.Smolyak(3), {"rho": 0.9 + 1e-13})
    assert again.solver.domain == found.solver.domain
    assert_allclose(again.to_frame(), found.to_frame(), rtol=1e-9, atol=1e-10)


def test_a_reported_logarithm_of_a_shock_does_not_spoil_the_errors():
    """The volatility is normal, and often negative. p = v^2 + E v'^2 has a closed form."""
    model = jd.parse("""var p v log_v; varexo e; model; p = v^2 + v(+1)^2; log_v = log(v);
        v = 0.05 + v(-1)/2 + e; end; initval; v = 0.1; end; shocks; var e; stderr 0.1; end;""")
    solution = jd.solve(model, jd.Smolyak(3))
    assert solution.policy({"v": -0.1})["p"] == pytest.approx(0.01 + 0.01)
    with pytest.warns(UserWarning, match="only reported is undefined"):
        assert solution.euler_errors(500, over="simulation").max < 1e-9


def test_bad_domains(model, growth):
    domain = jd.solve(model, jd.Smolyak()).solver.domain
    with pytest.raises(jd.Error, match="domain must be"):
        jd.Smolyak(domain="ball")
    with pytest.raises(jd.Error, match="Pass domain='box'"):
        jd.Smolyak(domain=domain, bounds={"a": (-1, 1)})
    with pytest.raises(jd.Error, match="no stated bounds"):
        jd.solve(growth, jd.Smolyak(domain="search"))
    with pytest.raises(jd.ModelError, match="another model's"):
        jd.solve(jd.example("growth_us"), jd.Smolyak(domain=domain))


@pytest.fixture(scope="module")
def likelihood(model):
    data = pd.DataFrame({"c": [0.42, 0.47, 0.44, 0.38, 0.41]})
    return jd.Likelihood(model, data, jd.Smolyak(), jd.CentralDifferenceKalman(), "steady_state")


def test_a_saved_run_keeps_its_domain_and_format_1_has_the_box(likelihood):
    recipe = recipe_of(likelihood)
    assert likelihood_from(recipe).solver.domain == likelihood.solver.domain != "box"
    del recipe["solver"]["options"]["domain"]
    run = {"sampler": {"kind": "ParallelMH"}, "state": {}, "witness": None, "subject": {}}
    run["generator"] = np.random.PCG64(0).state
    old = migrated({"format": 1, "likelihood": recipe, **run})["likelihood"]
    assert likelihood_from(old).solver.domain == "box"


@pytest.mark.thorough
def test_gradients_through_a_fitted_domain():
    """With partial depreciation no polynomial is exact, so the domain's own moves count."""
    text = GROWTH.replace("k^(alpha - 1)/", "(k^(alpha - 1) + exp(-a(+1))*0.5/alpha)/")
    text = text.replace("- c;", "- c + k(-1)/2;").replace("k^alpha - k;", "k^alpha - k/2;")
    model = jd.parse(text.replace("(alpha*beta)^", "(alpha/(1/beta - 0.5))^"))
    data = pd.DataFrame({"c": [0.55, 0.6, 0.57, 0.5, 0.53]})
    likelihood = jd.Likelihood(
        model, data, jd.Smolyak(), jd.CentralDifferenceKalman(), "steady_state"
    )
    assert likelihood.solver.domain.shape == "ellipsoid"
    both, point = jax.jit(jax.value_and_grad(likelihood)), {"alpha": 0.31, "rho": 0.85}
    for name, value in point.items():
        up, down = (float(both(point | {name: value + step})[0]) for step in (1e-5, -1e-5))
        assert float(both(point)[1][name]) == pytest.approx((up - down) / 2e-5, rel=1e-6)


@pytest.mark.thorough
def test_epstein_zin_preferences_with_stochastic_volatility_beat_order_3():
    model = jd.example("epstein_zin")
    ours = jd.solve(model, jd.Smolyak()).euler_errors(5000, over="simulation")
    assert ours.outside < 0.02
    assert ours.mean < jd.solve(model, jd.Perturbation(3)).euler_errors(over=ours.states).mean
