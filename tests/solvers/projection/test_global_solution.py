import jax
import numpy as np
import pytest
from models import ASSET, BROCK_MIRMAN, GROWTH, without_section
from numpy.testing import assert_allclose, assert_array_equal

import jaxdsge as jd

# K, A, the linear policy and the iterated one, from Listing 5 of the JBendge paper;
# then the converged policy.
LISTING_5 = np.array(
    [
        (20.000000, -0.300000, 0.260108, 0.260256, 0.260302),
        (20.000000, 0.000000, 0.318859, 0.319295, 0.319335),
        (20.000000, 0.300000, 0.377610, 0.375159, 0.375213),
        (24.393398, 0.000000, 0.309779, 0.309836, 0.309878),
        (35.000000, -0.300000, 0.229109, 0.229867, 0.229910),
        (35.000000, -0.212132, 0.246317, 0.247862, 0.247905),
        (35.000000, 0.000000, 0.287860, 0.291565, 0.291616),
        (35.000000, 0.212132, 0.329403, 0.334654, 0.334731),
        (35.000000, 0.300000, 0.346611, 0.352108, 0.352202),
        (45.606602, 0.000000, 0.265941, 0.277379, 0.277446),
        (50.000000, -0.300000, 0.198110, 0.209297, 0.209343),
        (50.000000, 0.000000, 0.256861, 0.272273, 0.272348),
        (50.000000, 0.300000, 0.315612, 0.335101, 0.335249),
    ]
)
MILD = {"tau": 2.0}


def test_listing_5(growth):
    solution = jd.solve(growth, jd.Smolyak(3, method="iteration", tolerance=1e-5), MILD)
    table = solution.to_frame()
    assert solution.iterations == 76
    assert_allclose(table[["K", "A", "L (linear)", "L"]], LISTING_5[:, :4], rtol=0, atol=1e-6)
    difference = 100 * np.mean(np.abs(table["L (linear)"] / table["L"] - 1))
    assert difference == pytest.approx(2.08956, abs=1e-5)


@pytest.mark.parametrize(
    "options", [{}, {"method": "iteration"}, {"method": "iteration", "damping": 0.5}]
)
def test_converged_policy(growth, options):
    solution = jd.solve(growth, jd.Smolyak(3, **options), MILD)
    policy = solution.policy({"K": LISTING_5[:, 0], "A": LISTING_5[:, 1]})
    assert_allclose(policy["L"], LISTING_5[:, 4], rtol=0, atol=1e-6)
    assert solution.euler_errors().max == pytest.approx(6e-5, abs=0.5e-5)


def test_damping_slows_the_iteration_in_proportion(growth):
    solver = jd.Smolyak(3, method="iteration", tolerance=1e-5, damping=0.5)
    assert jd.solve(growth, solver, MILD).iterations == pytest.approx(2 * 76, abs=4)


def test_newton_finds_the_root_that_iteration_does_at_high_risk_aversion(growth):
    newton, iterated = (jd.solve(growth, jd.Smolyak(method=m)) for m in ("newton", "iteration"))
    assert_allclose(newton.to_frame(), iterated.to_frame(), rtol=0, atol=1e-8)
    assert newton.iterations <= 6
    assert newton.euler_errors().max == pytest.approx(8e-5, abs=0.5e-5)


@pytest.mark.thorough
def test_euler_errors_fall_with_the_level(growth):
    errors = [jd.solve(growth, jd.Smolyak(level)).euler_errors(1000).max for level in (2, 3, 4, 5)]
    assert (np.diff(np.log10(errors)) < -0.7).all()
    assert jd.solve(growth, jd.Perturbation()).euler_errors(1000).max > errors[0]


@pytest.mark.thorough
def test_closed_form_with_automatic_bounds_and_no_error_equation():
    model, gaps = jd.parse(BROCK_MIRMAN), []
    for level in (2, 3, 4):
        solution = jd.solve(model, jd.Smolyak(level))
        k, a = np.meshgrid(*(np.linspace(*solution.bounds[name], 9) for name in "KA"))
        exact = (1 - 0.3 * 0.95) * np.exp(a) * k**0.3
        gaps.append(np.abs(solution.policy({"K": k, "A": a})["C"] / exact - 1).max())
        assert 0.2 < solution.euler_errors(1000).max / gaps[-1] < 5
    assert gaps[0] > 30 * gaps[1] > 900 * gaps[2]
    assert gaps[2] < 1e-7


def test_several_policies_and_shocks_match_a_closed_form():
    model = jd.parse("""$ModelSpec
        P - Z; Q - P * Zq; Z = e^(A_f + B_f); Zq = P_f; A_f = 0.5 * A + Ea; B_f = 0.8 * B + Eb;
        $ShockDist Ea: NORMAL, MEAN=0, SIGMA=0.05; Eb: NORMAL, MEAN=0, SIGMA=0.03;""")
    policy = jd.solve(model, jd.Smolyak(5)).policy({"A": 0.1, "B": -0.05})
    risk = (0.05**2 + 0.03**2) / 2
    assert policy["P"] == pytest.approx(np.exp(0.05 - 0.04 + risk), rel=1e-9)
    later = np.exp(0.025 - 0.032 + risk + (0.025**2 + 0.024**2) / 2)
    assert policy["Q"] == pytest.approx(policy["P"] * later, rel=1e-8)


