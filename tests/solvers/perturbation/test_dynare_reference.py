"""Four model files against Dynare's answers, at every order."""

import functools
import itertools
import json
import re

import numpy as np
import pytest
from folders import REFERENCE
from marks import thoroughly
from numpy.testing import assert_allclose

import jaxdsge as jd
from jaxdsge import examples

FOLDER = REFERENCE
NAMES = ["growth", "nk_small", "features", "sv_open_economy"]


def path_of(name):
    own = FOLDER / f"{name}.mod"
    return own if own.exists() else examples.MODELS[name]


@functools.cache
def case(name):
    return jd.load(path_of(name)), json.loads((FOLDER / f"{name}.json").read_text())


def assert_same(ours, theirs, atol=1e-12):
    for name, values in theirs.items():
        assert_allclose(ours[name], values, rtol=1e-8, atol=atol, err_msg=name)


# Order 3 holds the terms of order 2, and two of the files have all that the others have.
LONG = {("growth", 3), ("nk_small", 3), *((name, 2) for name in NAMES)}


@pytest.mark.parametrize(
    ("name", "order"),
    [thoroughly(*own) if own in LONG else own for own in itertools.product(NAMES, [1, 2, 3])],
)
def test_steady_state_paths_and_moments(name, order):
    model, answers = case(name)
    solution = jd.solve(model, jd.Perturbation(order=order))
    assert_same(model.params, answers["parameters"])
    assert list(solution.steady_state) == list(answers["steady_state"])
    assert_same(solution.steady_state, answers["steady_state"])
    assert list(model.shocks) == answers["shock_names"]
    assert_same(solution.simulate(shocks=answers["shocks"]), answers["paths"][str(order)])
    moments, expected = solution.moments(), answers["moments"][str(order)]
    assert_same(moments.mean, expected["mean"])
    assert_same(moments.variance, expected["variance"], atol=0)
    assert_same(moments.autocorrelation(1), expected["autocorr1"])


def test_likelihoods_and_prior():
    growth, answers = case("growth")
    assert jd.Likelihood(growth, FOLDER / "growth.csv")() == pytest.approx(
        answers["loglik"], abs=1e-6
    )
    model, answers = case("nk_small")
    likelihood, mode = (
        jd.Likelihood(model, jd.example_data("us_quarterly")),
        answers["posterior_mode"],
    )
    assert likelihood() == pytest.approx(answers["loglik"], abs=1e-6)
    with_holes = jd.Likelihood(model, FOLDER / "us_quarterly_missing.csv")
    assert with_holes() == pytest.approx(answers["loglik_missing"], abs=1e-6)
    assert model.log_prior() == pytest.approx(answers["logprior"], abs=1e-6)
    assert likelihood(mode) + model.log_prior(mode) == pytest.approx(
        answers["logpost_at_mode"], abs=1e-6
    )
    assert likelihood.status({"psi1": 0.5}) is jd.Status.MANY_SOLUTIONS


SAME_ECONOMY = {"tau": 2.0, "stderr Ea": 0.007}


@pytest.mark.parametrize("order", [1, 2, thoroughly(3)])
def test_both_formats_give_one_solution(growth, order):
    mod, dge = (
        jd.solve(case("growth")[0], jd.Perturbation(order)),
        jd.solve(growth, jd.Perturbation(order), SAME_ECONOMY),
    )
    policy, moments = mod.policy({"k(-1)": 25.0, "a(-1)": 0.02, "e": 0.011}), mod.moments()
    for name in "ycil":
        assert policy[name] == pytest.approx(
            dge.policy({"K": 25.0, "A": 0.03})[name.upper()], rel=1e-10
        )
    for kind in ("mean", "variance"):
        ours, theirs = getattr(moments, kind), getattr(dge.moments(), kind)
        assert [ours[name] for name in "ycilk"] == pytest.approx(
            [theirs[n] for n in "YCILK"], rel=1e-9
        )


@pytest.mark.parametrize("init", ["stationary", "steady_state"])
def test_both_formats_give_one_likelihood(growth, init):
    data = jd.read_data(FOLDER / "growth.csv")
    renamed = data.rename(columns={"y": "Yobs", "i": "Iobs", "l": "Lobs"})
    expected = jd.Likelihood(growth, renamed, jd.Perturbation(), init=init)(SAME_ECONOMY).item()
    assert jd.Likelihood(case("growth")[0], data, init=init)() == pytest.approx(expected, abs=1e-6)


def test_the_global_solver_serves_a_dynare_file():
    model, answers = case("growth")
    paths = jd.solve(model, jd.Smolyak(3)).simulate(shocks=answers["shocks"])
    assert_allclose(paths["c"], answers["paths"]["3"]["c"], rtol=1e-5)


# nk_small has a second, indeterminate steady state, with 2% less inflation.
@pytest.mark.filterwarnings("ignore:The start values led to a steady state that has no unique")
@pytest.mark.parametrize(
    "name", [thoroughly("growth"), "nk_small", "features", thoroughly("sv_open_economy")]
)
def test_the_steady_state_is_found_from_rough_guesses_with_badly_scaled_equations(name):
    model, answers = case(name)
    generator, text = np.random.default_rng(0), path_of(name).read_text()
    text = re.sub(r"(?s)(steady_state_model|initval);.*?\nend;", "", text).split("\nsteady;")[0]
    scales = iter([1e9, 1e-9, 1e4, 1e-6] * 9)
    head, block, tail = re.split(r"(?s)(?<=\nmodel;)(.*?)(?=\nend;)", text)
    one_line = r"(?m)^  ([^#/\[\s][^=\n]*) = ([^;\n]*);"
    block = re.sub(
        one_line, lambda found: f"  0 = {next(scales)}*({found[1]} - ({found[2]}));", block
    )
    derived = f"omega = {model.params['omega']!r};" if "omega" in model.params else ""
    for _ in range(3):
        rough = {n: v * generator.uniform(0.7, 1.3) for n, v in answers["steady_state"].items()}
        if name == "nk_small":  # Lower gross rates would choose the deflationary steady state.
            rough["infl"] = rough["R"] = 1
        initval = " ".join(f"{variable} = {value:.2g};" for variable, value in rough.items())
        scaled = jd.parse(f"{head}{block}{tail}\n{derived}\ninitval; {initval} end;")
        solution = jd.solve(scaled)
        assert_same(solution.steady_state, answers["steady_state"], atol=1e-10)
        assert_same(solution.simulate(shocks=answers["shocks"]), answers["paths"]["1"], atol=1e-10)
