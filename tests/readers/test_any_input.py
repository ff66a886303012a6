"""Whatever a file holds, reading it gives a result or a jd.Error. The examples are seeded."""

import contextlib
import io
import re

import numpy as np
import pandas as pd
import pytest
import scipy.io
from folders import REFERENCE
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from marks import thoroughly
from mod_files import BASE
from models import ASSET, BROCK_MIRMAN, GROWTH

import jaxdsge as jd
from jaxdsge.model.model_text import ModelText
from jaxdsge.readers import limits
from jaxdsge.readers.model_file import reread
from jaxdsge.readers.observations import observations

pytestmark = pytest.mark.filterwarnings("ignore::jaxdsge.ResultWarning")
STRUCTURE = jd.parse(ASSET).structure


@pytest.fixture(params=[40, thoroughly(1_000)])
def for_all(request):
    options = settings(
        max_examples=request.param,
        derandomize=True,
        database=None,
        deadline=None,
        suppress_health_check=list(HealthCheck),
    )

    def check(strategy, read, allowed=jd.Error):
        @options
        @given(strategy)
        def holds(example):
            with contextlib.suppress(allowed):
                read(example)

        holds()

    return check


def words(text):
    return st.sampled_from(text.split())


def filled(templates, *parts):
    return st.builds(str.format, st.sampled_from(templates), *parts)


def mutated(samples, extra):
    """A sample with a few of its tokens dropped, replaced, or given a neighbour."""

    def edited(text, edits):
        tokens = re.findall(r"\w+|\s+|.", text)
        for place, other, new, kind in edits:
            own, borrowed = tokens[place % len(tokens)], tokens[other % len(tokens)]
            tokens[place % len(tokens)] = ("", new, own + new, borrowed)[kind]
        return "".join(tokens)

    places, new = st.integers(0, 9_999), extra | st.text(max_size=2)
    edits = st.lists(st.tuples(places, places, new, st.integers(0, 3)), min_size=1, max_size=3)
    return st.builds(edited, st.sampled_from(samples), edits)


def formulas(names, *templates):
    shapes = ["{} + {}", "{} - {}", "{}*{}", "{}/{}", "({})^({})", "-{}", *templates]
    shapes += [f"{name}({{}})" for name in ("exp", "log", "sqrt", "abs", "acos", "tan", "atanh")]
    atoms = words(f"0 1 2 -1 0.5 1e308 1e999 1e-320 {names}")
    return st.recursive(atoms, lambda inner: filled(shapes, inner, inner), max_leaves=5)


