"""What notebooks show, and that no name from a file acts as markup there."""

import math
import random
import re

import numpy as np
import pandas as pd
import pytest
from models import ASSET
from numpy.testing import assert_allclose
from shown import ODD, Shown, texts_in

import jaxdsge as jd
from jaxdsge.readers import typeset
from jaxdsge.report import checks, filtering, fitting, page, plots, slices, tex

LABELLED = r"""
var y $\hat{y}$ (long_name='<b>output</b> in $ and $') p $\input{secret}$ _x;
varexo e_y $\varepsilon^y$;
parameters rho_y $}{\gdef$ psi1 psi_1;
rho_y = 0.5; psi1 = 0.1; psi_1 = 0.2;
model;
  # gap = y - steady_state(y);
  [name='<i>demand</i> \(x\)'] y = rho_y*y(-1) + psi1*y(-3) + e_y;
  p = psi_1*p(+2) + gap;
  _x = expectation(-1)(p);
end;
shocks; var e_y; stderr 1; end;
"""


def test_a_mod_file_shows_its_own_equations_and_no_auxiliary_variable(tmp_path):
    path = tmp_path / "<u>$x$.mod"
    path.write_text(LABELLED)
    model = jd.load(path)
    shown = Shown(model)
    equations = [formula.removeprefix(r"\displaystyle ") for formula in shown.formulas[:4]]
    assert equations == [
        r"\mathit{gap}_{t} := {\hat{y}}_{t} - {\hat{y}}_{\mathrm{ss}}",
        r"{\hat{y}}_{t} = \rho_{y} \, {\hat{y}}_{t-1} + \mathit{psi1} \, {\hat{y}}_{t-3}"
        r" + {\varepsilon^y}_{t}",
        r"p_{t} = \mathit{psi\_1} \, p_{t+2} + \mathit{gap}_{t}",
        r"\mathit{\_x}_{t} = \mathrm{E}_{t-1}\left[p_{t}\right]",
    ]
    assert all(equation in model._repr_latex_() for equation in equations)
    assert shown.row("state")[0] == "y" and shown.row("other variable")[0] == "p"
    assert "expectation 1" not in shown.text and "forward terms" not in shown.text
    assert not shown.tags & {"b", "i", "u"}
    for words in ("<u>$x$", "<b>output</b> in $ and $", r"<i>demand</i> \(x\)"):
        assert words in shown.text
    assert all(formula.startswith(r"\displaystyle") for formula in shown.formulas)
    assert not re.search("input|gdef", model._repr_html_() + model._repr_latex_())


def test_a_jbendge_file_shows_its_equations_by_kind():
    shown = Shown(jd.parse(ASSET))
    assert [formula.removeprefix(r"\displaystyle ") for formula in shown.formulas[:4]] == [
        r"0 = P_{t} - a \, Z_{t} - D_{t}",
        r"Z_{t} = \mathrm{E}_t\left[P_{t+1}\right]",
        r"D_{t+1} = \rho \, D_{t} + \mathit{Ed}_{t+1}",
        r"\mathit{Price}_{t} = P_{t} + \mathit{Mp}_{t}",
    ]
    roles = {"state": "D", "policy": "P", "shock": "Ed", "measurement error": "Mp"}
    assert {role: shown.row(role)[0] for role in roles} == roles
    assert shown.row("rho")[1] == "0.5"


def random_formula(generator, depth):
    if depth == 0:
        return generator.choice(["a", "b", "c", "2", "3", "1.5", "2e-7"])
    parts = [random_formula(generator, generator.randrange(depth)) for _ in range(3)]
    shapes = "{}+{} {}-({}) {}*{} {}/{} {}/({})*{} {}/{}/{} (-{}) {}*-{} ({})^({}) {}-{}*{} -{}*{}"
    return generator.choice(shapes.split()).format(*parts)


def as_python(formula):
    """What a reader makes of a formula."""
    formula = formula.replace(r"\left", "").replace(r"\right", "").replace(r"\frac", "frac")
    formula = re.sub(r"\\,|\\cdot|\\times", "*", formula).replace("}{", ",").replace("^", "**")
    return re.sub(r"\d+(\.\d+)?", r"F(\g<0>)", formula.replace("{", "(").replace("}", ")"))


