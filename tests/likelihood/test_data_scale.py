import jax
import numpy as np
import pytest
from models import ASSET

import jaxdsge as jd
from jaxdsge.examples import OWN_DATA
from jaxdsge.likelihood.data_scale import model_scale

RATE = """var r; varexo e; parameters level; level = 1; varobs r;
model; r = level + 0.8*(r(-1) - level) + e; end; shocks; var e; stderr 0.3; end;"""
# Mean 1 and standard deviation 0.5, as in the model.
SERIES = 1 + 0.5 * np.sqrt(2) * np.sin(np.arange(100))


def build(series, priors="", **options):
    estimated = f"estimated_params; {priors} end;" if priors else ""
    return jd.Likelihood(jd.parse(RATE + estimated), {"r": series}, **options)


@pytest.mark.parametrize(
    ("series", "message"),
    [
        (100 * SERIES, r"'r' has mean 100 and .* 50\.\d in the data, but steady state 1 and "
                       r"standard deviation 0\.4\d+ in the model.*percent"),
        (SERIES / 100, "percent"),
        (4 * SERIES, "annual"),
        (SERIES / 4, "annual"),
        (SERIES + 5, "levels.*deviations"),
    ],
)  # fmt: skip
def test_other_units_draw_a_warning(series, message):
    tight = "level, normal_pdf, 1, 0.1; stderr e, gamma_pdf, 0.3, 0.05;"
    for priors in ("", tight):
        with pytest.warns(jd.ResultWarning, match=message):
            build(series, priors)


def test_what_is_no_slip_draws_none():
    build(2 * SERIES)
    build(100 * SERIES[:5])
    build(SERIES + 5, prefilter=True)
    build(SERIES + 5, params={"level": 6.0})
    build(SERIES + 5, "level, normal_pdf, 0, 5;")
    build(SERIES + 5, "level, 1;")
    build(100 * SERIES - 99, "stderr e, uniform_pdf, , , 0, 50;")


def test_a_model_without_states_is_judged_too():
    model = jd.parse("$ModelSpec Y = 1 + My; $ShockDist My: NORMAL, MEAN=0, SIGMA=0.5;")
    with pytest.warns(jd.ResultWarning, match="steady state 1 and standard deviation 0.5 "):
        jd.Likelihood(model, {"Y": 100 * SERIES}, jd.Perturbation())


def test_the_warning_comes_under_jit_too():
    with pytest.warns(jd.ResultWarning, match="percent"):
        jax.eval_shape(lambda: build(100 * SERIES).data.size)


def test_the_scale_of_an_observed_expectation_is_its_closed_form():
    likelihood = jd.Likelihood(
        jd.parse(ASSET.replace("Price = P + Mp", "Price = 3 + Z + 2 * Mp")), {"Price": [0.0]}
    )
    model, specification = likelihood.model, likelihood.specification
    theta, near = likelihood.parameter_vector(None), specification.shared.setup.near
    scale = model_scale(model.structure, ["Price"], 400, theta, near)
    deviation = np.sqrt((0.5 / (1 - 0.45)) ** 2 / 0.75 + 1)
    assert (scale.level[0], scale.reach[0]) == pytest.approx((3, deviation))
    assert scale.spread[0] == pytest.approx(deviation, rel=0.05)


@pytest.mark.thorough
@pytest.mark.parametrize(("name", "own"), [*OWN_DATA.items(), ("growth", "growth_large")])
def test_bundled_data_fit_their_models_until_their_units_change(name, own):
    model, data = jd.example(name), jd.example_data(own)
    is_small = len(model.states) < 10
    options = {"solver": jd.Smolyak(2), "filter": jd.SmolyakParticle()} if is_small else {}
    jd.Likelihood(model, data, **options)
    with pytest.warns(jd.ResultWarning, match="scale is far"):
        jd.Likelihood(model, 100 * data, **options)