SIGNS = words("; , ( ) [ ] = := ^ ' \" $ # @# @{ /* % end 0 -1 1e999 Inf NaN : ...")
DYNARE = formulas(
    "a b x y e x(-1) y(+2) Inf pi v", "max({}, {})", "({} < {})", "normcdf({0}, {1}, {0})", "x({})",
    "steady_state({})", "diff({})", "expectation({})({})", "cbrt({})", "sign({})", "({} && {})",
    "mod({}, {})", "gamma({})", "floor({})", "norminv({})", "v({})",
)  # fmt: skip
MACRO = formulas(
    'true "s" "" [] [1,2] (1,2) f i', "[{}, {}]", "({}:{})", "({})[{}]", "({} in {})", "f({})",
    "({} | {})", "[{} for i in {}]", "[{} when {}]", "length({})", "sum({})", "(real) {}",
    "(string) {}", "defined({})", "!{}", "floor({})", "min({})",
)  # fmt: skip
SHAPES = words("normal beta gamma inv_gamma inv_gamma2 uniform weibull")
STATEMENTS = filled(
    [
        "a = {0};", "v = [{0} {1}];", "v = {0}:{1};", "var z; model; z = {0}; end;",
        "var z; model; # w = {0}; [mcp='z > {1}'] z = w(1); end;", "initval; e = {0}; end;",
        "shocks; var e = {0}; var u; stderr {1}; corr e, u = {0}; end;",
        "shocks; corr e, u = {0}; end; shocks; var e = {1}; var u = 1; end;",
        "shocks; var e, u = {0}; var e = 1; distribution student_t({1}); end;",
        "steady_state_model; x = {0}; b = {1}; end; steady;", "if {0}\n a = {1};\nend",
        "for k = {0}:{1}\n a = k;\nend", "stoch_simul(order={0}, irf={1});",
        "estimation(datafile={0}, nobs={1}, xls_sheet={0});", "set_param_value('a', {0});",
        "estimated_params; a, {2}_pdf, {0}, {1}; end;", "homotopy_setup; a, {0}; end;",
        "estimated_params; stderr e, 1, {0}, {1}, {2}_pdf, 0.5, 0.1, {1}, {0}; end; estimation;",
    ],
    DYNARE, DYNARE, SHAPES,
)  # fmt: skip
DIRECTIVES = filled(
    [
        "@#define i = {0}", "@#define f(i) = {0}", "a = @{{{0}}};", "@#if {0}\n@#endif",
        "@#for i in {0} when {1}\n% @{{i}}\n@#endfor", "@#for {0} in {1}\n@#endfor",
        "@#include {0}", "@#includepath {0}", "@#error {0}",
    ],
    MACRO, MACRO,
)  # fmt: skip
JBENDGE = formulas("a e D P Z P_f D_f Ed Mp W w", "steady_state({})")
SECTIONS = filled(
    [
        "$ModelSpec W := {0};", "$ModelSpec Seen = {0};", "$ModelSpec W_f = {0};",
        "$ModelSpec W - ({0});", "$Parameters w = {0};", "$SteadyStatesAnalytic D := {0};",
        "$Priors a: {2}, MEAN={0}, SIGMA={1};", "$Priors D: UNIFORM, LBOUND={0}, UBOUND={1};",
        "$StatesGridBounds D = {0}, {1};", "$SteadyStateStartVals P = {0};",
        "$ModelSpec W_f = Ew; $ShockDist Ew: GED, MEAN=0, SIGMA={0}, SHAPE={1};",
    ],
    JBENDGE, JBENDGE, SHAPES,
)  # fmt: skip
CELLS = words(
    """1 -2.5 1,5 1.234 1e999 NA . x Price date year quarter month 1960 1960.1 1960Q1 1960Q2 1960:13
    1960T1 1960-01-01 1/2/1960 31/31/1960 2999-12-31 Jan-60 19600230 Q1 % Total " '"""
) | st.just("")
TABLES = [
    "Title\n\ndate,Price,Other\n1959Q4,1.5,2\n1960Q1,,3\n1960Q2,-0.25,4\nSource: none\n",
    "Year;Quarter;Price\n1960;2;1,5\n1960;1;NA\n1959;4;2\n",
    "Price\tdate\n1\t10/1/1959\n2\t1/1/1960\n3\t4/1/1960\n",
    "obs,Price\nJul-59,1\nJan-60,2\nJul-60,3\nJan-61,4\n",
    "name,1959-10,1959-11,1959-12\nPrice,1,2,3\n",
]
SCRIPT = "INIT__ = '1959Q4';\ndata = [1 1.5\n 2 NaN; 3, -2e-1];\nPrice = data(:,2);\nyear = 1:3;"
SCRIPT += "\nother = reshape(data, 2, [])';"


def joined(statements):
    return st.lists(statements, min_size=1, max_size=3).map("\n".join)


def test_mutated_dynare_files(for_all):
    features = (REFERENCE / "features.mod").read_text("utf-8")
    for_all(mutated([features, jd.example("nk_small").source_text.text], SIGNS), jd.parse)


def test_dynare_statements(for_all):
    texts = joined(STATEMENTS)
    texts |= texts.flatmap(lambda text: mutated([text], SIGNS))
    for_all(texts, lambda text: jd.parse(BASE + text))


MATLAB = """v = [a 2; 3 b]; s.c = {v, 'name'}; f = @(x, y) x^2 - y; global g
for i = 1:3, if v(i) > 2 && a < 1, continue; elseif a > 3, break; end, v(end, :) = i; end
n = 0; while n < a, n = n + 1; end
switch s.c{2}, case {'name', 2}, [r, ~, flag] = fsolve(@(x) f(x, a), 1); otherwise, return; end
try, z = roots([1 a -b]); r = z(z > 0); assert(r > 0); catch, error('no root'); end
eval(['r = r + ' num2str(2) ';']); w = v \\ v(:, 1); set_param_value('b', max(w) + r);
"""