def test_typeset_formulas_have_the_value_of_their_text():
    generator, compared = random.Random(0), 0
    values = {"a": 0.7, "b": 1.3, "c": 2.9, "F": float, "frac": lambda above, below: above / below}
    for _ in range(400):
        text = random_formula(generator, 3)
        (formula,) = typeset.mod_equations([text], [], "abc", {}).equations["Equations"]
        try:
            expected = eval(
                re.sub(r"(?<![e\d.-])\d(?![\d.e])", r"\g<0>.", text).replace("^", "**"), values
            )
        except ArithmeticError:
            continue
        read = eval(as_python(formula.tex.removesuffix(" = 0")), values)
        if isinstance(expected, float) and 1e-4 < abs(expected) < 1e4:
            assert read == pytest.approx(expected, rel=1e-6), (text, formula.tex)
            compared += 1
    assert compared > 200


@pytest.mark.parametrize(
    ("given", "kept"),
    [
        *((good, True) for good in (r"\alpha", r"{\hat c}", r"\bar{\pi}^{*}", r"\rho_{R}^{a,b}")),
        *((good, True) for good in (r"\bar\pi", r"\frac{\bar g}{y}")),
        *((bad, False) for bad in (r"\frac{a}", r"a_\frac{a}{b}", r"\frac a\hat b", r"\hat\bar a")),
        *((bad, False) for bad in (r"\input{a}", "a^b^c", r"\hat", "{a", "a}{b", r"a\\b", "a%")),
        *((bad, False) for bad in (r"\alphabet", "^^5cinput", "a&b", r"\href{a}{b}", "a_", "{}")),
    ],
)
def test_only_plain_notation_is_taken_from_a_tex_name(given, kept):
    assert tex.symbols(["x"], [], {"x": given})["x"].at() == (f"{{{given}}}" if kept else "x")


@pytest.mark.parametrize("name", sorted(jd.examples.MODELS))
def test_every_example_is_typeset_with_balanced_brackets(name):
    model = jd.example(name)
    formulas = Shown(model).formulas
    assert len(formulas) >= len(model.policies) + len(model.typeset().symbols) / 10
    for formula in formulas:
        assert formula.count("{") == formula.count("}")
        assert formula.count(r"\left") == formula.count(r"\right")


def test_the_reports_of_listings_4_and_5(growth):
    solution = jd.solve(growth, jd.Smolyak(3, method="iteration", tolerance=1e-5), {"tau": 2.0})
    report = solution.report()
    text, shown = str(report), Shown(report)
    assert shown.row("K") == ["state", "23.2683087"]
    assert shown.row("Z")[0] == "expectation"
    assert float(shown.row("Z")[1]) == pytest.approx(0.91362113, abs=1e-8)
    for line in (
        "next K = 23.2683087 + 0.973776123 * (K - 23.2683087) + 1.81327063 * A",
        "next A = 0.95 * A + Ea",
        "L = 0.31210444 - 0.00206657981 * (K - 23.2683087) + 0.195836342 * A",
        "13 grid points, solved in 76 iterations",
    ):
        assert line in text and line in shown.text
    assert_allclose(np.array(shown.row("20"), float), [-0.3, 0.260256, 0.260108], atol=2e-6)
    assert float(re.search(r"linear policy: L ([\d.]+)%", text)[1]) == pytest.approx(
        2.09, abs=0.005
    )
    assert float(shown.row("R")[0]) == pytest.approx(solution.euler_errors().max, rel=0.01)
    assert Shown(solution).row("next K")[:2] == ["23.2683", "0.973776"]


@pytest.fixture(scope="module")
def asset():
    return jd.solve(jd.parse(ASSET), jd.Perturbation())