def test_bounds_move_with_the_steady_state(growth):
    moved = jd.solve(growth, params={"tau": 2.0, "delta": 0.03})
    ratio = moved.steady_state["K"] / 23.26830866399936
    assert moved.bounds["K"] == pytest.approx((20 * ratio, 50 * ratio))
    pinned = jd.Smolyak(bounds={"K": (10, 20)}, pin_bounds=True)
    assert jd.solve(growth, pinned, {"tau": 2.0, "delta": 0.03}).bounds == {
        "K": (10, 20),
        "A": (-0.3, 0.3),
    }
    shifted = jd.parse(
        "$ModelSpec X - S; S_f = c + S / 2; $Parameters c = 0.1; $StatesGridBounds S = -1, 1;"
    )
    assert jd.solve(shifted, params={"c": 0.6}).bounds["S"] == pytest.approx((0, 2))


def test_automatic_bounds_follow_the_states_distribution():
    solution = jd.solve(jd.parse(without_section(GROWTH, "StatesGridBounds")))
    assert solution.bounds["A"][1] == pytest.approx(3.5 * 0.035 / np.sqrt(1 - 0.95**2), rel=1e-4)
    assert solution.bounds["K"][0] > 0
    assert solution.euler_errors().max < 5e-3
    with pytest.raises(jd.SolveError, match="no stationary distribution"):
        jd.solve(jd.parse(ASSET), jd.Smolyak(domain="box"), params={"rho": 1.0})


def test_failures_name_the_equation_and_the_point(growth):
    with pytest.raises(jd.SolveError, match=r"not defined.*line 12.*K = -5"):
        jd.solve(growth, jd.Smolyak(bounds={"K": (-5, 50)}))
    with pytest.raises(jd.SolveError, match=r"did not converge.*line 12.*K = "):
        jd.solve(growth, jd.Smolyak(max_iterations=2))
    with pytest.raises(jd.SolveError, match=r"points and would need about .* GB"):
        jd.solve(growth, jd.Smolyak(15))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: jd.Smolyak(level=0), "level"),
        (lambda m: jd.Smolyak(damping=0.5), "method='iteration'"),
        (lambda m: jd.Smolyak(method="secant"), "method"),
        (lambda m: jd.Smolyak(bounds={"K": (2, 1)}), "bounds of K"),
        (lambda m: jd.solve(m, jd.Smolyak(bounds={"L": (0, 1)})), "'L' is not a state"),
        (lambda m: jd.solve(m, jd.Smolyak), "solver must be"),
        (lambda m: jd.solve(m, params={"taux": 1}), "Did you mean 'tau'"),
        (lambda m: jd.solve(m, params={"Ea": 1}), "Did you mean 'stderr Ea'"),
        (lambda m: jd.solve(m, params={"tau": "2"}), "real number"),
        (lambda m: jd.solve(m, params={"stderr Ea": -1}), "cannot be -1"),
        (lambda m: jd.solve(m).policy({"L": 0.3}), "'L' is not a state"),
        (lambda m: jd.solve(m).simulate(shocks=np.zeros((5, 2))), "a column for each of Ea"),
        (lambda m: jd.solve(m).simulate(shocks=np.zeros((5, 1)), key=1), "nothing is drawn"),
    ],
)
def test_bad_arguments(growth, call, message):
    with pytest.raises(jd.Error, match=message):
        call(growth)


def test_simulation_follows_the_closed_form():
    shocks = np.random.default_rng(0).normal(0, 0.01, (30, 1))
    paths = jd.solve(jd.parse(BROCK_MIRMAN), jd.Smolyak(4)).simulate(shocks=shocks)
    k, a = (0.3 * 0.95) ** (1 / 0.7), 0.0
    for period, shock in enumerate(shocks[:, 0]):
        k, a = 0.3 * 0.95 * np.exp(a) * k**0.3, 0.8 * a + shock
        assert paths["Y"][period] == pytest.approx(np.exp(a) * k**0.3, rel=1e-7)


def test_simulation_draws_shocks_and_measurement_errors():
    solution = jd.solve(jd.parse(ASSET), jd.Perturbation())
    paths = solution.simulate(periods=40_000, key=1)
    assert paths["D"].var() == pytest.approx(1 / 0.75, rel=0.03)
    assert (paths["Price"] - paths["P"]).std() == pytest.approx(0.5, rel=0.02)
    assert_array_equal(solution.simulate(10, key=jax.random.key(1))["Price"], paths["Price"][:10])
    assert_array_equal(solution.simulate(shocks={"Ed": paths["Ed"][:10]})["P"], paths["P"][:10])
    assert len(solution.simulate(10).plot().axes) == len(paths)


def test_leaving_the_bounds_draws_a_warning(growth):
    solution = jd.solve(growth)
    with pytest.warns(jd.BoundsWarning, match="A runs from .* to 0.35") as caught:
        solution.simulate(shocks=[0.35, 0, 0])
    assert caught[0].filename == __file__
    with pytest.warns(jd.BoundsWarning, match="K runs"):
        solution.policy({"K": 55.0})