def test_mutated_matlab_code(for_all, monkeypatch):
    """In the model's own file, and as its steady-state file."""
    monkeypatch.setattr(limits, "MATLAB_STEPS", limits.Limit(2_000, "steps"))
    head = "function [ys, check] = m_steadystate(ys, exo)\nglobal M_\ncheck = 0; ys = [0; 1];\n"
    head += "a = M_.params(1); b = 2;\n"

    def read(code):
        with contextlib.suppress(jd.Error):
            jd.parse(f"{BASE}verbatim;\n{code}\nend;")
        reread(ModelText("m", "mod", BASE, {"m_steadystate.m": head + code}))

    read(MATLAB)
    for_all(mutated([MATLAB], SIGNS | words("{ } @ ~ . break return if for function")), read)


def test_macros(for_all):
    for_all(joined(DIRECTIVES), lambda text: jd.parse(BASE + text))


def test_mutated_jbendge_files(for_all):
    for_all(mutated([ASSET, BROCK_MIRMAN, GROWTH], SIGNS) | st.text(), jd.parse)


def test_jbendge_statements(for_all):
    for_all(joined(SECTIONS), lambda text: jd.parse(ASSET + text))


def reader(path):
    def read(content):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return observations(path, STRUCTURE)

    return read


def test_delimited_files(for_all, tmp_path):
    rows = st.integers(1, 4).flatmap(lambda n: st.lists(st.lists(CELLS, min_size=n, max_size=n)))
    grids = st.builds(lambda rows, d: "\n".join(map(d.join, rows)), rows, st.sampled_from(",;\t "))
    for_all(mutated(TABLES, CELLS | SIGNS) | grids | st.binary(), reader(tmp_path / "data.csv"))


def test_matlab_scripts(for_all, tmp_path):
    for_all(mutated([SCRIPT], CELLS | SIGNS), reader(tmp_path / "data.m"))


@pytest.mark.parametrize("suffix", ["mat", "xlsx"])
def test_damaged_binary_files(for_all, tmp_path, suffix):
    saved, series = io.BytesIO(), {"Price": [1.0, 2.0], "date": ["1960Q1", "1960Q2"]}
    if suffix == "mat":
        scipy.io.savemat(saved, series | {"inner": series, "cell": np.array([1, "a"], object)})
    else:
        pd.DataFrame(series).to_excel(saved)

    def damaged(changes):
        raw = bytearray(saved.getvalue())
        for place, byte in changes:
            raw[place % len(raw)] = byte
        return bytes(raw)

    changes = st.lists(st.tuples(st.integers(0, 9_999), st.integers(0, 255)), max_size=3)
    for_all(changes.map(damaged), reader(tmp_path / f"data.{suffix}"))


def test_any_way_of_saving_a_table_gives_its_values(for_all, tmp_path):
    def check(choices):
        values, delimiter, comma, missing, date, order, title, end, encoding = choices
        periods = pd.period_range("1959Q2", periods=len(values) + 1, freq="Q")
        cells = ["0.5", *(missing if value is None else repr(value) for value in values)]
        cells = [
            c.replace(".", ",") if comma and delimiter != "," and c != "." else c for c in cells
        ]
        rows = [f"{p.strftime(date)}{delimiter}{c}" for p, c in zip(periods, cells, strict=True)]
        text = end.join([title, f"Date{delimiter} price ", *rows[::order]])
        data = reader(tmp_path / "data.csv")(text.encode(encoding))
        np.testing.assert_array_equal(data["Price"], np.array([0.5, *values], float))
        assert data.index.equals(periods)

    choices = st.tuples(
        st.lists(st.none() | st.floats(-1e6, 1e6), min_size=4, max_size=9),
        st.sampled_from(",;\t"),
        st.booleans(),
        words("NA NaN . #N/A") | st.just(""),
        words("%YQ%q %Y:%q %Y-%m-%d %d.%m.%Y %m/%d/%Y %Y-Q%q"),
        st.sampled_from([1, -1]),
        st.sampled_from(["", "Préços", "Prices, 1959 to 1961; quarterly"]),
        st.sampled_from(["\n", "\r\n", "\r"]),
        words("utf-8 utf-8-sig utf-16 utf-16-le cp1252 cp850"),
    )
    for_all(choices, check, allowed=())