def test_a_solution_s_results_show_their_numbers(asset):
    slope = 1 / (1 - 0.9 * 0.5)
    assert float(Shown(asset.policy({"D": 1.0})).row("P")[0]) == pytest.approx(slope, rel=1e-5)
    assert float(Shown(asset.irf("Ed")).row("2")[1]) == pytest.approx(slope / 2, rel=1e-5)
    assert float(Shown(asset.moments()).row("D")[1]) == pytest.approx(4 / 3, rel=1e-5)
    errors = asset.euler_errors(50)
    assert "50 points" in Shown(errors).text
    assert sum(bar.get_height() for bar in errors.plot().axes[0].patches) == 50
    assert [bar.get_width() for bar in asset.moments().plot("P").axes[0].patches] == [
        pytest.approx(100)
    ]
    long = Shown(asset.simulate(500))
    assert len(long.rows) < 20 and "500 rows" in long.text


def test_paths_are_plotted_against_others(asset):
    small, large = asset.irf("Ed"), asset.irf("Ed", size=2.0)
    figure = small.plot("Price", against={"_twice": large}, label="once")
    first, second = figure.axes[0].lines[:2]
    assert_allclose(second.get_ydata(), 2 * first.get_ydata())
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["once", "_twice"]
    with pytest.raises(jd.Error, match="by label"):
        small.plot(against=large)
    with pytest.raises(KeyError, match="Did you mean 'Price'"):
        small.plot("price")


def test_a_likelihood_s_results_show_their_numbers(asset):
    index = pd.period_range("2000Q1", periods=4, freq="Q")
    data = pd.DataFrame({"Price": [1.0, math.nan, -0.5, 2.0]}, index)
    likelihood = jd.Likelihood(asset.model, data, jd.Perturbation())
    shown = Shown(likelihood)
    assert shown.row("periods") == ["4, from 2000Q1 to 2000Q4"]
    assert shown.row("missing values") == ["1"]
    for result in (likelihood.smoothed(), likelihood.shock_decomposition()):
        first = result["Price"] if isinstance(result["Price"], pd.DataFrame) else result.to_frame()
        assert float(Shown(result).row("2000Q1")[0]) == pytest.approx(first.iloc[0, 0], rel=1e-5)


@pytest.mark.parametrize("name", ODD)
def test_odd_names_stay_text_in_html(name):
    table = pd.DataFrame({name: [1.0], "note": [name]}, pd.Index([name], name=name))
    parts = (name, page.Heading(name), page.Table(table), page.Rows([(name,)], (name,)))
    shown = Shown(page.Page(name, *parts))
    assert shown.text.count(name) == 9
    assert "b" not in shown.tags and not shown.formulas


def test_odd_names_stay_text_in_every_figure():
    table = pd.DataFrame(np.random.default_rng(0).uniform(size=(6, 3)), columns=ODD[:3])
    title, arrays = ODD[1], {name: table[name].to_numpy().reshape(2, 3) for name in table}
    line = {title: np.arange(6.0)}
    figures = [
        plots.series(table, {title: table}, ODD[2]),
        plots.posterior(arrays, dict.fromkeys(table, np.zeros_like), arrays[title], title),
        filtering.fans(table, {}, None),
        filtering.stacks({title: table}),
        filtering.slices(table.rename_axis(title)),
        fitting.peaks(dict(table.items()), dict.fromkeys(table, 1.0), title),
        slices.policies(line, dict(table.items()), None, "global"),
        checks.error_sizes(dict(table.items())),
        checks.shares(table.T, title),
        checks.reweighted(dict(table.items()), np.ones(6), title),
    ]
    for figure in figures:
        texts = texts_in(figure)
        assert set(table) <= set(texts)
        assert not texts[title].get_parse_math()


@pytest.mark.parametrize(
    ("symbol", "shown"),
    [
        (r"\frac{a_1}{12}", "a<sub>1</sub>/12"),
        (r"\frac{a}{b/c}", "a/(b/c)"),
        (r"\frac{1}{\beta\gamma}", "1/(\u03b2\u03b3)"),
        (r"\frac{a}{b}c", "(a/b)c"),
    ],
)
def test_a_fraction_keeps_its_meaning_on_one_line(symbol, shown):
    assert tex.as_html(symbol) == f'<i class="math">{shown}</i>'
